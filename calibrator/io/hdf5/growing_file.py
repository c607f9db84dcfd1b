"""An HDF5 file on a stream, whose datasets grow by rows."""

from __future__ import annotations

import math
import pickle
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, TypeAlias

import h5py
import numpy as np

from calibrator.io.quota import Quota
from calibrator.io.streams import discard, temporary_file

Arrays: TypeAlias = dict[str, np.ndarray]  # Further rows for each dataset, by its path.

# libhdf5 takes about a megabyte for each open file, which is too much to have for each of 1,000 samples.
_OPEN_FILES = Quota(16)
_CHUNK_BYTES = 1 << 18
_LEAST_CHUNK_ROWS = 16
# Each call of libhdf5 is slow, so smaller batches are gathered before it sees them.
_GATHERED_BYTES = 1 << 20


class GrowingFile:
    """Where there are many, the later ones keep their rows on disk until the end. The bytes are the same."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._file: _OpenFile | None = None
        self._spool: BinaryIO | None = None
        self._spooled = 0
        if _OPEN_FILES.claim(self):
            self._file = _OpenFile(stream)
        else:
            self._spool = temporary_file()

    def append(self, arrays: Arrays) -> None:
        if self._file:
            self._file.append(arrays)
        elif self._spool:
            self._spool.write(pickle.dumps(arrays, pickle.HIGHEST_PROTOCOL))
            self._spooled += 1

    def finish(self, attributes: dict[str, Any], without: list[str]) -> None:
        """Set the root's attributes, remove the objects named in ``without``, and close the file."""
        if self._file is None:
            self._file = _OpenFile(self._stream)
        if self._spool:
            self._spool.seek(0)
            for _ in range(self._spooled):
                self._file.append(pickle.load(self._spool))
        self._file.finish(attributes, without)

    def release(self) -> None:
        _OPEN_FILES.release(self)
        if self._file:
            self._file.abandon()
        if self._spool:
            discard(self._spool)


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
