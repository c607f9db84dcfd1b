"""The HDF5 layout of `1.wells`: a dataset of rows × columns × flows, and two of facts about the run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import IO, TYPE_CHECKING

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.io.hdf5.guard import contents_of, reporting_damage
from calibrator.io.source import Source
from calibrator.io.wells.batches import WellBatcher

if TYPE_CHECKING:
    import h5py

# Torrent Suite spreads the signals between these two over 16 bits.
_USUAL_LOW = -5.0
_USUAL_HIGH = 28.0
_LARGEST_STORED = 65535
_USUAL_CHUNKS = (50, 50, 60)
_LONGEST_SIDE = 2**16  # No chip has as many wells in a row or column.
_MOST_FACTS = 10_000


def holds_wells(source: Source) -> bool:
    """Whether to read an HDF5 file as `1.wells`. If so, all of it is safe to open."""
    contents = contents_of(source)
    wells = contents.datasets.get("wells")
    if wells is None or len(wells.shape) != 3 or source.dataset is not None:
        return False
    contents.refuse_faults(source)
    return True


def read_hdf5_wells(source: Source) -> Iterator[Reads]:
    import h5py

    with reporting_damage(source), h5py.File(source.path(), "r", locking=False) as file:
        wells = file["wells"]
        rows, columns, flows = wells.shape
        if wells.dtype.kind not in "fiu" or max(rows, columns) > _LONGEST_SIDE:
            raise source.error(f"'wells' should be numbers, for at most {_LONGEST_SIDE:,} wells a side")
        limits.check_expansion(source.name, wells.size * wells.dtype.itemsize, source.size or 0)
        facts = _facts_of(file)
        order = facts.get("FLOW_ORDER", "")
        key = facts.get("LibraryKeySequence", "")
        batcher = WellBatcher(source, (rows, columns), flows, order, key)
        low, step = _conversion(wells)
        for tile_rows, tile_columns in _tiles(wells):
            source.progress = tile_rows.start / rows
            stored = wells[tile_rows, tile_columns].reshape(-1, flows)
            with np.errstate(all="ignore"):
                signals = stored.astype(np.float32) * step + low
            well_rows, well_columns = np.mgrid[tile_rows, tile_columns]
            yield batcher.batch(signals, well_rows.ravel(), well_columns.ravel())


def _facts_of(file: h5py.File) -> dict[str, str]:
    for name in ("info_keys", "info_values"):
        if name not in file or file[name].size >= _MOST_FACTS:
            return {}
    keys = file["info_keys"].asstr(errors="replace")[:]
    values = file["info_values"].asstr(errors="replace")[:]
    return {str(key): str(value).strip() for key, value in zip(keys, values, strict=False)}


def _conversion(wells: h5py.Dataset) -> tuple[np.float32, np.float32]:
    """The signal of a stored 0, and the step from one stored value to the next."""
    if wells.dtype.kind == "f":
        return np.float32(0), np.float32(1)
    low = _number_attribute(wells, "convert_low", _USUAL_LOW)
    high = _number_attribute(wells, "convert_high", _USUAL_HIGH)
    if not -limits.MAX_SIGNAL < low < high < limits.MAX_SIGNAL:
        raise ValueError(f"its signals cannot range from {low} to {high}")
    step = (high - low) / _LARGEST_STORED
    return np.float32(low), np.float32(step)


def _number_attribute(wells: h5py.Dataset, name: str, default: float) -> float:
    values = np.ravel(wells.attrs.get(name, default))
    return float(values[0])


def _tiles(wells: h5py.Dataset) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of rectangles that cover the chip."""
    rows, columns, _ = wells.shape
    height, width = _tile_shape(wells)
    for top in range(0, rows, height):
        tile_rows = slice(top, min(top + height, rows))
        for left in range(0, columns, width):
            yield tile_rows, slice(left, min(left + width, columns))


def _tile_shape(wells: h5py.Dataset) -> tuple[int, int]:
    """A rectangle of about a batch, made of whole chunks where those fit, so that each chunk is read once."""
    _, columns, flows = wells.shape
    chunk_height, chunk_width, _ = wells.chunks or (1, 1, flows)
    wanted_wells = limits.batch_size(flows)
    most_wells = 2 * wanted_wells
    height = min(chunk_height, max(most_wells // chunk_width, 1))
    chunks_across = max(wanted_wells // (height * chunk_width), 1)
    width = min(chunks_across * chunk_width, most_wells)
    if 0 < columns <= width:
        # The tile spans the chip, so it can only grow downwards.
        height *= max(wanted_wells // (height * columns), 1)
    return height, width


def write_wells(stream: IO[bytes], signals: np.ndarray, flow_order: str, key: str) -> None:
    """Write rows × columns × flows signals as an HDF5 `1.wells`, to a stream that can also read and seek."""
    import h5py

    above_low = np.clip(signals, _USUAL_LOW, _USUAL_HIGH) - _USUAL_LOW
    steps_per_base = _LARGEST_STORED / (_USUAL_HIGH - _USUAL_LOW)
    stored = np.rint(above_low * steps_per_base).astype(np.uint16)
    chunks = tuple(map(min, stored.shape, _USUAL_CHUNKS))
    facts = {"RAWWELLS_VERSION": "2", "FLOW_ORDER": flow_order, "LibraryKeySequence": key}
    text_type = h5py.string_dtype("ascii")
    with h5py.File(stream, "w") as file:
        wells = file.create_dataset("wells", data=stored, chunks=chunks, track_times=False)
        wells.attrs["convert_low"] = np.array([_USUAL_LOW], np.float32)
        wells.attrs["convert_high"] = np.array([_USUAL_HIGH], np.float32)
        file.create_dataset("info_keys", data=list(facts), dtype=text_type, track_times=False)
        file.create_dataset("info_values", data=list(facts.values()), dtype=text_type, track_times=False)
