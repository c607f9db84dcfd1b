"""Output files that appear whole or not at all, and never in place of an input."""

from __future__ import annotations

import io
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Self, cast

from calibrator.core import cleanup
from calibrator.errors import OutputError
from calibrator.io.source import reason

_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/self/fd/\d+")


@contextmanager
def reporting(name: object) -> Iterator[None]:
    """Turn a failure to write into an `OutputError`. A closed pipe is no failure, and passes."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(name, f"cannot be written: {reason(error)}") from error


class _Stream(io.BufferedIOBase):
    """A file whose failures carry its final name."""

    def __init__(self, name: str, file: Any, *, temporary: bool = False, owned: bool = True) -> None:
        self.name, self._file, self._temporary, self._owned = name, file, temporary, owned

    def _call(self, method: str, *arguments: Any) -> Any:
        with reporting(self.name):
            return getattr(self._file, method)(*arguments)

    def writable(self) -> bool:
        return True

    def readable(self) -> bool:
        return self._temporary

    def seekable(self) -> bool:
        return self._temporary

    def write(self, data: Any) -> int:
        return self._call("write", data)

    def read(self, size: int | None = -1) -> bytes:
        return self._call("read", size)

    def readinto(self, buffer: Any) -> int:
        return self._call("readinto", buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._call("seek", offset, whence)

    def tell(self) -> int:
        return self._call("tell")

    def truncate(self, size: int | None = None) -> int:
        return self._call("truncate", size)

    def fileno(self) -> int:
        return self._file.fileno()

    def flush(self) -> None:
        self._call("flush")

    def close(self) -> None:
        try:
            super().close()
        finally:
            if self._owned:
                self._call("close")


def temporary_file() -> BinaryIO:
    """A file with no name, which vanishes even if the process is killed. Its failures name its folder."""
    with reporting("the temporary folder (TMPDIR)"):
        place = f"the temporary folder {tempfile.gettempdir()} (TMPDIR)"
    with reporting(place):
        file = tempfile.TemporaryFile(prefix="calibrator-")  # noqa: SIM115
    return cast(BinaryIO, _Stream(place, file, temporary=True))


class Outputs:
    """The files of one command. All take their names at a clean exit; after an exception none does."""

    def __init__(self, inputs: Iterable[object] = ()) -> None:
        self._inputs = [status for source in inputs if (status := _status_of_input(source))]
        self._streams: list[_Stream] = []
        self._renames: dict[Path, tuple[Path, str]] = {}  # final path: temporary path, the user's name
        self._new_folders: list[Path] = []
        self._complete = False

    def add(self, path: str | os.PathLike[str]) -> BinaryIO:
        """Check that ``path`` can be written, and open it. ``-`` is standard output."""
        name = os.fspath(path)
        with reporting(name):
            stream = self._standard_output() if name == "-" else self._file(name)
        self._streams.append(stream)
        return cast(BinaryIO, stream)

    def _standard_output(self) -> _Stream:
        name = "standard output"
        if sys.stdout is None:
            raise OutputError(name, "it is closed")
        with suppress(io.UnsupportedOperation):
            self._refuse_input(name, os.fstat(sys.stdout.fileno()))
        return _Stream(name, sys.stdout.buffer, owned=False)

    def _file(self, name: str) -> _Stream:
        final = Path(os.path.realpath(name))  # a link stays a link, and its target is replaced
        if name.endswith(os.sep) or final.is_dir():
            raise OutputError(name, "it is a folder, but a file name is needed")
        if status := _status(Path(name)) or _status(final):
            self._refuse_input(name, status)
            if not stat.S_ISREG(status.st_mode) or _DESCRIPTOR.fullmatch(name):
                return _Stream(name, Path(name).open("ab"))
            if not os.access(final, os.W_OK):
                raise OutputError(name, "cannot be written: it is read-only")
        if final in self._renames:
            raise OutputError(name, "two outputs have this name")
        for folder in reversed(final.parents):
            if not folder.exists():
                self._new_folders.append(folder)
                folder.mkdir(exist_ok=True)
        temporary = final.with_name(f".{final.name[:40]}.{os.urandom(6).hex()}.tmp")
        self._renames[final] = temporary, name
        return _Stream(name, temporary.open("x+b"), temporary=True)

    def _refuse_input(self, name: str, status: os.stat_result) -> None:
        if stat.S_ISREG(status.st_mode) and any(os.path.samestat(status, other) for other in self._inputs):
            raise OutputError(name, "it is also an input, and would be overwritten")

    def __enter__(self) -> Self:
        cleanup.register(self._settle)
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        try:
            if kind is None:
                self._commit()
        finally:
            for stream in self._streams:
                with suppress(OSError, OutputError):
                    stream.close()
            self._settle()
            cleanup.unregister(self._settle)

    def _commit(self) -> None:
        for stream in self._streams:
            stream.close()
        self._complete = True
        try:
            for final, (temporary, name) in self._renames.items():
                with reporting(name):
                    temporary.replace(final)
        except OutputError:
            self._complete = False
            raise

    def _settle(self) -> None:
        """Leave no temporary name. An interrupted renaming is finished, so old and new files never mix."""
        for final, (temporary, _) in list(self._renames.items()):
            with suppress(OSError):
                if self._complete:
                    temporary.replace(final)
                else:
                    temporary.unlink()
        for folder in reversed(self._new_folders):
            with suppress(OSError):
                folder.rmdir()  # only if it is empty


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _status_of_input(source: Any) -> os.stat_result | None:
    """None where the input is no file. If it is missing, its reader will say so."""
    with suppress(OSError, ValueError, AttributeError):
        if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
            return Path(source).stat()
        return os.fstat((source if hasattr(source, "fileno") else sys.stdin).fileno())
    return None
