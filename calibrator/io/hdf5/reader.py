"""Reading HDF5: our own layout, or any reads × flows dataset."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

import h5py
import numpy as np

from calibrator.core import limits
from calibrator.core.flow_order import encode, spell_out
from calibrator.core.reads import Calls, Inserts, Reads
from calibrator.errors import CalibratorError
from calibrator.io.bare_signals import checked_signals, one_mer_level, settle_key
from calibrator.io.flow_orders import cycle_of
from calibrator.io.hdf5 import layout as hdf5_layout
from calibrator.io.hdf5.guard import Contents, contents_of, describe_damage
from calibrator.io.read_names import decode_names
from calibrator.io.source import Source
from calibrator.notices import reading

_CACHE_BYTES = 64 << 20  # for others' datasets, whose chunks may span many batches
_HUNDREDTHS_LEVEL = 20  # no gain makes a 1-mer this bright
_NAME_DATASETS = ("names", "read_names", "ids", "read_ids")


def read_batches(source: Source) -> Iterator[Reads]:
    contents = contents_of(source)
    contents.refuse_faults(source, "/")
    try:
        with h5py.File(source.path(), "r", locking=False) as file:
            ours = _text(file.attrs.get("format")) == hdf5_layout.FORMAT
            if ours and (source.dataset or "signals").strip("/") == "signals":
                yield from _own_batches(source, file, contents)
                return
        with h5py.File(source.path(), "r", locking=False, rdcc_nbytes=_CACHE_BYTES) as file:
            yield from _foreign_batches(source, file, contents)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        if isinstance(error, CalibratorError):
            raise
        raise source.error(describe_damage(error)) from error


def _text(value: Any) -> str | None:
    """An attribute as text, however it was stored."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value) if isinstance(value, str) else None


def _row_ranges(source: Source, signals: h5py.Dataset) -> Iterator[tuple[int, int]]:
    count, flows = signals.shape
    limits.check_flows(source.name, flows)
    if count > limits.MAX_HDF5_READS:
        raise source.error(f"it has more than the limit of {limits.MAX_HDF5_READS:,} reads")
    for start in range(0, count, size := limits.batch_size(flows)):
        source.progress = min(start + size, count) / count
        yield start, min(start + size, count)


def _letters(source: Source, label: str, letters: str) -> str:
    try:
        encode(letters := letters.upper())
        return cycle_of(letters) if label == "flow order" else letters
    except CalibratorError as error:
        raise source.error(f"its {label} cannot be used: {error}") from None


class _Cursor:
    """Reads the datasets of our layout from start to end, and checks that they agree."""

    def __init__(self, source: Source, file: h5py.File, contents: Contents) -> None:
        self._source, self._contents = source, contents
        self._datasets = {name: file[name] for name in contents.datasets}
        self._places = dict.fromkeys(contents.datasets, 0)

    def require(self, condition: object, part: str) -> None:
        if not condition:
            raise self._source.error(f"the file is damaged: {part!r} is missing or disagrees with the rest")

    def take(self, name: str, count: int, dtype: Any = None, row: tuple[int, ...] | None = ()) -> np.ndarray:
        shape, kind = self._contents.datasets.get(name, ([], ""))
        start = self._places.get(name, 0)
        self.require(shape and kind in "biuf" and start + count <= shape[0], name)
        self.require(row is None or tuple(shape[1:]) == row, name)
        self._places[name] += count
        return np.ascontiguousarray(self._datasets[name][start : start + count], dtype)

    def sizes(self, name: str, count: int, most: int) -> np.ndarray:
        sizes = self.take(name, count, np.int64)
        self.require(sizes.min() >= 0 and sizes.max() <= most, name)
        return np.concatenate([[0], np.cumsum(sizes)])

    def texts(self, group: str, count: int, longest: int) -> list[str]:
        ends = self.sizes(f"{group}/lengths", count, longest)[1:]
        return decode_names(self.take(f"{group}/text", ends[-1], np.uint8).tobytes(), ends)

    def calls(self, count: int, flows: int) -> Calls:
        offsets = self.sizes("calls/counts", count, limits.MAX_BASES)
        bases, qualities = (self.take(f"calls/{n}", offsets[-1], np.uint8) for n in ("bases", "qualities"))
        base_flows = self.take("calls/flows", offsets[-1], np.int32)
        clips = self.take("calls/clips", count, np.int32, (4,))
        self.require((bases - np.uint8(ord("A"))).max(initial=0) < 26, "calls/bases")
        self.require(base_flows.min(initial=0) >= 0 and base_flows.max(initial=0) < flows, "calls/flows")
        self.require(np.isin(np.flatnonzero(np.diff(base_flows) < 0) + 1, offsets).all(), "calls/flows")
        self.require(clips.min() >= 0, "calls/clips")
        return Calls(offsets, bases, base_flows, qualities, clips)

    def inserts(self, count: int, flows: int) -> Inserts:
        inserts = Inserts(*np.ascontiguousarray(self.take("inserts", count, np.int32, (4,)).T))
        ordered = (inserts.first <= inserts.end).all() and inserts.end.max() <= flows
        self.require(ordered and np.min(inserts) >= 0, "inserts")
        return inserts

    def columns(self, count: int) -> dict[str, np.ndarray]:
        columns = {}
        for path in self._contents.datasets:
            match path.split("/"):
                case ["columns", name]:
                    columns[name] = self.take(path, count, row=None)
                case ["columns", name, "text"]:
                    columns[name] = np.array(
                        self.texts(f"columns/{name}", count, limits.MAX_LINE_LENGTH), object
                    )
                case ["columns", name, "bytes"]:
                    ends = self.sizes(f"columns/{name}/lengths", count, limits.MAX_LINE_LENGTH).tolist()
                    packed = self.take(path, ends[-1], np.uint8).tobytes()
                    columns[name] = np.array([packed[i:j] for i, j in pairwise(ends)], object)
        return columns

    def header(self) -> dict[str, Any]:
        self.require(shape := self._contents.datasets.get("header", ([], ""))[0], "header")
        header = json.loads(self.take("header", shape[0], np.uint8).tobytes())
        self.require(isinstance(header, dict), "header")
        return header


def _own_batches(source: Source, file: h5py.File, contents: Contents) -> Iterator[Reads]:
    if (version := int(file.attrs["version"])) > hdf5_layout.VERSION:
        raise source.error(f"its layout is version {version}, newer than this calibrator's: please upgrade")
    contents.refuse_faults(source)
    if "signals" not in contents.datasets:
        return
    cursor = _Cursor(source, file, contents)
    cursor.require(file["signals"].ndim == 2, "signals")
    flows, header = file["signals"].shape[1], cursor.header()
    cycle = source.flow_order or _letters(source, "flow order", _text(file.attrs["flow_order"]) or "")
    key = _letters(source, "key", _text(file.attrs["key"]) or "") if source.key is None else source.key
    phased, called = bool(file.attrs["phased"]), bool(file.attrs["called"])
    for start, stop in _row_ranges(source, file["signals"]):
        count = stop - start
        yield Reads(
            checked_signals(source, cursor.take("signals", count, row=(flows,)), start),
            spell_out(cycle, flows),
            key,
            cursor.texts("names", count, limits.MAX_NAME_LENGTH),
            cursor.inserts(count, flows),
            cursor.calls(count, flows) if called else None,
            phased,
            cursor.columns(count),
            header,
        )


def _choose_dataset(source: Source, contents: Contents) -> str:
    fitting = [name for name, (shape, kind) in contents.datasets.items() if len(shape) == 2 and kind in "iuf"]
    listed = ", ".join(f"{name!r} {tuple(contents.datasets[name][0])}" for name in fitting[:10])
    if source.dataset is None and len(fitting) > 1:
        raise source.error(f"several datasets could be reads × flows; choose with --dataset: {listed}")
    if source.dataset is None and not fitting:
        contents.refuse_faults(source)
        raise source.error("it has no dataset of numbers in two dimensions, reads × flows")
    name = fitting[0] if source.dataset is None else source.dataset.strip("/")
    contents.refuse_faults(source, name, *map(str, PurePosixPath(name).parents))
    if name not in fitting:
        problem = (
            "is not reads × flows of numbers" if name in contents.datasets else "is not among its datasets"
        )
        raise source.error(f"{name!r} {problem}; those that fit: {listed or 'none'}")
    return name


def _foreign_batches(source: Source, file: h5py.File, contents: Contents) -> Iterator[Reads]:
    name = _choose_dataset(source, contents)
    dataset = file[name]

    def stated(attribute: str) -> str | None:
        texts = (_text(item.attrs.get(attribute)) for item in (dataset, dataset.parent, file))
        text = next((text for text in texts if text is not None), None)
        return text and _letters(source, attribute.replace("_", " "), text)

    if not (cycle := source.flow_order or stated("flow_order")):
        raise source.error("the file does not state its flow order: give it with --flow-order, such as TACG")
    key, scale = stated("key") if source.key is None else source.key, None
    beside = (str(PurePosixPath(name).with_name(label)) for label in _NAME_DATASETS)
    usable = (path for path in beside if path not in contents.faults)
    labels = next((file[p] for p in usable if contents.datasets.get(p) == [[len(dataset)], "S"]), None)
    for start, stop in _row_ranges(source, dataset):
        signals = checked_signals(source, dataset[start:stop], start)
        if scale is None:
            scale = np.float32(100 if one_mer_level(signals) > _HUNDREDTHS_LEVEL else 1)
        if scale != 1:
            source.warn(reading.DATASET_IN_HUNDREDTHS, dataset=name)
            signals /= scale
        if key is None:
            key = settle_key(source, signals, cycle, usual=None)
        if labels is None:
            names = [f"read{number + 1}" for number in range(start, stop)]
        else:
            names = labels.asstr("utf-8", "replace")[start:stop].tolist()
            limits.check_names(source.name, names, start)
        yield Reads.from_signals(signals, cycle, key, names)
