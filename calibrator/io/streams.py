"""Outputs and temporary files. Every write is checked, and any number of them can exist at once."""

from __future__ import annotations

import errno
import io
import os
import pickle
import select
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Generic, TypeVar, cast
from weakref import WeakSet

from xopen import xopen

from calibrator.core import cleanup
from calibrator.errors import OutputError
from calibrator.io.source import reason

_TEMPORARY_PREFIX = "calibrator-"

# The compressed bytes depend on how the data is cut into writes, so it is always cut in the same way.
_BLOCK_BYTES = 1 << 18

Item = TypeVar("Item")


class Quota:
    """Lets only so many objects at a time hold something scarce, such as a file descriptor.

    An object that is refused works in a slower way that needs none. One that is garbage gives up its claim.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._holders: WeakSet[object] = WeakSet()

    def claim(self, holder: object) -> bool:
        """Whether ``holder`` may have one. Threads that claim at the same moment may each get the last."""
        if len(self._holders) >= self.size:
            return False
        self._holders.add(holder)
        return True

    def release(self, holder: object) -> None:
        self._holders.discard(holder)


# A run of 1,000 samples has thousands of files under way, and a process may be allowed only 256.
_DESCRIPTORS = Quota(32)


@contextmanager
def reporting(name: object) -> Iterator[None]:
    """Turn a failure to write into an `OutputError`. A closed pipe is no failure, and passes."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(name, f"cannot be written: {reason(error)}") from error


class CheckedStream(io.BufferedIOBase):
    """A file that takes all the bytes of a write or fails, with an error that carries ``name``.

    ``revisits`` says that the file can seek and be read back. The stream closes a file that it ``owns``.
    """

    def __init__(self, name: str, file: Any, *, revisits: bool = False, owns: bool = True) -> None:
        self.name = name
        self._file = file
        self._revisits = revisits
        self._owns = owns
        self._on_close = ExitStack()

    def call_on_close(self, callback: Callable[[], object]) -> None:
        self._on_close.callback(callback)

    def writable(self) -> bool:
        return True

    def readable(self) -> bool:
        return self._revisits

    def seekable(self) -> bool:
        return self._revisits

    def write(self, data: Any) -> int:
        with reporting(self.name):
            if isinstance(self._file, io.RawIOBase):
                _write_all(self._file, data)
            else:
                self._file.write(data)
        return memoryview(data).nbytes

    def read(self, size: int | None = -1) -> bytes:
        with reporting(self.name):
            return self._file.read(size)

    def readinto(self, buffer: Any) -> int:
        with reporting(self.name):
            return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        with reporting(self.name):
            return self._file.seek(offset, whence)

    def tell(self) -> int:
        with reporting(self.name):
            return self._file.tell()

    def truncate(self, size: int | None = None) -> int:
        with reporting(self.name):
            return self._file.truncate(size)

    def fileno(self) -> int:
        return self._file.fileno()

    def flush(self) -> None:
        if getattr(self._file, "closed", False):
            return
        with reporting(self.name):
            self._file.flush()

    def close(self) -> None:
        try:
            self._on_close.close()
            super().close()
        finally:
            if self._owns:
                _DESCRIPTORS.release(self._file)
                with reporting(self.name):
                    self._file.close()


def _write_all(file: io.RawIOBase, data: Any) -> None:
    """An unbuffered file, such as standard output under PYTHONUNBUFFERED, may take only part of a write.

    It does so when a disk fills up or a pipe is closed, and only the next write then raises the error.
    """
    rest = memoryview(memoryview(data).tobytes())
    while rest:
        count = file.write(rest)
        if count is None:
            # The file does not block and is full for now.
            select.select([], [file], [])
        elif count == 0:
            raise OSError(errno.EIO, "it takes no more bytes")
        else:
            rest = rest[count:]


class _ReopeningFile(io.BufferedIOBase):
    """A regular file that is open only during each operation."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = 0

    @contextmanager
    def _opened(self) -> Iterator[io.BufferedRandom]:
        with self._path.open("r+b") as file:
            file.seek(self._position)
            yield file
            self._position = file.tell()

    def write(self, data: Any) -> int:
        with self._opened() as file:
            return file.write(data)

    def read(self, size: int | None = -1) -> bytes:
        with self._opened() as file:
            return file.read(size)

    def truncate(self, size: int | None = None) -> int:
        with self._opened() as file:
            return file.truncate(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_CUR:
            offset += self._position
        elif whence == os.SEEK_END:
            offset += self._path.stat().st_size
        self._position = offset
        return offset


class _ReopeningTemporaryFile(_ReopeningFile):
    """It needs a name to be found again by, so closing it, or a signal that stops the command, removes it."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._remove = path.unlink
        cleanup.register(self._remove)

    def close(self) -> None:
        if not self.closed:
            with suppress(OSError):
                self._remove()
            cleanup.unregister(self._remove)
        super().close()


def new_file(path: Path, name: str) -> CheckedStream:
    """Create a file that can be written and read back. Its failures call it ``name``."""
    with reporting(name):
        file: io.BufferedIOBase = path.open("x+b")
        if not _DESCRIPTORS.claim(file):
            file.close()
            file = _ReopeningFile(path)
    return CheckedStream(name, file, revisits=True)


def temporary_file() -> BinaryIO:
    """A file that can be written and read back, and is gone once closed. Its failures name its folder.

    The first few have no name, so that they vanish even if the process is killed. Only they have a `fileno`.
    """
    with reporting("a temporary file"):
        # Without a free descriptor, Python would report that no temporary folder is usable.
        os.close(os.open(os.devnull, os.O_RDONLY))
    with reporting("the temporary folder (TMPDIR)"):
        place = f"the temporary folder {tempfile.gettempdir()} (TMPDIR)"
    with reporting(place):
        file: Any = tempfile.TemporaryFile(prefix=_TEMPORARY_PREFIX)  # noqa: SIM115
        if not _DESCRIPTORS.claim(file):
            file.close()
            descriptor, path = tempfile.mkstemp(prefix=_TEMPORARY_PREFIX)
            os.close(descriptor)
            file = _ReopeningTemporaryFile(Path(path))
    return cast(BinaryIO, CheckedStream(place, file, revisits=True))


def discard(temporary: BinaryIO) -> None:
    """Close a temporary file. Whatever mattered in it has been read back, or has failed already."""
    with suppress(OutputError):
        temporary.close()


# A compressor takes about half a megabyte, which is too much to have for each of thousands of files.
_COMPRESSORS = Quota(32)


class GzipStream:
    """Compresses into ``target``, with no name or time stamp, so that the same reads give the same bytes.

    Of many streams, the later ones keep their data on disk until the end.
    """

    def __init__(self, target: BinaryIO) -> None:
        self._target = target
        self._sink: _Compressor | BinaryIO
        if _COMPRESSORS.claim(self):
            self._sink = _Compressor(target)
        else:
            self._sink = temporary_file()

    def write(self, data: Any) -> None:
        self._sink.write(data)

    def finish(self) -> None:
        if isinstance(self._sink, _Compressor):
            self._sink.finish()
            return
        compressor = _Compressor(self._target)
        self._sink.seek(0)
        while block := self._sink.read(_BLOCK_BYTES):
            compressor.write(block)
        compressor.finish()

    def release(self) -> None:
        """Give up what the stream holds, whether or not it was finished."""
        _COMPRESSORS.release(self)
        if not isinstance(self._sink, _Compressor):
            discard(self._sink)


class _Compressor:
    """It packs into memory, so that one which is left unfinished writes nothing when it is collected."""

    def __init__(self, target: BinaryIO) -> None:
        self._target = target
        self._waiting = bytearray()
        self._packed = io.BytesIO()
        self._gzip = xopen(self._packed, "wb", format="gz", threads=0)

    def write(self, data: Any) -> None:
        self._waiting.extend(data)
        while len(self._waiting) >= _BLOCK_BYTES:
            self._gzip.write(self._waiting[:_BLOCK_BYTES])
            del self._waiting[:_BLOCK_BYTES]
        self._drain()

    def finish(self) -> None:
        self._gzip.write(self._waiting)
        self._gzip.close()
        self._drain()

    def _drain(self) -> None:
        self._target.write(self._packed.getvalue())
        self._packed.seek(0)
        self._packed.truncate()


class Spool(Generic[Item]):
    """A list that waits in a temporary file. One that starts ``in_memory`` moves there with `spill`."""

    def __init__(self, *, in_memory: bool = False) -> None:
        self._held: list[Item] = []
        self._file: BinaryIO | None = None if in_memory else temporary_file()
        self._count = 0

    def add(self, item: Item) -> None:
        self._held.append(item)
        self._count += 1
        if self._file is not None:
            self.spill()

    def spill(self) -> None:
        if self._file is None:
            self._file = temporary_file()
        while self._held:
            # Given a file, pickle passes large arrays to it and back without copying them.
            pickle.dump(self._held.pop(0), self._file, pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[Item]:
        if self._file is None:
            yield from self._held
            return
        self._file.seek(0)
        for _ in range(self._count):
            yield pickle.load(self._file)

    def with_progress(self) -> Iterator[tuple[Item, float]]:
        """Each item, with the share of them that is then done."""
        return ((item, number / self._count) for number, item in enumerate(self, 1))

    def close(self) -> None:
        if self._file is not None:
            discard(self._file)
