"""Calling runs with a saved calibration."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.headers import as_options
from calibrator.core.methods import STORED
from calibrator.core.threads import thread_count
from calibrator.engine.call import (
    call_run,
)
from calibrator.engine.demultiplexing import Demultiplexing
from calibrator.engine.fit import (
    use_calibration,
)
from calibrator.engine.inputs import OneOrMore, Progress, ReaderOptions, as_list
from calibrator.engine.run import open_run
from calibrator.errors import InputError, UsageError
from calibrator.io.source import Openable
from calibrator.notices import EMPTY_CALIBRATION
from calibrator.samples.trimming import Trimming
from calibrator.sinks.reads import AlignmentOptions, Written, open_output


def apply(
    calibration: str | os.PathLike[str],
    runs: OneOrMore,
    output: str | os.PathLike[str],
    *,
    format: str | Sequence[str] | None = None,
    split: bool = False,
    pool: bool = False,
    samples: Openable | None = None,
    keep_primers: bool = False,
    trim_quality: int = 0,
    min_length: int = 0,
    force: bool = False,
    threads: int | None = None,
    aligned: bool = False,
    reference: str | os.PathLike[str] | None = None,
    region: str | Sequence[str] | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> Written:
    """Call a run with a saved calibration, and write it to one file.

    What the reads tell each other belongs to a sample, so that is learned afresh from these inputs.

    Parameters
    ----------
    calibration : path
        A calibration.json, as `calibrate` or `Calibrator.save` writes it.
    runs : path, binary stream, Reads, or a list of them
        The inputs of one run, in any format that `open` reads. ``"-"`` is standard input.
    output : path
        The file to write. Its extension gives the format, and ``.gz`` compresses it. ``"-"`` is standard
        output, as FASTQ.
    format : str or list of str, optional
        The format to write, whatever the extension. With ``samples`` or ``split`` there may be several.
    split : bool
        Whether each sample that the files, their read groups or their barcodes show gets files of its own,
        in the folder ``output``.
    pool : bool
        Whether all files, read groups and discovered barcodes are one sample, whose reads inform each other.
    samples : path, optional
        A sheet of barcodes and primers: a QIIME mapping file, mothur oligos, FASTA, CSV or TSV.
        ``output`` is then a folder, which gets each sample's cut reads and samples.tsv.
    keep_primers : bool
        Whether the sheet's primers stay in the reads.
    trim_quality : int
        Cut each 3′ end where the qualities fall below this, as ``cutadapt -q`` does.
    min_length : int
        Leave out the reads that end up with fewer bases.
    force : bool
        Whether to call the run even if the calibration would make it worse. Otherwise that raises an error.
    threads : int, optional
        By default there is one for each core. The results do not depend on it.
    aligned : bool
        Whether BAM, SAM and CRAM keep the input's alignments, made right for the new bases.
    reference : path, optional
        The FASTA file that the reads were aligned to. CRAM needs it, and so does realignment where records
        have no ``MD`` tag. It never influences a call.
    region : str or list of str, optional
        Call only the reads that start in ``CONTIG[:START-END]`` of an indexed BAM or CRAM file, or with
        ``"*"`` the unmapped ones. Regions that cover the file give exactly the records of a whole run.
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
    >>> report = calibrator.calibrate(run, "out")
    >>> calibrator.apply("out/calibration.json", run, "again.fastq.gz").written
    200
    """
    threads = thread_count(threads)
    saved = _load(calibration, runs)
    trimming = Trimming(trim_quality, min_length)
    demultiplexing = Demultiplexing(samples, keep_primers, split, pool)
    reader = ReaderOptions(dataset, flow_order, key, reference)
    regions = [region] if isinstance(region, str) else region
    stated = as_options(
        force=force,
        split=split,
        pool=pool,
        samples=samples,
        keep_primers=keep_primers,
        trim_quality=trim_quality,
        min_length=min_length,
        aligned=aligned,
        dataset=dataset,
        flow_order=flow_order,
        key=key,
    )
    fitted = as_options(
        method=saved.requested_method.name,
        context_limit=saved.context and saved.context.limit,
        max_quality=saved.max_quality,
    )
    command = " ".join(filter(None, ["calibrator apply", stated, "# fitted with", fitted]))
    run = open_run(
        runs, reader, threads=threads, split=split, aligned=aligned, regions=regions, progress=progress
    )
    with run, io.Outputs([*run.inputs.files, reference, calibration, samples]) as outputs:
        alignment = AlignmentOptions(aligned, reference, command)
        files = open_output(outputs, run.notices, output, format, demultiplexing.has_sample_files, alignment)
        used = use_calibration(run, saved, str(calibration), force=force)
        if saved.method is STORED:
            run.notices.add(EMPTY_CALIBRATION(calibration))
        demultiplexing.add_to(run, used)
        files.expect(run.samples)
        call_run(run, used, [files], trimming, [files.parts])
        if regions is not None:
            files.write_headers(run.subsample.reads)  # A region with no reads still gets a header.
        pools = run.samples.pools
        return replace(files.close(), pools=list(pools) if len(pools) > 1 else [])


def _load(calibration: str | os.PathLike[str], runs: OneOrMore) -> Calibration:
    try:
        return Calibration.load(calibration)
    except InputError:
        for given in as_list(runs):
            if isinstance(given, str | os.PathLike) and _is_calibration(given):
                cause = f"{given} is the calibration and {calibration} is not: the calibration comes first"
                raise UsageError(cause) from None
        raise


def _is_calibration(path: str | os.PathLike[str]) -> bool:
    with suppress(InputError):
        return os.fspath(path).lower().endswith(".json") and bool(Calibration.load(path))
    return False
