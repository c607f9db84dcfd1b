"""Writing our own HDF5 layout: which datasets and attributes a run becomes."""

from __future__ import annotations

import json
import math
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, TypeAlias

import h5py
import numpy as np

from calibrator.core.headers import HeaderMerger
from calibrator.core.reads import Reads
from calibrator.errors import OutputError
from calibrator.io.hdf5.reader import FORMAT, VERSION
from calibrator.io.streams import Quota, Spool
from calibrator.io.writer import Writer

Arrays: TypeAlias = dict[str, np.ndarray]  # Further rows for each dataset, by its path.

# libhdf5 takes about a megabyte for each open file, which is too much to have for each of 1,000 samples.
_OPEN_FILES = Quota(16)
_CHUNK_BYTES = 1 << 18
_LEAST_CHUNK_ROWS = 16
# Each call of libhdf5 is slow, so smaller batches are gathered before it sees them.
_GATHERED_BYTES = 1 << 20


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
        reads = reads.merged_into(self._headers)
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
            "format": np.bytes_(FORMAT),
            "version": VERSION,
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


class GrowingFile:
    """Where there are many, the later ones keep their rows on disk until the end. The bytes are the same."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._file: _OpenFile | None = None
        self._spool: Spool[Arrays] | None = None
        if _OPEN_FILES.claim(self):
            self._file = _OpenFile(stream)
        else:
            self._spool = Spool()

    def append(self, arrays: Arrays) -> None:
        if self._file:
            self._file.append(arrays)
        elif self._spool:
            self._spool.add(arrays)

    def finish(self, attributes: dict[str, Any], without: list[str]) -> None:
        """Set the root's attributes, remove the objects named in ``without``, and close the file."""
        if self._file is None:
            self._file = _OpenFile(self._stream)
        for arrays in self._spool or ():
            self._file.append(arrays)
        self._file.finish(attributes, without)

    def release(self) -> None:
        _OPEN_FILES.release(self)
        if self._file:
            self._file.abandon()
        if self._spool:
            self._spool.close()


class _OpenFile:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream = _UnfailingStream(stream)
        # From this version on, libhdf5 puts a checksum on all its own structures.
        # A cache of chunks would be of no use, since each is written about once.
        self._file = h5py.File(self._stream, "w", libver=("v110", "v110"), rdcc_nbytes=0)
        # A file left open would make libhdf5 call the stream after Python has shut down.
        self.abandon = weakref.finalize(self, _abandon, self._file, self._stream)
        self._datasets: dict[str, h5py.Dataset] = {}
        self._gathered: dict[str, list[np.ndarray]] = defaultdict(list)
        self._gathered_bytes = 0

    def append(self, arrays: Arrays) -> None:
        self._gathered_bytes += sum(rows.nbytes for rows in arrays.values())
        is_enough = self._gathered_bytes >= _GATHERED_BYTES
        for path, rows in arrays.items():
            # Rows that wait are copied, because the caller may use its arrays again.
            self._gathered[path].append(rows if is_enough else rows.copy())
        if is_enough:
            with self._stream.raising():
                self._write_gathered()

    def finish(self, attributes: dict[str, Any], without: list[str]) -> None:
        with self._stream.raising():
            self._write_gathered()
            for path in without:
                if path in self._file:
                    del self._file[path]
            self._file.attrs.update(attributes)
            self._file.close()

    def _write_gathered(self) -> None:
        for path, parts in self._gathered.items():
            rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
            if path not in self._datasets:
                self._datasets[path] = self._create_dataset(path, rows)
            dataset = self._datasets[path]
            start = len(dataset)
            dataset.resize(start + len(rows), axis=0)
            dataset[start:] = rows
        self._gathered.clear()
        self._gathered_bytes = 0

    def _create_dataset(self, path: str, rows: np.ndarray) -> h5py.Dataset:
        row_shape = rows.shape[1:]
        row_bytes = math.prod(row_shape) * rows.itemsize
        most_rows = max(_CHUNK_BYTES // row_bytes, 1)
        # A chunk takes its full room however little is in it, so a small file gets small chunks.
        wanted_rows = max(len(rows), _LEAST_CHUNK_ROWS)
        return self._file.create_dataset(
            path,
            (0, *row_shape),
            rows.dtype,
            maxshape=(None, *row_shape),
            chunks=(min(wanted_rows, most_rows), *row_shape),
            fletcher32=True,
            track_times=False,
        )


class _UnfailingStream:
    """A stream that keeps its first failure for later: libhdf5 cannot close a file after a failed write."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.failure: BaseException | None = None

    def read(self, size: int) -> bytes:
        return self._call("read", size) or b""

    def write(self, data: Any) -> int:
        return self._call("write", data)

    def seek(self, *position: int) -> int:
        return self._call("seek", *position)

    def tell(self) -> int:
        return self._call("tell")

    def truncate(self, size: int) -> int:
        return self._call("truncate", size)

    def flush(self) -> None:
        self._call("flush")

    def _call(self, method: str, *arguments: Any) -> Any:
        """The stream's own result, or 0 from the first failure on."""
        if self.failure:
            return 0
        try:
            return getattr(self._stream, method)(*arguments)
        except BaseException as error:
            self.failure = error
            return 0

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise the failure at the end of the block, in place of whatever libhdf5 made of it."""
        try:
            yield
        finally:
            if self.failure:
                raise self.failure


def _abandon(file: h5py.File, stream: _UnfailingStream) -> None:
    """Close a file without touching its stream again."""
    stream.failure = stream.failure or EOFError()
    with suppress(Exception):
        file.close()
