"""Readers and writers, one module a format, behind one `open` and one `create_writer`."""

from calibrator.io.formats import EXTENSIONS, FORMATS, Format, format_of, input_stem, output_format
from calibrator.io.outputs import Outputs
from calibrator.io.reader import Reader, open, read
from calibrator.io.source import rereadable
from calibrator.io.writer import Writer, create_writer

__all__ = [
    "EXTENSIONS",
    "FORMATS",
    "Format",
    "Outputs",
    "Reader",
    "Writer",
    "create_writer",
    "format_of",
    "input_stem",
    "open",
    "output_format",
    "read",
    "rereadable",
]
