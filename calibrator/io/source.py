"""One input, whether file, pipe or stream, compressed or not, as the readers of the formats see it."""

from __future__ import annotations

import errno
import io
import logging
import os
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeAlias, cast

from xopen import xopen

from calibrator.core.cleanup import temporary_folder
from calibrator.core.limits import check_expansion
from calibrator.errors import CalibratorError, InputError, OutputError, UsageError
from calibrator.io.formats import FORMATS
from calibrator.notices import Notice, NoticeKind, issue

OnWarning: TypeAlias = Callable[[Notice], object]

HEAD_BYTES = 1 << 17

logger = logging.getLogger(__name__)

Openable: TypeAlias = "str | os.PathLike[str] | BinaryIO"

_BUFFER_BYTES = 1 << 16
_COPY_BYTES = 1 << 20


class Messenger:
    """Speaks to the user about one file. Without ``on_warning``, notices become Python warnings."""

    def __init__(self, name: str, on_warning: OnWarning | None = None) -> None:
        self.name = name
        self._on_warning = on_warning or issue
        self._given: set[Notice] = set()

    def warn(self, kind: NoticeKind, /, **facts: Any) -> None:
        """Tell the user of something repaired or assumed. Each notice is given once, not for each batch."""
        notice = kind(self.name, **facts)
        if notice not in self._given:
            self._given.add(notice)
            self._on_warning(notice)

    def error(self, cause: str, read: int | None = None, offset: int | None = None) -> InputError:
        """The error for an input that cannot be used. ``read`` counts from 1, and ``offset`` is in bytes."""
        return InputError(self.name, cause, read, offset)

    def line_error(self, line: int, cause: str) -> InputError:
        """The error for a line of text, which counts from 1."""
        return self.error(f"line {line}: {cause}")


def reason(error: BaseException) -> str:
    """What went wrong, as the end of a one-line message."""
    if getattr(error, "errno", None) == errno.EMFILE:
        return "too many files are open; ulimit -n raises the limit"
    message = getattr(error, "strerror", None) or error
    text = " ".join(str(message).split())
    if not text:
        text = type(error).__name__
    return text[0].lower() + text[1:]


class InputStream(io.RawIOBase):
    """A stream whose first bytes can be looked at, even in a pipe, and whose failures are all `InputError`.

    If ``inner`` is a decompressor, ``compressed`` is the stream that it reads.
    """

    def __init__(self, name: str, inner: Any, compressed: InputStream | None = None) -> None:
        self._name = name
        self._inner = inner
        self._compressed = compressed
        self._unread = b""
        self.consumed = 0  # The number of bytes taken from ``inner``.

    def readable(self) -> bool:
        return True

    def look_ahead(self) -> bytes:
        """The first bytes, which reading will then give again."""
        head = memoryview(bytearray(HEAD_BYTES))
        size = 0
        while size < HEAD_BYTES:
            count = self._fetch(head[size:])
            if count == 0:
                break
            size += count
        self._unread = bytes(head[:size])
        return self._unread

    def peek(self, size: int) -> bytes:
        """After `look_ahead`, this lets xopen tell the compression."""
        return self._unread[:size]

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            return self._fetch(memoryview(buffer))
        count = min(len(buffer), len(self._unread))
        buffer[:count] = self._unread[:count]
        self._unread = self._unread[count:]
        return count

    def _fetch(self, buffer: memoryview) -> int:
        try:
            count = _read_into(self._inner, buffer)
        except CalibratorError:
            raise
        except EOFError:
            raise InputError(self._name, "truncated: the compressed data ends early") from None
        except Exception as error:
            # Each decompressor has exceptions of its own.
            problem = "the compressed data is damaged" if self._compressed else "cannot be read"
            raise InputError(self._name, f"{problem}: {reason(error)}") from error
        self.consumed += count
        if self._compressed:
            check_expansion(self._name, self.consumed, self._compressed.consumed)
        return count


def _read_into(stream: Any, buffer: memoryview) -> int:
    if hasattr(stream, "readinto"):
        return stream.readinto(buffer) or 0
    data = stream.read(len(buffer))
    buffer[: len(data)] = data
    return len(data)


class Source(Messenger):
    """An open input with the user's options for it. Closing it closes only what it opened.

    Attributes
    ----------
    stream : BinaryIO
        The content, decompressed.
    head : bytes
        The first bytes of ``stream``, which has not moved past them.
    size : int or None
        The size of the file that `path` gives, where that is known without reading it.
    original_path : Path or None
        The user's own regular file, beside which others may lie.
    run_is_phased : callable
        What the run's other inputs say of their signals, or None. A file too small to tell can ask it.
    expected_flow_order : str or None
        That of the saved calibration, for bare signals that state none.
    """

    def __init__(
        self,
        source: Openable,
        *,
        dataset: str | None = None,
        flow_order: str | None = None,
        key: str | None = None,
        reference: str | os.PathLike[str] | None = None,
        on_warning: OnWarning | None = None,
    ) -> None:
        super().__init__(_name_of(source), on_warning)
        self.dataset = dataset
        self.flow_order = flow_order
        self.key = key
        self.reference = reference
        self.run_is_phased: Callable[[], bool | None] = lambda: None
        self.expected_flow_order: str | None = None
        self.head = b""
        self.size: int | None = None
        self.original_path: Path | None = None
        self._path: Path | None = None
        self._progress: float | None = None
        self._resources = ExitStack()
        try:
            self._stored = InputStream(self.name, self._open(source))
            self._stored_size = self.size
            self._content = self._decompress()
        except BaseException:
            self.close()
            raise
        self.stream = cast(BinaryIO, io.BufferedReader(self._content, _BUFFER_BYTES))

    def _open(self, source: Openable) -> BinaryIO:
        stream = self._resources.enter_context(_opened(source))
        if _is_regular_file(source):
            self._path = Path(cast(str, source))
            self.size = os.fstat(stream.fileno()).st_size
            if not isinstance(source, _Copy):
                self.original_path = self._path
        return stream

    def _decompress(self) -> InputStream:
        """The content, whose first bytes are put in ``head``."""
        content = self._stored
        self.head = content.look_ahead()
        # BAM's compression is part of its format, so it stays on, and only ``head`` is inflated.
        if not _bam_head(self.head):
            decompressor = xopen(cast(BinaryIO, content), "rb", threads=0)
            if decompressor is not cast(BinaryIO, content):
                logger.debug("%s: its first bytes show compression", self.name)
                content = InputStream(self.name, self._resources.enter_context(decompressor), content)
                self.head = content.look_ahead()
                self._path = self.size = None
        self.head = _bam_head(self.head) or self.head
        return content

    def path(self) -> Path:
        """The content as a regular file, copied to disk if need be. Use this or `stream`, not both."""
        if self._path is None:
            self._path = self._resources.enter_context(_copied(self._content))
            self.size = self._path.stat().st_size
            self._stored_size = None
        return self._path

    @property
    def progress(self) -> float | None:
        """The share that has been read. A format that does not read `stream` sets it."""
        if self._progress is None and self._stored_size:
            return min(self._stored.consumed / self._stored_size, 1.0)
        return self._progress

    @progress.setter
    def progress(self, share: float | None) -> None:
        self._progress = share

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@dataclass(frozen=True)
class _Copy:
    """A temporary copy that goes by the name of its original."""

    path: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return self.name


@contextmanager
def rereadable(source: Openable) -> Iterator[str | os.PathLike[str]]:
    """Something that `open` takes any number of times: a regular file itself, or else a temporary copy."""
    if _is_regular_file(source):
        yield cast(str, source)
        return
    name = _name_of(source)
    logger.debug("%s: it is copied to disk, because it can be read only once", name)
    with _opened(source) as stream, _copied(InputStream(name, stream)) as path:
        yield _Copy(path, name)


def _name_of(source: Openable) -> str:
    if isinstance(source, _Copy):
        return source.name
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        return "standard input" if path == "-" else path
    name = getattr(source, "name", None)
    if name and isinstance(name, str):
        return name
    return "stream"


def _is_regular_file(source: Openable) -> bool:
    if not isinstance(source, str | os.PathLike) or os.fspath(source) == "-":
        return False
    try:
        return Path(source).is_file()
    except OSError:
        return False


@contextmanager
def _opened(source: Openable) -> Iterator[BinaryIO]:
    if not isinstance(source, str | os.PathLike):
        if isinstance(source, io.TextIOBase) or not hasattr(source, "read"):
            raise UsageError(f"expected a path or a binary stream, not {type(source).__name__}")
        yield source
    elif os.fspath(source) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError(_name_of(source), "nothing is piped in")
        yield sys.stdin.buffer
    else:
        with _open_file(source) as stream:
            yield stream


def _open_file(path: str | os.PathLike[str]) -> BinaryIO:
    try:
        return Path(path).open("rb", buffering=0)
    except (OSError, ValueError) as error:
        cause = reason(error)
        if _is_list_of_files(os.fspath(path)):
            cause = "several inputs are joined here: give each on its own, with only spaces between them"
        raise InputError(_name_of(path), cause) from None


def _is_list_of_files(name: str) -> bool:
    """Whether a name that is no file starts with one, followed by a comma as other programs take lists."""
    first, *others = re.split("[,;]", name)
    return bool(others) and _is_regular_file(first.strip())


@contextmanager
def _copied(stream: InputStream) -> Iterator[Path]:
    with ExitStack() as resources:
        try:
            path = resources.enter_context(temporary_folder()) / "input"
            with path.open("wb") as copy:
                shutil.copyfileobj(stream, copy, _COPY_BYTES)
        except OSError as error:
            cause = f"cannot hold a copy of the input: {reason(error)} (TMPDIR chooses another folder)"
            raise OutputError(tempfile.tempdir or "the temporary folder", cause) from None
        yield path


def _bam_head(head: bytes) -> bytes:
    """The start of the content of a BAM file, or nothing if it is no such file."""
    gzip_window = zlib.MAX_WBITS + 16
    try:
        inflated = zlib.decompressobj(gzip_window).decompress(head, HEAD_BYTES)
    except zlib.error:
        return b""
    return inflated if inflated.startswith(FORMATS["bam"].starts) else b""
