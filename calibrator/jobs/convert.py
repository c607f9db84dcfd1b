"""Changing a run's format."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence

from calibrator import io
from calibrator.core.headers import as_options
from calibrator.core.kinds import WELLS
from calibrator.core.reads import Reads
from calibrator.core.threads import read_ahead
from calibrator.engine.batch import Batch, input_of
from calibrator.engine.demultiplexing import Demultiplexing
from calibrator.engine.inputs import OneOrMore, Progress, ReaderOptions
from calibrator.engine.run import Run, open_run
from calibrator.errors import InputError, UsageError
from calibrator.io.source import Openable
from calibrator.notices import Notices
from calibrator.samples.trimming import Trimming
from calibrator.sinks.reads import AlignmentOptions, Written, open_output


def convert(
    runs: OneOrMore,
    output: str | os.PathLike[str],
    *,
    format: str | Sequence[str] | None = None,
    split: bool = False,
    samples: Openable | None = None,
    keep_primers: bool = False,
    trim_quality: int = 0,
    min_length: int = 0,
    aligned: bool = False,
    reference: str | os.PathLike[str] | None = None,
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
    format : str or list of str, optional
        The format to write, whatever the extension. With ``samples`` or ``split`` there may be several.
    split : bool
        Whether each sample that the files, their read groups or their barcodes show gets files of its own,
        in the folder ``output``.
    samples : path, optional
        A sheet of barcodes and primers: a QIIME mapping file, mothur oligos, FASTA, CSV or TSV.
        ``output`` is then a folder, which gets each sample's cut reads and samples.tsv.
    keep_primers : bool
        Whether the sheet's primers stay in the reads.
    trim_quality : int
        Cut each 3′ end where the qualities fall below this, as ``cutadapt -q`` does.
    min_length : int
        Leave out the reads that end up with fewer bases.
    aligned : bool
        Whether BAM, SAM and CRAM keep the input's alignments, made right for the new bases.
    reference : path, optional
        The FASTA file that the reads were aligned to. CRAM needs it, and so does realignment where records
        have no ``MD`` tag. It never influences a call.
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
    trimming = Trimming(trim_quality, min_length)
    demultiplexing = Demultiplexing(samples, keep_primers, split)
    by_sample = demultiplexing.has_sample_files
    reader = ReaderOptions(dataset, flow_order, key, reference)
    stated = as_options(
        split=split,
        samples=samples,
        keep_primers=keep_primers,
        trim_quality=trim_quality,
        min_length=min_length,
        aligned=aligned,
        dataset=dataset,
        flow_order=flow_order,
        key=key,
    )
    run = open_run(runs, reader, split=split, one_pass=not split, in_tiles=False, progress=progress)
    with run, io.Outputs([*run.inputs.files, reference, samples]) as outputs:
        alignment = AlignmentOptions(aligned, reference, f"calibrator convert {stated}".rstrip())
        files = open_output(outputs, run.notices, output, format, by_sample, alignment)
        batches = _convertible(run, may_be_raw=files.holds_raw_wells and not (by_sample or trimming))
        batches = demultiplexing.of_stored_calls(batches, run)
        files.expect(run.samples)
        for batch in batches:
            files.write(trimming.apply(batch.reads), batch.sample)
        return files.close()


def _convertible(run: Run, may_be_raw: bool) -> Iterator[Batch]:
    for batch in read_ahead(run.batches("converting")):
        if batch.reads.kind is WELLS and not may_be_raw:
            cause = "raw wells hold no calls to keep; `calibrate` calls them"
            raise InputError(run.inputs.name_of(input_of(batch)), cause)
        yield batch


def write(
    reads: Reads | Iterable[Reads],
    output: str | os.PathLike[str],
    *,
    format: str | None = None,
    aligned: bool = False,
    reference: str | os.PathLike[str] | None = None,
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
    aligned : bool
        Whether BAM, SAM and CRAM keep the input's alignments, made right for the new bases.
    reference : path, optional
        The FASTA file that the reads were aligned to. CRAM needs it, and so does realignment where records
        have no ``MD`` tag. It never influences a call.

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
    with io.Outputs([reference]) as outputs:
        read_files = open_output(
            outputs, Notices(), output, format, False, AlignmentOptions(aligned, reference)
        )
        for batch in batches:
            if not isinstance(batch, Reads):
                raise UsageError(f"write takes Reads, as from Calibrator.call, not {type(batch).__name__}")
            read_files.write(batch)
        return read_files.close()
