"""Readers and writers, one module a format, behind one `open` and one `create_writer`."""

from calibrator.io.formats import EXTENSIONS, create_writer, format_of
from calibrator.io.outputs import Outputs
from calibrator.io.reader import Reader, open, read
from calibrator.io.source import rereadable
from calibrator.io.writer import Writer

__all__ = [
    "EXTENSIONS",
    "Outputs",
    "Reader",
    "Writer",
    "create_writer",
    "format_of",
    "open",
    "read",
    "rereadable",
]
