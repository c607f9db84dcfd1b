"""Writing our own HDF5 layout, a batch at a time."""

from __future__ import annotations

import json
import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

import h5py
import numpy as np

from calibrator.core.reads import Reads
from calibrator.errors import OutputError
from calibrator.io.hdf5 import layout as hdf5_layout
from calibrator.io.writer import Writer

_CHUNK_BYTES = 1 << 18
_LEAST_CHUNK_ROWS = 16


class _Shield:
    """A stream that keeps its first failure for later: libhdf5 cannot close a file after a failed write."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.failure: BaseException | None = None
        for method in ("read", "write", "seek", "tell", "truncate", "flush"):
            setattr(self, method, self._shielded(getattr(stream, method), b"" if method == "read" else 0))

    def _shielded(self, method: Callable[..., Any], nothing: object) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            try:
                return nothing if self.failure else method(*arguments)
            except BaseException as error:
                self.failure = error
                return nothing

        return call

    @contextmanager
    def raising(self) -> Iterator[None]:
        try:
            yield
        finally:
            if self.failure:
                raise self.failure


def _abandon(file: h5py.File, shield: _Shield) -> None:
    shield.failure = shield.failure or EOFError()
    with suppress(Exception):
        file.close()


class Hdf5Writer(Writer):
    seeks = True

    def _start(self, reads: Reads) -> None:
        self._shield = _Shield(self.stream)
        # From this version on, libhdf5 puts a checksum on all its own structures.
        # No cache of chunks: each is written about once, and a split run has hundreds of files open.
        self._file = h5py.File(self._shield, "w", libver=("v110", "v110"), rdcc_nbytes=0)
        # A file left open would make libhdf5 call the stream after Python has shut down.
        self._abandon = weakref.finalize(self, _abandon, self._file, self._shield)
        self._datasets: dict[str, h5py.Dataset] = {}
        self._phased, self._called = reads.phased, False
        self._facts: dict[str, Any] = {}
        self._columns = {name: _kind(values) for name, values in reads.columns.items() if "/" not in name}

    def _write(self, reads: Reads) -> None:
        if reads.phased != self._phased:
            raise OutputError(self.name, "it cannot hold signals both with and without phasing")
        calls = reads.stored_calls()
        self._called |= reads.calls is not None
        self._note(reads.header)
        with self._shield.raising():
            self._append("signals", reads.signals, np.float32)
            self._append("inserts", np.stack(reads.inserts, axis=1), np.int32)
            self._append_texts("names", reads.names)
            self._append("calls/counts", np.diff(calls.offsets), np.uint32)
            self._append("calls/bases", calls.bases, np.uint8)
            self._append("calls/flows", calls.flows, np.uint16)
            self._append("calls/qualities", calls.qualities, np.uint8)
            self._append("calls/clips", calls.clips, np.int32)
            self._append_columns(reads.columns)

    def _note(self, header: dict[str, Any]) -> None:
        """Keep each fact's first value, but the read groups of every input."""
        for name, value in header.items():
            if _is_json(value):
                known = self._facts.setdefault(name, value)
                if name == "read_groups" and known != value:
                    self._facts[name] = [*known, *(group for group in value if group not in known)]

    def _append_columns(self, columns: dict[str, np.ndarray]) -> None:
        """A column of numbers or of text survives if every batch has it."""
        for name, kind in list(self._columns.items()):
            path = f"columns/{name}"
            if kind is None or name not in columns or _kind(columns[name]) != kind:
                del self._columns[name]
                if path in self._file:
                    del self._file[path]
            elif kind == "text":
                self._append_texts(path, columns[name].tolist())
            else:
                self._append(path, columns[name], columns[name].dtype)

    def _append_texts(self, group: str, texts: list[str]) -> None:
        # libhdf5's own strings of varying length carry no checksum.
        encoded = [text.encode(errors="replace") for text in texts]
        self._append(f"{group}/lengths", np.array([len(text) for text in encoded]), np.uint32)
        self._append(f"{group}/text", np.frombuffer(b"".join(encoded), np.uint8), np.uint8)

    def _append(self, path: str, values: np.ndarray, dtype: Any) -> None:
        values, row = np.ascontiguousarray(values, dtype), values.shape[1:]
        if path not in self._datasets:
            rows = min(
                max(len(values), _LEAST_CHUNK_ROWS), _CHUNK_BYTES // (math.prod(row) * values.itemsize)
            )
            self._datasets[path] = self._file.create_dataset(
                path,
                (0, *row),
                dtype,
                maxshape=(None, *row),
                chunks=(max(rows, 1), *row),
                fletcher32=True,
                track_times=False,
            )
        dataset = self._datasets[path]
        dataset.resize(len(dataset) + len(values), axis=0)
        dataset[len(dataset) - len(values) :] = values

    def _finish(self) -> None:
        with self._shield.raising():
            self._append("header", np.frombuffer(json.dumps(self._facts).encode(), np.uint8), np.uint8)
            attributes = self._file.attrs
            attributes["format"], attributes["version"] = np.bytes_(hdf5_layout.FORMAT), hdf5_layout.VERSION
            attributes["flow_order"], attributes["key"] = np.bytes_(self.flow_order), np.bytes_(self.key)
            attributes["phased"], attributes["called"] = np.uint8(self._phased), np.uint8(self._called)
            self._file.close()

    def _release(self) -> None:
        if self.flow_order:
            self._abandon()
        super()._release()


def _kind(values: np.ndarray) -> object:
    if values.dtype.kind in "biuf":
        return (values.dtype, values.shape[1:]) if all(values.shape[1:]) else None
    return "text" if values.ndim == 1 and all(isinstance(value, str) for value in values) else None


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True
