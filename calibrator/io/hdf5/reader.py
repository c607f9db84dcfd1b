"""Reading HDF5: our own layout, or else any reads × flows dataset."""

from __future__ import annotations

import logging
from collections.abc import Iterator

import h5py

from calibrator.core.reads import Reads
from calibrator.io.hdf5 import layout
from calibrator.io.hdf5.datasets import text_attribute
from calibrator.io.hdf5.foreign_reader import read_foreign_batches
from calibrator.io.hdf5.guard import contents_of, reporting_damage
from calibrator.io.hdf5.own_reader import read_own_batches
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

# The chunks of someone else's dataset may span many batches, and should be decompressed only once.
_FOREIGN_CACHE_BYTES = 64 << 20


def read_batches(source: Source) -> Iterator[Reads]:
    contents = contents_of(source)
    contents.refuse_faults(source, "/")
    wants_signals = not source.dataset or source.dataset.strip("/") == "signals"
    with reporting_damage(source):
        with h5py.File(source.path(), "r", locking=False) as file:
            if text_attribute(file, "format") == layout.FORMAT and wants_signals:
                yield from read_own_batches(source, file, contents)
                return
        logger.debug("%s: it is read as a plain dataset of signals, not in our layout", source.name)
        with h5py.File(source.path(), "r", locking=False, rdcc_nbytes=_FOREIGN_CACHE_BYTES) as file:
            yield from read_foreign_batches(source, file, contents)
