"""How to know an HDF5 file, and the marks of our own layout, which docs/formats.md describes."""

from calibrator.io.source import Source

FORMAT = "flowgram-calibrator"
# Raise this whenever a reader of the present version would misread the new files.
VERSION = 1

_MAGIC = b"\x89HDF\r\n\x1a\n"
# A block of the user's own data may come first, as in MATLAB's files. Its size is a power of two.
_MAGIC_OFFSETS = (0, 512, 1024, 2048, 4096, 8192, 16384, 32768, 65536)


def is_hdf5(source: Source) -> bool:
    return any(source.head.startswith(_MAGIC, offset) for offset in _MAGIC_OFFSETS)
