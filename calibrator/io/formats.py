"""The one table of file formats. A new format is a module and an entry in `FORMATS`."""

from __future__ import annotations

import os
import pkgutil
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from calibrator.errors import UsageError

_COMPRESSION_EXTENSIONS = (".gz", ".bz2", ".xz", ".zst")


@dataclass(frozen=True)
class Format:
    """What the rest of the package needs to know about a file format.

    Code is named as ``"module:name"`` below `calibrator.io`, so that it is imported only when it is used.
    """

    name: str  # As in --format and `Reader.format`.
    title: str  # As in messages.
    extensions: tuple[str, ...]  # Outputs are given the first.
    starts: tuple[bytes, ...] = ()  # A file of this format begins with one of these.
    detector: str | None = None  # Failing that, a function says whether a `Source` has the format.
    reader: str | None = None  # A function that makes batches of `Reads` from a `Source`.
    writer: str | None = None  # A subclass of `Writer`.
    holds_signals: bool = True
    holds_raw_wells: bool = False  # It can hold signals that have phasing and no calls.
    holds_alignments: bool = False
    is_slow: bool = False  # Parsing takes so long that later passes should read a spooled copy.
    is_compressed: bool = False  # Compression is part of the format, so .gz makes no sense.


# An input has the first format that fits it, so those with no magic number come last.
_TABLE = (
    Format(
        name="fastq",
        title="FASTQ",
        extensions=(".fastq", ".fq"),
        writer="sequences:SequenceWriter",
        holds_signals=False,
    ),
    Format(
        name="fasta",
        title="FASTA",
        extensions=(".fasta", ".fa", ".fna"),
        writer="sequences:SequenceWriter",
        holds_signals=False,
    ),
    Format(
        name="sff",
        title="SFF",
        extensions=(".sff",),
        starts=(b".sff",),
        reader="sff.reader:read_batches",
        writer="sff.writer:SffWriter",
    ),
    Format(
        name="bam",
        title="BAM",
        extensions=(".bam",),
        starts=(b"BAM\x01",),
        reader="bam.reader:read_batches",
        writer="bam.writer:RecordWriter",
        holds_alignments=True,
        is_slow=True,
        is_compressed=True,
    ),
    Format(
        name="sam",
        title="SAM",
        extensions=(".sam",),
        starts=(b"@HD\t", b"@SQ\t", b"@RG\t", b"@PG\t", b"@CO\t"),
        reader="bam.reader:read_batches",
        writer="bam.writer:RecordWriter",
        holds_alignments=True,
        is_slow=True,
    ),
    Format(
        name="cram",
        title="CRAM",
        extensions=(".cram",),
        starts=(b"CRAM\x01", b"CRAM\x02", b"CRAM\x03", b"CRAM\x04"),
        reader="bam.reader:read_batches",
        writer="bam.writer:RecordWriter",
        holds_alignments=True,
        is_slow=True,
        is_compressed=True,
    ),
    Format(
        name="wells",
        title="1.wells",
        extensions=(".wells",),
        detector="wells:is_wells",
        reader="wells:read_batches",
        holds_raw_wells=True,
    ),
    Format(
        name="h5",
        title="HDF5",
        extensions=(".h5", ".hdf5"),
        detector="hdf5.guard:is_hdf5",
        reader="hdf5.reader:read_batches",
        writer="hdf5.writer:Hdf5Writer",
        holds_raw_wells=True,
    ),
    Format(
        name="sff.txt",
        title="sffinfo text",
        extensions=(".sff.txt",),
        detector="text.sffinfo:is_sffinfo",
        reader="text.sffinfo:read_batches",
        writer="text.sffinfo:SffTextWriter",
        is_slow=True,
    ),
    Format(
        name="raw",
        title=".raw",
        extensions=(".raw",),
        detector="text.tables:is_raw",
        reader="text.tables:read_raw_batches",
        is_slow=True,
    ),
    Format(
        name="flow",
        title=".flow",
        extensions=(".flow",),
        detector="text.table_layout:is_flow",
        reader="text.tables:read_batches",
        writer="text.tables:FlowWriter",
        is_slow=True,
    ),
    Format(
        name="dat",
        title=".dat",
        extensions=(".dat",),
        detector="text.table_layout:is_dat",
        reader="text.tables:read_batches",
        writer="text.tables:DatWriter",
        is_slow=True,
    ),
)

FORMATS = {format.name: format for format in _TABLE}
INPUT_FORMATS = [format for format in _TABLE if format.reader]
OUTPUT_FORMATS = [format for format in _TABLE if format.writer]
EXTENSIONS = {format.name: format.extensions[0] for format in OUTPUT_FORMATS}


def load(code: str | None) -> Any:
    """Import a format's detector, reader or writer."""
    return pkgutil.resolve_name(f"calibrator.io.{code}")


def output_format(name: str) -> Format:
    """The facts about a format that the user wants written."""
    if name not in EXTENSIONS:
        raise UsageError(f"{name!r} is no output format; use one of {', '.join(EXTENSIONS)}")
    return FORMATS[name]


def format_of(path: str | os.PathLike[str]) -> str:
    """The name of the output format that a file name asks for, in either case and with or without ``.gz``."""
    name = os.fspath(path).lower().removesuffix(".gz")
    for format in OUTPUT_FORMATS:
        if name.endswith(format.extensions):
            return format.name
    known = ", ".join(EXTENSIONS.values())
    raise UsageError(f"{path}: the extension names no format; use one of {known}")


def input_stem(path: str | os.PathLike[str]) -> str:
    """An input's file name without its folder, and without the extensions of its format and compression."""
    name = PurePath(path).name
    name = _without_extension(name, _COMPRESSION_EXTENSIONS)
    for format in INPUT_FORMATS:
        if name.lower().endswith(format.extensions):
            return _without_extension(name, format.extensions)
    return name


def _without_extension(name: str, extensions: tuple[str, ...]) -> str:
    for extension in extensions:
        if name.lower().endswith(extension):
            return name[: -len(extension)]
    return name
