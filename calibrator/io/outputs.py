"""Output files that appear whole or not at all, never in place of an input, and never beside stale ones."""

from __future__ import annotations

import fcntl
import io
import os
import re
import stat
import sys
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self, cast

from calibrator.core import cleanup
from calibrator.errors import OutputError
from calibrator.io.leftovers import earlier_results, indexes_of
from calibrator.io.streams import CheckedStream, new_file, reporting

# These names stand for a descriptor that is open already, so the file behind them must not be replaced.
_DESCRIPTOR = re.compile(r"/dev/(stdout|stderr|fd/\d+)|/proc/self/fd/\d+")
# A temporary name repeats only the start of the final one, which may be as long as a name can be.
_NAME_START = 40


class _Rename(NamedTuple):
    temporary: Path
    name: str  # The final name as the user gave it, for messages.


class Outputs:
    """The files of one command. All take their names at a clean exit; after an exception none does.

    ``inputs`` are the command's paths and streams, which are never overwritten or removed.
    """

    def __init__(self, inputs: Iterable[object] = ()) -> None:
        statuses = map(_status_of_input, inputs)
        self._inputs = {_identity(status) for status in statuses if status}
        self._streams: list[CheckedStream] = []
        self._renames: dict[Path, _Rename] = {}  # The key is the final path.
        self._new_folders: list[Path] = []
        self._locks: dict[Path, int] = {}  # An open descriptor of each folder that was claimed.
        self.earlier: list[Path] = []  # The results that those folders held.
        self._stale: list[Path] = []
        self._is_complete = False

    def claim(self, folder: str | os.PathLike[str]) -> None:
        """Have a folder hold this run alone. Others are refused now, and earlier results go at the end."""
        path = Path(os.path.realpath(folder))
        if path in self._locks:
            return
        with reporting(os.fspath(folder)):
            self._make_folders(path)
            self._locks[path] = os.open(path, os.O_RDONLY)
        # The lock ends with the process, however that ends. Some network file systems have no such locks.
        with suppress(OSError):
            try:
                fcntl.flock(self._locks[path], fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._new_folders.clear()
                raise OutputError(
                    folder, "another run is writing into it; give each its own folder"
                ) from None
        self.earlier += earlier_results(path)

    def refuse_to_remove(self, folder: str | os.PathLike[str], but: Collection[str]) -> None:
        """For a job that only reports: a claimed folder must hold no earlier result ``but`` those names."""
        lost = [path.name for path in self.earlier if path.name not in but and os.path.lexists(path)]
        if lost:
            raise OutputError(
                folder, f"it holds the results of another job, such as {lost[0]}; choose another"
            )

    def add(self, path: str | os.PathLike[str]) -> BinaryIO:
        """Check that ``path`` can be written, and give its stream. ``-`` is standard output."""
        name = os.fspath(path)
        with reporting(name):
            stream = self._standard_output() if name == "-" else self._file(name)
        self._streams.append(stream)
        return cast(BinaryIO, stream)

    def companion_of(self, path: str | os.PathLike[str]) -> Callable[[str], BinaryIO] | None:
        """What adds a file beside an output, given a suffix such as ``.bai``. A pipe or device has none."""
        name = os.fspath(path)
        if not any(rename.name == name for rename in self._renames.values()):
            return None
        return lambda suffix: self.add(name + suffix)

    def _standard_output(self) -> CheckedStream:
        name = "standard output"
        if sys.stdout is None:
            raise OutputError(name, "it is closed")
        with suppress(io.UnsupportedOperation):
            self._refuse_input(name, os.fstat(sys.stdout.fileno()))
        return CheckedStream(name, sys.stdout.buffer, owns=False)

    def _file(self, name: str) -> CheckedStream:
        # A link stays a link, and its target is replaced.
        final = Path(os.path.realpath(name))
        if name.endswith(os.sep) or final.is_dir():
            raise OutputError(name, "it is a folder, but a file name is needed")
        status = _status(Path(name)) or _status(final)
        if status:
            self._refuse_input(name, status)
            if not stat.S_ISREG(status.st_mode) or _DESCRIPTOR.fullmatch(name):
                return CheckedStream(name, Path(name).open("ab"))
            if not os.access(final, os.W_OK):
                raise OutputError(name, "cannot be written: it is read-only")
        if final in self._renames:
            raise OutputError(name, "two outputs have this name")
        self._make_folders(final.parent)
        random_part = os.urandom(6).hex()
        temporary = final.with_name(f".{final.name[:_NAME_START]}.{random_part}.tmp")
        self._renames[final] = _Rename(temporary, name)
        return new_file(temporary, name)

    def _make_folders(self, innermost: Path) -> None:
        for folder in [*reversed(innermost.parents), innermost]:
            if not folder.exists():
                self._new_folders.append(folder)
                folder.mkdir(exist_ok=True)

    def _refuse_input(self, name: str, status: os.stat_result) -> None:
        if stat.S_ISREG(status.st_mode) and _identity(status) in self._inputs:
            raise OutputError(name, "it is also an input, and would be overwritten")

    def __enter__(self) -> Self:
        cleanup.register(self._tidy)
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        try:
            if kind is None:
                self._commit()
        finally:
            for stream in self._streams:
                with suppress(OSError, OutputError):
                    stream.close()
            self._tidy()
            for descriptor in self._locks.values():
                os.close(descriptor)
            cleanup.unregister(self._tidy)

    def _commit(self) -> None:
        for stream in self._streams:
            stream.close()
        self._stale = self._stale_files()
        self._is_complete = True
        try:
            for final, rename in self._renames.items():
                with reporting(rename.name):
                    rename.temporary.replace(final)
        except OutputError:
            self._is_complete = False
            raise

    def _stale_files(self) -> list[Path]:
        """Earlier results that are not written again, and the indexes of all that is removed or replaced."""
        removed = [path for path in self.earlier if not self._is_input(path)]
        outdated = [*removed, *self._renames, *(Path(rename.name) for rename in self._renames.values())]
        indexes = [index for path in outdated for index in indexes_of(path)]
        found = [path for path in [*indexes, *removed] if os.path.lexists(path) and not self._is_input(path)]
        return [path for path in found if Path(os.path.realpath(path)) not in self._renames]

    def _is_input(self, path: Path) -> bool:
        status = _status_of_input(path.absolute())
        return status is not None and _identity(status) in self._inputs

    def _tidy(self) -> None:
        """Leave no temporary name. An interrupted renaming is finished, so old and new files never mix."""
        for final, rename in list(self._renames.items()):
            with suppress(OSError):
                if self._is_complete:
                    rename.temporary.replace(final)
                else:
                    rename.temporary.unlink()
        for path in self._stale if self._is_complete else ():
            with suppress(OSError):
                path.unlink()
        for folder in reversed(self._new_folders):
            # This fails for a folder that has files in it, which is as it should be.
            with suppress(OSError):
                folder.rmdir()


def _identity(status: os.stat_result) -> tuple[int, int]:
    """What all the names and links of one file share."""
    return status.st_dev, status.st_ino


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
        stream = source if hasattr(source, "fileno") else sys.stdin
        return os.fstat(stream.fileno())
    return None
