"""Reading our own HDF5 layout. Kernels trust what they are given, so every array is checked."""

from __future__ import annotations

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import h5py
import numpy as np

from calibrator.core import limits
from calibrator.core.flow_order import spell_out
from calibrator.core.reads import Calls, Inserts, Reads
from calibrator.errors import InputError
from calibrator.io.bare_signals import checked_signals
from calibrator.io.hdf5 import layout
from calibrator.io.hdf5.datasets import batch_rows, checked_cycle, checked_key, text_attribute
from calibrator.io.hdf5.guard import Contents
from calibrator.io.read_names import decode_names
from calibrator.io.sff.layout import offsets_of
from calibrator.io.source import Source


def read_own_batches(source: Source, file: h5py.File, contents: Contents) -> Iterator[Reads]:
    version = int(file.attrs["version"])
    if version > layout.VERSION:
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

    def columns(self, count: int) -> dict[str, np.ndarray]:
        columns = {}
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
