"""Reading HDF5: our own layout, which docs/formats.md describes, or else any reads × flows dataset.

Kernels trust what they are given, so every array is checked.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from itertools import pairwise
from pathlib import PurePosixPath
from typing import Any

import h5py
import numpy as np

from calibrator import notices
from calibrator.core import limits
from calibrator.core.columns import Columns
from calibrator.core.flow_order import encode, spell_out
from calibrator.core.reads import Calls, Inserts, Reads
from calibrator.errors import CalibratorError, InputError
from calibrator.io.hdf5.guard import TEXT_KIND, Contents, DatasetFacts, contents_of, reporting_damage
from calibrator.io.inference import HUNDREDTHS, checked_signals, cycle_of, is_in_hundredths, settle_key
from calibrator.io.read_names import decode_names
from calibrator.io.sff.layout import offsets_of
from calibrator.io.source import Source

FORMAT = "flowgram-calibrator"
# Raise this whenever a reader of the present version would misread the new files.
VERSION = 1


logger = logging.getLogger(__name__)

# The chunks of someone else's dataset may span many batches, and should be decompressed only once.
_FOREIGN_CACHE_BYTES = 64 << 20

_NAME_DATASETS = ("names", "read_names", "ids", "read_ids")
_MOST_LISTED = 10


def read_batches(source: Source) -> Iterator[Reads]:
    contents = contents_of(source)
    contents.refuse_faults(source, "/")
    wants_signals = not source.dataset or source.dataset.strip("/") == "signals"
    with reporting_damage(source):
        with h5py.File(source.path(), "r", locking=False) as file:
            if text_attribute(file, "format") == FORMAT and wants_signals:
                yield from read_own_batches(source, file, contents)
                return
        logger.debug("%s: it is read as a plain dataset of signals, not in our layout", source.name)
        with h5py.File(source.path(), "r", locking=False, rdcc_nbytes=_FOREIGN_CACHE_BYTES) as file:
            yield from read_foreign_batches(source, file, contents)


def read_own_batches(source: Source, file: h5py.File, contents: Contents) -> Iterator[Reads]:
    version = int(file.attrs["version"])
    if version > VERSION:
        raise source.error(f"its layout is version {version}, newer than this calibrator's: please upgrade")
    contents.refuse_faults(source)
    # A file to which no read was written has no such dataset.
    if "signals" not in contents.datasets:
        return
    cursor = _Cursor(source, file, contents)
    cursor.require(file["signals"].ndim == 2, "signals")
    flows = file["signals"].shape[1]
    header = cursor.header()
    cycle = source.flow_order or checked_cycle(source, cursor.attribute("flow_order"))
    key = checked_key(source, cursor.attribute("key")) if source.key is None else source.key
    is_phased = bool(file.attrs["phased"])
    is_called = bool(file.attrs["called"])
    for rows in batch_rows(source, file["signals"]):
        count = len(rows)
        values = cursor.take("signals", count, row_shape=(flows,))
        yield Reads(
            signals=checked_signals(source, values, rows.start),
            flow_order=spell_out(cycle, flows),
            key=key,
            names=cursor.texts("names", count, limits.MAX_NAME_LENGTH),
            inserts=cursor.inserts(count, flows),
            calls=cursor.calls(count, flows) if is_called else None,
            phased=is_phased,
            columns=cursor.columns(count),
            header=header,
        )


class _Cursor:
    """Reads the datasets of our layout from start to end, and checks that they agree."""

    def __init__(self, source: Source, file: h5py.File, contents: Contents) -> None:
        self._source = source
        self._file = file
        self._facts = contents.datasets
        self._datasets = {path: file[path] for path in contents.datasets}
        self._next_rows = dict.fromkeys(contents.datasets, 0)

    def require(self, condition: object, path: str) -> None:
        if not condition:
            raise self._damage(path)

    def _damage(self, path: str) -> InputError:
        return self._source.error(f"the file is damaged: {path!r} is missing or disagrees with the rest")

    def attribute(self, name: str) -> str:
        text = text_attribute(self._file, name)
        if text is None:
            raise self._damage(name)
        return text

    def _row_count(self, path: str) -> int:
        self.require(path in self._facts, path)
        shape, kind = self._facts[path]
        self.require(shape and kind in "biuf", path)
        return shape[0]

    def take(
        self, path: str, count: int, dtype: Any = None, row_shape: tuple[int, ...] | None = ()
    ) -> np.ndarray:
        """The next rows of a dataset of numbers. They may have any shape if ``row_shape`` is None."""
        row_count = self._row_count(path)
        start = self._next_rows[path]
        stop = start + count
        self.require(stop <= row_count, path)
        self.require(row_shape is None or self._facts[path].shape[1:] == row_shape, path)
        self._next_rows[path] = stop
        return np.ascontiguousarray(self._datasets[path][start:stop], dtype)

    def _offsets(self, path: str, count: int, largest: int) -> np.ndarray:
        """The next sizes of a dataset of sizes, added up."""
        sizes = self.take(path, count, np.int64)
        self.require(_is_within(sizes, 0, largest), path)
        return offsets_of(sizes)

    def texts(self, group: str, count: int, longest: int) -> list[str]:
        offsets = self._offsets(f"{group}/lengths", count, longest)
        packed = self.take(f"{group}/text", offsets[-1], np.uint8)
        return decode_names(packed.tobytes(), offsets[1:])

    def _byte_strings(self, group: str, count: int) -> list[bytes]:
        offsets = self._offsets(f"{group}/lengths", count, limits.MAX_LINE_LENGTH)
        packed = self.take(f"{group}/bytes", offsets[-1], np.uint8).tobytes()
        return [packed[start:stop] for start, stop in pairwise(offsets.tolist())]

    def calls(self, count: int, flows: int) -> Calls:
        offsets = self._offsets("calls/counts", count, limits.MAX_BASES)
        total = offsets[-1]
        calls = Calls(
            offsets=offsets,
            bases=self.take("calls/bases", total, np.uint8),
            flows=self.take("calls/flows", total, np.int32),
            qualities=self.take("calls/qualities", total, np.uint8),
            clips=self.take("calls/clips", count, np.int32, (4,)),
        )
        self.require(_is_within(calls.bases, ord("A"), ord("Z")), "calls/bases")
        self.require(_is_within(calls.flows, 0, flows - 1), "calls/flows")
        # The flows may fall only where a new read starts.
        falls = np.flatnonzero(np.diff(calls.flows) < 0) + 1
        self.require(np.isin(falls, offsets).all(), "calls/flows")
        self.require(calls.clips.min() >= 0, "calls/clips")
        return calls

    def inserts(self, count: int, flows: int) -> Inserts:
        table = self.take("inserts", count, np.int32, (4,))
        inserts = Inserts(*np.ascontiguousarray(table.T))
        self.require(table.min() >= 0, "inserts")
        self.require((inserts.first <= inserts.end).all(), "inserts")
        self.require(inserts.end.max() <= flows, "inserts")
        return inserts

    def columns(self, count: int) -> Columns:
        columns = Columns()
        for path in self._facts:
            match path.split("/"):
                case ["columns", name]:
                    columns[name] = self.take(path, count, row_shape=None)
                case ["columns", name, "text"]:
                    texts = self.texts(f"columns/{name}", count, limits.MAX_LINE_LENGTH)
                    columns[name] = np.array(texts, object)
                case ["columns", name, "bytes"]:
                    columns[name] = np.array(self._byte_strings(f"columns/{name}", count), object)
        return columns

    def header(self) -> dict[str, Any]:
        stored = self.take("header", self._row_count("header"), np.uint8)
        header = json.loads(stored.tobytes())
        self.require(isinstance(header, dict), "header")
        return header


def _is_within(values: np.ndarray, lowest: int, highest: int) -> bool:
    return values.size == 0 or bool(lowest <= values.min() and values.max() <= highest)


def read_foreign_batches(source: Source, file: h5py.File, contents: Contents) -> Iterator[Reads]:
    path = _choose_dataset(source, contents)
    dataset = file[path]
    cycle = source.flow_order or _stated_cycle(source, dataset)
    key = _stated_key(source, dataset) if source.key is None else source.key
    names_path = _find_names(contents, path)
    needs_scaling = False
    for rows in batch_rows(source, dataset):
        signals = checked_signals(source, dataset[rows.start : rows.stop], rows.start)
        # The first batch decides the scale and the key for the whole file.
        if rows.start == 0:
            needs_scaling = is_in_hundredths(signals)
        if needs_scaling:
            source.warn(notices.DATASET_IN_HUNDREDTHS, dataset=path)
            signals /= HUNDREDTHS
        if key is None:
            key = settle_key(source, signals, cycle, usual=None)
        if names_path:
            names = _read_names(source, file[names_path], rows)
        else:
            names = [f"read{row + 1}" for row in rows]
        yield Reads.from_signals(signals, cycle, key, names)


def _choose_dataset(source: Source, contents: Contents) -> str:
    fitting = [path for path, facts in contents.datasets.items() if _could_be_signals(facts)]
    descriptions = [f"{path!r} {contents.datasets[path].shape}" for path in fitting[:_MOST_LISTED]]
    listed = ", ".join(descriptions) or "none"
    if source.dataset is not None:
        path = source.dataset.strip("/")
    elif len(fitting) == 1:
        path = fitting[0]
    elif fitting:
        raise source.error(f"several datasets could be reads × flows; choose with --dataset: {listed}")
    else:
        contents.refuse_faults(source)
        raise source.error("it has no dataset of numbers in two dimensions, reads × flows")

    groups = [str(group) for group in PurePosixPath(path).parents]
    contents.refuse_faults(source, path, *groups)
    if path not in contents.datasets:
        raise source.error(f"{path!r} is not among its datasets; those that fit: {listed}")
    if path not in fitting:
        raise source.error(f"{path!r} is not reads × flows of numbers; those that fit: {listed}")
    return path


def _could_be_signals(facts: DatasetFacts) -> bool:
    return len(facts.shape) == 2 and facts.kind in "iuf"


def _nearest_attribute(dataset: h5py.Dataset, name: str) -> str | None:
    for item in (dataset, dataset.parent, dataset.file):
        text = text_attribute(item, name)
        if text is not None:
            return text
    return None


def _stated_cycle(source: Source, dataset: h5py.Dataset) -> str:
    stated = _nearest_attribute(dataset, "flow_order") or source.expected_flow_order
    if not stated:
        raise source.error("the file does not state its flow order: give it with --flow-order, such as TACG")
    return checked_cycle(source, stated)


def _stated_key(source: Source, dataset: h5py.Dataset) -> str | None:
    stated = _nearest_attribute(dataset, "key")
    if stated is None:
        return None
    return checked_key(source, stated)


def _find_names(contents: Contents, signals_path: str) -> str | None:
    """The path of a sound dataset beside the signals that has a name for each read."""
    count = contents.datasets[signals_path].shape[0]
    wanted = DatasetFacts((count,), TEXT_KIND)
    for label in _NAME_DATASETS:
        path = str(PurePosixPath(signals_path).with_name(label))
        if contents.datasets.get(path) == wanted and path not in contents.faults:
            return path
    return None


def _read_names(source: Source, dataset: h5py.Dataset, rows: range) -> list[str]:
    texts = dataset.asstr("utf-8", "replace")
    names = texts[rows.start : rows.stop].tolist()
    limits.check_names(source.name, names, rows.start)
    return names


def text_attribute(item: h5py.HLObject, name: str) -> str | None:
    """An attribute as text, however it was stored, or None if it is missing or no text."""
    value = item.attrs.get(name)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return str(value)
    return None


def checked_key(source: Source, stated: str) -> str:
    try:
        encode(stated.upper())
    except CalibratorError as error:
        raise source.error(f"its key cannot be used: {error}") from None
    return stated.upper()


def checked_cycle(source: Source, stated: str) -> str:
    try:
        encode(stated.upper())
        return cycle_of(stated)
    except CalibratorError as error:
        raise source.error(f"its flow order cannot be used: {error}") from None


def batch_rows(source: Source, signals: h5py.Dataset) -> Iterator[range]:
    """The rows of each batch. The source's progress follows them."""
    count, flows = signals.shape
    limits.check_flows(source.name, flows)
    if count > limits.MAX_HDF5_READS:
        raise source.error(f"it has more than the limit of {limits.MAX_HDF5_READS:,} reads")
    size = limits.batch_size(flows)
    for start in range(0, count, size):
        stop = min(start + size, count)
        source.progress = stop / count
        yield range(start, stop)
