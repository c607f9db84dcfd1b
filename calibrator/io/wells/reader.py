"""Ion Torrent's raw signals: `1.wells`, as HDF5 or as the older flat file."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from calibrator.core.flow_order import flows_of, spell_out
from calibrator.core.limits import MAX_SIGNAL, batch_size, check_expansion, check_flows
from calibrator.core.reads import Inserts, Reads
from calibrator.errors import CalibratorError
from calibrator.io.flow_orders import USUAL_KEY
from calibrator.io.hdf5.guard import describe_damage, holds_wells
from calibrator.io.hdf5.layout import is_hdf5
from calibrator.io.source import Source
from calibrator.io.wells.mask import Mask
from calibrator.notices import reading

_STORED_RANGE = (-5.0, 28.0)  # the signals that Torrent Suite spreads over 16 bits
_LEGACY_HEADER = struct.Struct("<IH")  # wells, flows
_LONGEST_SIDE = 2**16  # of a chip, in wells
_RUN = "wells"  # the file does not know the ID that the base caller gives the run


def is_wells(source: Source) -> bool:
    if is_hdf5(source):
        return holds_wells(source)
    # A FASTA file with a long line can pass for the flat file, but it has no byte of zero.
    return b"\0" in source.head and is_legacy_wells(source.head, source.size)


def is_legacy_wells(head: bytes, size: int | None) -> bool:
    """The flat file has no magic number, but opens with two counts and a flow order.

    Its ``size`` need only reach past those, so that a file cut short is reported as such.
    """
    if len(head) < _LEGACY_HEADER.size:
        return False
    _, flows = _LEGACY_HEADER.unpack_from(head)
    order = head[_LEGACY_HEADER.size : _LEGACY_HEADER.size + flows]
    whole = len(order) == flows and (size is None or size >= _LEGACY_HEADER.size + flows)
    return flows >= 4 and whole and _is_bases(order.decode("latin-1"))


def read_batches(source: Source) -> Iterator[Reads]:
    """Every well as a read with no calls."""
    return _read_legacy(source) if is_legacy_wells(source.head, source.size) else _read_hdf5(source)


def write_wells(stream: IO[bytes], signals: np.ndarray, flow_order: str, key: str) -> None:
    """Write rows × columns × flows signals as an HDF5 `1.wells`, to a stream that can also read and seek."""
    import h5py

    low, high = _STORED_RANGE
    stored = np.rint((np.clip(signals, low, high) - low) * (65535 / (high - low))).astype(np.uint16)
    info = {"RAWWELLS_VERSION": "2", "FLOW_ORDER": flow_order, "LibraryKeySequence": key}
    with h5py.File(stream, "w") as file:
        chunks = tuple(map(min, stored.shape, (50, 50, 60)))
        wells = file.create_dataset("wells", data=stored, chunks=chunks, track_times=False)
        wells.attrs["convert_low"], wells.attrs["convert_high"] = np.array([[low], [high]], np.float32)
        for name, texts in (("info_keys", info.keys()), ("info_values", info.values())):
            file.create_dataset(name, data=list(texts), dtype=h5py.string_dtype("ascii"), track_times=False)


def _is_bases(text: str) -> bool:
    return re.fullmatch("[ACGT]+", text) is not None


class _Chip:
    """Makes batches from the signals of some wells and their places in the file."""

    def __init__(self, source: Source, shape: tuple[int, int], flows: int, order: str, key: str) -> None:
        check_flows(source.name, flows)
        if not (source.flow_order or _is_bases(order.upper())):
            raise source.error("the flow order is damaged or missing: give it with --flow-order")
        self._source, self._shape, self._mask = source, shape, Mask(source, shape)
        self._order = spell_out(source.flow_order or order, flows)
        stated = key.upper() if _is_bases(key.upper()) else USUAL_KEY
        self._key = stated if source.key is None else source.key
        # A large chip is stored as blocks, and only a block's folder says where on the chip it lies.
        folder = source.original_path.absolute().parent.name if source.original_path else ""
        block = re.fullmatch(r"block_X(\d{1,5})_Y(\d{1,5})", folder)
        self._corner = (int(block[2]), int(block[1])) if block else (0, 0)

    def batch(self, signals: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Reads:
        signals = np.array(signals, np.float32, order="C")
        if (broken := ~(np.abs(signals) <= MAX_SIGNAL).all(axis=1)).any():
            self._source.warn(reading.WELLS_NOT_FINITE)
            signals[broken] = 0
        empty, masked = self._mask.look_up(rows, columns)
        rows, columns = rows.astype(np.int32) + self._corner[0], columns.astype(np.int32) + self._corner[1]
        places = zip(rows.tolist(), columns.tolist(), strict=True)
        names = [f"{_RUN}:{row:05}:{column:05}" for row, column in places]
        key_flows = flows_of(self._key, self._order)
        first = key_flows[-1] if key_flows else 0
        bounds = first, len(self._order), key_flows.count(first), 0
        inserts = Inserts(*(np.full(len(names), value, np.int32) for value in bounds))
        known = {"row": rows, "column": columns, "empty": empty, "masked": masked}
        header = {"chip": [corner + side for corner, side in zip(self._corner, self._shape, strict=True)]}
        return Reads(signals, self._order, self._key, names, inserts, None, True, known, header)


def _read_legacy(source: Source) -> Iterator[Reads]:
    wells, flows = _LEGACY_HEADER.unpack_from(source.head)
    check_flows(source.name, flows)
    start, path = _LEGACY_HEADER.size + flows, source.path()
    record = np.dtype([("rank", "<u4"), ("column", "<u2"), ("row", "<u2"), ("signals", "<f4", flows)])
    held = (path.stat().st_size - start) / record.itemsize
    if held < wells:
        raise source.error(f"truncated: it should have {wells:,} wells, but ends after {int(held):,}")
    if held > wells:
        raise source.error(f"there is more data after its {wells:,} wells, as in concatenated files")

    def blocks() -> Iterator[np.ndarray]:
        with path.open("rb") as file:
            file.seek(start)
            while len(block := np.fromfile(file, record, batch_size(flows))):
                yield block

    corners = [(block["row"].max(), block["column"].max()) for block in blocks()]
    rows, columns = np.max([(0, 0), *corners], axis=0).tolist()
    chip = _Chip(
        source, (rows + 1, columns + 1), flows, source.head[_LEGACY_HEADER.size : start].decode(), ""
    )
    for number, block in enumerate(blocks()):
        source.progress = number * batch_size(flows) / wells
        yield chip.batch(block["signals"], block["row"], block["column"])


def _read_hdf5(source: Source) -> Iterator[Reads]:
    import h5py

    try:
        with h5py.File(source.path(), "r", locking=False) as file:
            wells, info = file["wells"], _info(file)
            rows, columns, flows = wells.shape
            if wells.dtype.kind not in "fiu" or max(rows, columns) > _LONGEST_SIDE:
                raise source.error(f"'wells' should be numbers, for at most {_LONGEST_SIDE:,} wells a side")
            check_expansion(source.name, wells.size * wells.dtype.itemsize, source.size or 0)
            order, key = info.get("FLOW_ORDER", ""), info.get("LibraryKeySequence", "")
            chip, (low, step) = _Chip(source, (rows, columns), flows, order, key), _conversion(wells)
            for down, across in _tiles(wells.shape, wells.chunks):
                source.progress = down.start / rows
                with np.errstate(all="ignore"):
                    signals = wells[down, across].reshape(-1, flows).astype(np.float32) * step + low
                yield chip.batch(signals, *np.mgrid[down, across].reshape(2, -1))
    except CalibratorError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise source.error(describe_damage(error)) from None


def _info(file: Any) -> dict[str, str]:
    if not all(name in file and file[name].size < 10_000 for name in ("info_keys", "info_values")):
        return {}
    keys, values = (file[name].asstr(errors="replace")[:] for name in ("info_keys", "info_values"))
    return {str(key): str(value).strip() for key, value in zip(keys, values, strict=False)}


def _conversion(wells: Any) -> tuple[np.float32, np.float32]:
    """The signal of a stored 0, and the step from one stored value to the next."""
    if wells.dtype.kind == "f":
        return np.float32(0), np.float32(1)
    low, high = (
        float(np.ravel(wells.attrs.get(name, usual))[0])
        for name, usual in zip(("convert_low", "convert_high"), _STORED_RANGE, strict=True)
    )
    if not -MAX_SIGNAL < low < high < MAX_SIGNAL:
        raise ValueError(f"its signals cannot range from {low} to {high}")
    return np.float32(low), np.float32((high - low) / 65535)


def _tiles(shape: tuple[int, int, int], chunks: tuple[int, ...] | None) -> Iterator[tuple[slice, slice]]:
    """Rectangles of about a batch, made of whole chunks where those fit, so that each chunk is read once."""
    (rows, columns, flows), (height, width) = shape, chunks[:2] if chunks else (1, 1)
    wells = batch_size(flows)
    height = min(height, max(2 * wells // width, 1))
    width = min(max(wells // (height * width), 1) * width, 2 * wells)
    if width >= columns > 0:
        height *= max(wells // (height * columns), 1)
    for top in range(0, rows, height):
        for left in range(0, columns, width):
            yield slice(top, min(top + height, rows)), slice(left, min(left + width, columns))
