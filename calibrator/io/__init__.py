"""Readers and writers, a module or a folder for each format, behind one `open` and one `create_writer`.

The names are listed in ``__init__.pyi``. Each is imported on first use, so that a program that only writes a
small file, or only inspects an HDF5 file, does not wait for numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
