"""Ion Torrent's raw signals, as reads with no calls.

A `1.wells` is HDF5, with a dataset of rows × columns × flows and two of facts about the run. The older, flat
layout has two counts, the flow order, and a record for each well. In the `bfmask.bin` beside either, the
instrument says what each well holds.
"""

from __future__ import annotations

import logging
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from calibrator import notices
from calibrator.core import limits
from calibrator.core.columns import Columns
from calibrator.core.flow_order import end_of_key, spell_out
from calibrator.core.limits import MAX_SIGNAL, check_flows
from calibrator.core.reads import Inserts, Reads
from calibrator.io.hdf5.guard import contents_of, h5py, is_hdf5, reporting_damage
from calibrator.io.inference import NO_FLOW_ORDER, USUAL_KEY
from calibrator.io.source import Source, reason

# Torrent Suite spreads the signals between these two over 16 bits.
_USUAL_LOW = -5.0
_USUAL_HIGH = 28.0
_LARGEST_STORED = 65535
_USUAL_CHUNKS = (50, 50, 60)
_LONGEST_SIDE = 2**16  # No chip has as many wells in a row or column.
_MOST_FACTS = 10_000

_COUNTS = struct.Struct("<IH")  # These are the numbers of wells and of flows.
_FEWEST_FLOWS = 4

# Names start with the ID that the base caller gives the run, which the file does not know.
_RUN_ID = "wells"
_BLOCK_FOLDER = re.compile(r"block_X(?P<column>\d{1,5})_Y(?P<row>\d{1,5})")

logger = logging.getLogger(__name__)

# The file has the numbers of rows and of columns, and then the flags of each well, row by row.
_HEADER = struct.Struct("<II")
_FLAGS = np.dtype("<u2")
_EMPTY = 0x01
_LIBRARY = 0x40


def is_wells(source: Source) -> bool:
    if is_hdf5(source):
        return holds_wells(source)
    return is_flat_wells(source.head)


def read_batches(source: Source) -> Iterator[Reads]:
    """Every well as a read with no calls."""
    if is_hdf5(source):
        return read_hdf5_wells(source)
    return read_flat_wells(source)


def holds_wells(source: Source) -> bool:
    """Whether to read an HDF5 file as `1.wells`. If so, all of it is safe to open."""
    contents = contents_of(source)
    wells = contents.datasets.get("wells")
    if wells is None or len(wells.shape) != 3 or source.dataset is not None:
        return False
    contents.refuse_faults(source)
    return True


def read_hdf5_wells(source: Source) -> Iterator[Reads]:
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


def is_flat_wells(head: bytes) -> bool:
    """The file has no magic number, so it is known by its flow order. One that is cut short counts too."""
    # A FASTA file with a long line could pass the other tests, but it has no byte of zero.
    if len(head) < _COUNTS.size or b"\0" not in head:
        return False
    _, flows = _COUNTS.unpack_from(head)
    order = _stated_order(head, flows)
    return flows >= _FEWEST_FLOWS and len(order) == flows and is_bases(order)


def _stated_order(head: bytes, flows: int) -> str:
    return head[_COUNTS.size : _COUNTS.size + flows].decode("latin-1")


def read_flat_wells(source: Source) -> Iterator[Reads]:
    wells, flows = _COUNTS.unpack_from(source.head)
    limits.check_flows(source.name, flows)
    record_bytes = source.path().stat().st_size - _COUNTS.size - flows
    held = record_bytes / _record_type(flows).itemsize
    if held < wells:
        raise source.error(f"truncated: it should have {wells:,} wells, but ends after {int(held):,}")
    if held > wells:
        raise source.error(f"there is more data after its {wells:,} wells, as in concatenated files")

    order = _stated_order(source.head, flows)
    batcher = WellBatcher(source, _chip_shape(source, flows), flows, order, key="")
    done = 0
    for records in _record_batches(source, flows):
        source.progress = done / wells
        done += len(records)
        yield batcher.batch(records["signals"], records["row"], records["column"])


def _record_type(flows: int) -> np.dtype:
    return np.dtype([("rank", "<u4"), ("column", "<u2"), ("row", "<u2"), ("signals", "<f4", flows)])


def _record_batches(source: Source, flows: int) -> Iterator[np.ndarray]:
    with source.path().open("rb") as file:
        file.seek(_COUNTS.size + flows)
        while True:
            records = np.fromfile(file, _record_type(flows), limits.batch_size(flows))
            if len(records) == 0:
                return
            yield records


def _chip_shape(source: Source, flows: int) -> tuple[int, int]:
    """The numbers of rows and of columns, which the file does not state."""
    last_row = 0
    last_column = 0
    for records in _record_batches(source, flows):
        last_row = max(last_row, int(records["row"].max()))
        last_column = max(last_column, int(records["column"].max()))
    return last_row + 1, last_column + 1


def is_bases(text: str) -> bool:
    return re.fullmatch("[ACGT]+", text) is not None


class WellBatcher:
    """Makes batches from the signals of some wells and their rows and columns in the file.

    ``order`` and ``key`` are what the file states, which may be nothing.
    """

    def __init__(self, source: Source, shape: tuple[int, int], flows: int, order: str, key: str) -> None:
        check_flows(source.name, flows)
        if not source.flow_order and not is_bases(order.upper()):
            raise source.error(NO_FLOW_ORDER)
        self._source = source
        self._mask = Mask(source, shape)
        self._flow_order = spell_out(source.flow_order or order, flows)
        self._key = _settle_key(source, key.upper())
        self._first_row, self._first_column = _corner_of_block(source)
        rows, columns = shape
        self._chip_shape = [self._first_row + rows, self._first_column + columns]

    def batch(self, signals: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Reads:
        signals = np.array(signals, np.float32, order="C")
        is_sound = (np.abs(signals) <= MAX_SIGNAL).all(axis=1)
        if not is_sound.all():
            self._source.warn(notices.WELLS_NOT_FINITE)
            signals[~is_sound] = 0
        is_empty, is_masked = self._mask.look_up(rows, columns)
        chip_rows = rows.astype(np.int32) + self._first_row
        chip_columns = columns.astype(np.int32) + self._first_column
        wells = zip(chip_rows.tolist(), chip_columns.tolist(), strict=True)
        return Reads(
            signals=signals,
            flow_order=self._flow_order,
            key=self._key,
            names=[f"{_RUN_ID}:{row:05}:{column:05}" for row, column in wells],
            inserts=self._inserts(len(signals)),
            phased=True,
            columns=Columns(row=chip_rows, column=chip_columns, empty=is_empty, masked=is_masked),
            header={"chip": list(self._chip_shape)},
        )

    def _inserts(self, count: int) -> Inserts:
        """Until the wells are called, each insert is all that follows the key."""
        first, lead = end_of_key(self._key, self._flow_order)
        return Inserts(
            first=np.full(count, first, np.int32),
            end=np.full(count, len(self._flow_order), np.int32),
            lead=np.full(count, lead, np.int32),
            tail=np.zeros(count, np.int32),
        )


def _settle_key(source: Source, stated: str) -> str:
    if source.key is not None:
        return source.key
    return stated if is_bases(stated) else USUAL_KEY


def _corner_of_block(source: Source) -> tuple[int, int]:
    """A large chip is stored as blocks, and only a block's folder says at which row and column it starts."""
    if source.original_path:
        folder = source.original_path.absolute().parent
        block = _BLOCK_FOLDER.fullmatch(folder.name)
        if block:
            return int(block["row"]), int(block["column"])
    return 0, 0


class Mask:
    """The mask of a chip of ``shape`` rows and columns. Without a usable file, no well is ruled out."""

    def __init__(self, source: Source, shape: tuple[int, int]) -> None:
        self._source = source
        self._columns = shape[1]
        self._path: Path | None = None
        try:
            self._path = _find_mask(source, shape)
        except OSError as error:
            source.warn(notices.MASK_UNREADABLE, cause=reason(error))
        logger.debug("%s: its mask is %s", source.name, self._path or "missing, so every well is tried")

    def look_up(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these wells have no bead, and which have no library bead, whatever the cause."""
        if self._path and len(rows):
            wells = rows.astype(np.int64) * self._columns + columns
            flags = self._read_flags(self._path, wells)
        else:
            flags = np.full(len(rows), _LIBRARY, _FLAGS)
        is_empty = (flags & _EMPTY) != 0
        is_masked = (flags & _LIBRARY) == 0
        return is_empty, is_masked

    def _read_flags(self, path: Path, wells: np.ndarray) -> np.ndarray:
        """Only the band that holds these wells is read, since a chip has up to hundreds of millions."""
        first = int(wells.min())
        count = int(wells.max()) + 1 - first
        offset = _HEADER.size + _FLAGS.itemsize * first
        try:
            band = np.fromfile(path, _FLAGS, count, offset=offset)
            return band[wells - first]
        except (OSError, IndexError):
            raise self._source.error("the bfmask.bin beside it can no longer be read") from None


def _find_mask(source: Source, shape: tuple[int, int]) -> Path | None:
    if source.original_path is None:
        return None
    path = source.original_path.with_name("bfmask.bin")
    if not path.is_file():
        return None
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
    rows, columns = shape
    expected_size = _HEADER.size + _FLAGS.itemsize * rows * columns
    if header != _HEADER.pack(rows, columns) or path.stat().st_size != expected_size:
        source.warn(notices.MASK_OF_OTHER_CHIP, rows=rows, columns=columns)
        return None
    return path
