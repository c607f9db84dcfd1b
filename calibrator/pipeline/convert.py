"""Changing a run's format."""

from __future__ import annotations

import os
from collections.abc import Iterable

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.core.threads import read_ahead
from calibrator.errors import InputError, UsageError
from calibrator.pipeline.run import Progress, RunInFiles, Runs
from calibrator.pipeline.writing import Destinations, Written


def convert(
    runs: Runs,
    output: str | os.PathLike[str],
    *,
    format: str | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> Written:
    """Write runs to one file, with their stored calls.

    ``output``'s extension gives the format, unless ``format`` does; ``"-"`` is standard output, as FASTQ.
    """
    run = RunInFiles(runs, once=True, progress=progress, dataset=dataset, flow_order=flow_order, key=key)
    with run, io.Outputs(run.sources) as outputs:
        destinations = Destinations(outputs, run.warn)
        destinations.add(output, format)
        holds_raw_signals = (format or (output != "-" and io.format_of(output))) == "h5"
        for batch in read_ahead(run.batches("converting")):
            if batch.reads.phased and batch.reads.calls is None and not holds_raw_signals:
                raise InputError(batch.source, "raw wells hold no calls to keep; `calibrate` calls them")
            destinations.write(batch.reads)
        return destinations.close(run.warnings)


def write(
    reads: Reads | Iterable[Reads], output: str | os.PathLike[str], *, format: str | None = None
) -> Written:
    """Write a batch, or a stream of batches, to a file named as for `convert`."""
    warnings: list[str] = []
    with io.Outputs() as outputs:
        destinations = Destinations(outputs, warnings.append)
        destinations.add(output, format)
        for batch in [reads] if isinstance(reads, Reads) else reads:
            if not isinstance(batch, Reads):
                raise UsageError(f"write takes Reads, as from Calibrator.call, not {type(batch).__name__}")
            destinations.write(batch)
        return destinations.close(warnings)
