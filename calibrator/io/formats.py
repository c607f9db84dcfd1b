"""The formats that can be written, and their extensions."""

from __future__ import annotations

import os
from importlib import import_module
from typing import BinaryIO

from calibrator.errors import UsageError
from calibrator.io.source import OnWarning
from calibrator.io.writer import Writer

_WRITERS = {
    "fastq": ("sequences", "FastqWriter"),
    "fasta": ("sequences", "FastaWriter"),
    "sff": ("sff.writer", "SffWriter"),
    "h5": ("hdf5.writer", "Hdf5Writer"),
    "flow": ("text.flow_table", "FlowWriter"),
    "dat": ("text.flow_table", "DatWriter"),
    "sff.txt": ("text.sffinfo", "SffTextWriter"),
    "bam": ("bam.writer", "BamWriter"),
}
EXTENSIONS = {format: f".{format}" for format in _WRITERS}
_OTHER_EXTENSIONS = {".fq": "fastq", ".fa": "fasta", ".fna": "fasta", ".hdf5": "h5"}


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a file name asks for, in either case and with or without ``.gz``."""
    name = os.fspath(path).lower().removesuffix(".gz")
    known = {extension: format for format, extension in EXTENSIONS.items()} | _OTHER_EXTENSIONS
    for extension, format in known.items():
        if name.endswith(extension):
            return format
    raise UsageError(f"{path}: the extension names no format; use one of {', '.join(EXTENSIONS.values())}")


def create_writer(
    stream: BinaryIO,
    format: str,
    *,
    name: str,
    compress: bool = False,
    on_warning: OnWarning | None = None,
) -> Writer:
    """A writer of ``format``, a key of `EXTENSIONS`. Its messages call the stream ``name``."""
    if format not in _WRITERS:
        raise UsageError(f"{format!r} is no output format; use one of {', '.join(_WRITERS)}")
    if compress and format == "bam":
        raise UsageError(f"{name}: BAM is compressed already, so leave out .gz")
    module, writer = _WRITERS[format]
    return getattr(import_module(f"calibrator.io.{module}"), writer)(
        stream, name=str(name), compress=compress, on_warning=on_warning
    )
