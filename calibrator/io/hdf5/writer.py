"""Writing our own HDF5 layout: which datasets and attributes a run becomes."""

from __future__ import annotations

import json

import numpy as np

from calibrator.core.headers import HeaderMerger
from calibrator.core.reads import Reads
from calibrator.errors import OutputError
from calibrator.io.hdf5 import layout
from calibrator.io.hdf5.growing_file import Arrays, GrowingFile
from calibrator.io.writer import Writer


class Hdf5Writer(Writer):
    seeks = True
    _output: GrowingFile | None = None

    def _start(self, reads: Reads) -> None:
        self._output = GrowingFile(self.stream)
        self._is_phased = reads.phased
        self._is_called = False
        self._headers = HeaderMerger()
        # A slash in a name would make a group of it.
        self._column_kinds = {
            name: _kind(values) for name, values in reads.columns.items() if "/" not in name
        }
        self._lost_columns: list[str] = []

    def _write(self, reads: Reads) -> None:
        assert self._output is not None
        if reads.phased != self._is_phased:
            raise OutputError(self.name, "it cannot hold signals both with and without phasing")
        if reads.calls is not None:
            self._is_called = True
        reads = self._headers.add(reads)
        self._output.append(_read_arrays(reads) | self._column_arrays(reads.columns))

    def _column_arrays(self, columns: dict[str, np.ndarray]) -> Arrays:
        """A column of numbers, text or bytes survives if every batch has it."""
        arrays: Arrays = {}
        for name, kind in list(self._column_kinds.items()):
            path = f"columns/{name}"
            values = columns.get(name)
            if kind is None or values is None or _kind(values) != kind:
                del self._column_kinds[name]
                self._lost_columns.append(path)
            elif kind == "text":
                arrays |= _text_arrays(path, values.tolist())
            elif kind == "bytes":
                arrays |= _packed_arrays(path, "bytes", values.tolist())
            else:
                arrays[path] = values
        return arrays

    def _finish(self) -> None:
        assert self._output is not None
        facts = {name: value for name, value in self._headers.header.items() if _is_json(value)}
        header = json.dumps(facts).encode()
        self._output.append({"header": np.frombuffer(header, np.uint8)})
        attributes = {
            "format": np.bytes_(layout.FORMAT),
            "version": layout.VERSION,
            "flow_order": np.bytes_(self.flow_order),
            "key": np.bytes_(self.key),
            "phased": np.uint8(self._is_phased),
            "called": np.uint8(self._is_called),
        }
        self._output.finish(attributes, without=self._lost_columns)

    def _release(self) -> None:
        if self._output:
            self._output.release()
            self._output = None
        super()._release()


def _read_arrays(reads: Reads) -> Arrays:
    calls = reads.stored_calls()
    return {
        "signals": np.asarray(reads.signals, np.float32),
        "inserts": np.stack(reads.inserts, axis=1).astype(np.int32),
        **_text_arrays("names", reads.names),
        "calls/counts": np.diff(calls.offsets).astype(np.uint32),
        "calls/bases": np.asarray(calls.bases, np.uint8),
        "calls/flows": np.asarray(calls.flows, np.uint16),
        "calls/qualities": np.asarray(calls.qualities, np.uint8),
        "calls/clips": np.asarray(calls.clips, np.int32),
    }


def _text_arrays(group: str, texts: list[str]) -> Arrays:
    encoded = [text.encode(errors="replace") for text in texts]
    return _packed_arrays(group, "text", encoded)


def _packed_arrays(group: str, label: str, items: list[bytes]) -> Arrays:
    """Items end to end, with their lengths, because libhdf5's own strings of any length carry no checksum."""
    lengths = [len(item) for item in items]
    return {
        f"{group}/lengths": np.array(lengths, np.uint32),
        f"{group}/{label}": np.frombuffer(b"".join(items), np.uint8),
    }


def _kind(values: np.ndarray) -> object:
    """What must be the same in every batch of a column, or None if it cannot be stored."""
    row_shape = values.shape[1:]
    if values.dtype.kind in "biuf":
        return None if 0 in row_shape else (values.dtype, row_shape)
    if row_shape:
        return None
    if all(isinstance(value, str) for value in values):
        return "text"
    if all(isinstance(value, bytes) for value in values):
        return "bytes"
    return None


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except (TypeError, ValueError):
        return False
    return True
