"""Changing a run's format."""

from __future__ import annotations

import os
from collections.abc import Iterable

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.core.threads import read_ahead
from calibrator.engine.arguments import Runs
from calibrator.engine.inputs import ReaderOptions, as_run
from calibrator.engine.read_files import ReadFiles, Written
from calibrator.engine.run import Progress
from calibrator.errors import InputError, UsageError
from calibrator.notices import Notices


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
    """Write a run to one file, with its stored calls.

    Parameters
    ----------
    runs : path, binary stream, Reads, or a list of them
        The inputs of one run, in any format that `open` reads. ``"-"`` is standard input.
    output : path
        The file to write. Its extension gives the format, and ``.gz`` compresses it. ``"-"`` is standard
        output, as FASTQ.
    format : str, optional
        The format to write, whatever the extension.
    dataset, flow_order, key : str, optional
        For files that do not describe themselves, as in `open`.
    progress : callable, optional
        It is called with the name of each pass and the share of it that is done, which may be None.

    Returns
    -------
    Written
        It has the counts ``reads``, ``written`` and ``left_out`` (by reason), and ``warnings``.

    Examples
    --------
    >>> import calibrator
    >>> run = calibrator.simulate(200, flows=200, gain=0.8, seed=1).reads
    >>> result = calibrator.write(run, "run.sff")
    >>> calibrator.convert("run.sff", "run.fasta").written
    200
    """
    run = as_run(runs, ReaderOptions(dataset, flow_order, key), one_pass=True, progress=progress)
    with run, io.Outputs(run.files) as outputs:
        read_files = ReadFiles(outputs, run.notices)
        format = read_files.open(output, format)
        for batch in read_ahead(run.batches("converting")):
            if batch.reads.is_raw and not io.FORMATS[format].holds_raw_wells:
                cause = "raw wells hold no calls to keep; `calibrate` calls them"
                raise InputError(run.source(batch.inputs[0]), cause)
            read_files.write(batch.reads)
        return read_files.close()


def write(
    reads: Reads | Iterable[Reads], output: str | os.PathLike[str], *, format: str | None = None
) -> Written:
    """Write reads to a file, with the calls and signals that they hold.

    Parameters
    ----------
    reads : Reads, or an iterable of them
        One batch or several.
    output : path
        The file to write. Its extension gives the format, and ``.gz`` compresses it. ``"-"`` is standard
        output, as FASTQ.
    format : str, optional
        The format to write, whatever the extension.

    Returns
    -------
    Written
        It has the counts ``reads``, ``written`` and ``left_out`` (by reason), and ``warnings``.

    Examples
    --------
    >>> import calibrator
    >>> run = calibrator.simulate(200, flows=200, gain=0.8, seed=1).reads
    >>> calibrator.write([run[:50], run[50:]], "run.sff").written
    200
    """
    batches = [reads] if isinstance(reads, Reads) else reads
    with io.Outputs() as outputs:
        read_files = ReadFiles(outputs, Notices())
        read_files.open(output, format)
        for batch in batches:
            if not isinstance(batch, Reads):
                raise UsageError(f"write takes Reads, as from Calibrator.call, not {type(batch).__name__}")
            read_files.write(batch)
        return read_files.close()
