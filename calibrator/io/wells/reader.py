"""Ion Torrent's raw signals: `1.wells`, as HDF5 or as the older flat file."""

from __future__ import annotations

from collections.abc import Iterator

from calibrator.core.reads import Reads
from calibrator.io.hdf5.layout import is_hdf5
from calibrator.io.source import Source
from calibrator.io.wells.flat import is_flat_wells, read_flat_wells
from calibrator.io.wells.hdf5 import holds_wells, read_hdf5_wells


def is_wells(source: Source) -> bool:
    if is_hdf5(source):
        return holds_wells(source)
    return is_flat_wells(source.head)


def read_batches(source: Source) -> Iterator[Reads]:
    """Every well as a read with no calls."""
    if is_hdf5(source):
        return read_hdf5_wells(source)
    return read_flat_wells(source)
