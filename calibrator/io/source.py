"""One input, whether file, pipe or stream, compressed or not, as the format modules see it."""

from __future__ import annotations

import io
import os
import shutil
import stat
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal, Self, TypeAlias, cast

from calibrator.core.cleanup import temporary_folder
from calibrator.core.limits import check_expansion
from calibrator.errors import CalibratorError, InputError, OutputError, UsageError
from calibrator.io.messenger import Messenger, OnWarning, reason

Openable: TypeAlias = "str | os.PathLike[str] | BinaryIO"

BAM_MAGIC = b"BAM\x01"
_HEAD_BYTES = 1 << 17
_MAX_LAYERS = 2  # browsers sometimes compress a compressed download again
_COMPRESSIONS: dict[bytes, Literal["gz", "bz2", "xz", "zst"]] = {
    b"\x1f\x8b\x08": "gz",
    b"BZh": "bz2",
    b"\xfd7zXZ\x00": "xz",
    b"\x28\xb5\x2f\xfd": "zst",
}


class _Layer(io.RawIOBase):
    """A stream whose first bytes can be looked at, and whose failures are all `InputError`."""

    def __init__(self, name: str, inner: Any, packed: _Layer | None = None) -> None:
        self._name, self._inner, self._packed = name, inner, packed
        self.consumed = 0
        self._unread = b""

    def readable(self) -> bool:
        return True

    def look_ahead(self) -> bytes:
        head, size = memoryview(bytearray(_HEAD_BYTES)), 0
        while size < len(head) and (count := self._fetch(head[size:])):
            size += count
        self._unread = bytes(head[:size])
        return self._unread

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            return self._fetch(memoryview(buffer))
        part, self._unread = self._unread[: len(buffer)], self._unread[len(buffer) :]
        buffer[: len(part)] = part
        return len(part)

    def _fetch(self, buffer: memoryview) -> int:
        try:
            if hasattr(self._inner, "readinto"):
                count = self._inner.readinto(buffer) or 0
            else:
                data = self._inner.read(len(buffer))
                buffer[: (count := len(data))] = data
        except CalibratorError:
            raise
        except EOFError:
            raise InputError(self._name, "truncated: the compressed data ends early") from None
        except Exception as error:  # each decompressor has exceptions of its own
            problem = "the compressed data is damaged" if self._packed else "cannot be read"
            raise InputError(self._name, f"{problem}: {reason(error)}") from error
        self.consumed += count
        if self._packed:
            check_expansion(self._name, self.consumed, self.outermost().consumed)
        return count

    def outermost(self) -> _Layer:
        return self._packed.outermost() if self._packed else self


@dataclass(frozen=True)
class _Copy:
    """A temporary copy that goes by the name of its original."""

    path: Path
    name: str

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return self.name


class Source(Messenger):
    """An open input with the user's options for it. Closing it closes only what it opened."""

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
        self.flow_order = flow_order
        self.key = key
        self.reference = reference
        self.dataset = dataset
        self.original_path: Path | None = None  # the user's own regular file, beside which others may lie
        self.size: int | None = None  # of what `path` gives, where that is known without reading it
        self.head = b""  # the first bytes of `stream`, which has not moved past them
        self._progress: float | None = None
        self._path: Path | None = None
        with ExitStack() as self._resources:
            self._raw = _Layer(self.name, self._open(source))
            self._stored_size = self.size
            self.stream = cast(BinaryIO, io.BufferedReader(self._decompress(), 1 << 16))
            self._resources = self._resources.pop_all()

    def _open(self, source: Openable) -> BinaryIO:
        stream = self._resources.enter_context(_opened(source))
        if _is_regular_file(source):
            self._path = Path(cast(str, source))
            self.size = os.fstat(stream.fileno()).st_size
            self.original_path = None if isinstance(source, _Copy) else self._path
        return stream

    def _decompress(self) -> _Layer:
        layer = self._raw
        for _ in range(_MAX_LAYERS + 1):
            self._content, self.head = layer, layer.look_ahead()
            kind = next((kind for magic, kind in _COMPRESSIONS.items() if self.head.startswith(magic)), None)
            if kind is None:
                return layer
            from xopen import xopen

            unpacked = xopen(cast(BinaryIO, layer), "rb", format=kind, threads=0)
            layer = _Layer(self.name, self._resources.enter_context(unpacked), packed=layer)
            if kind == "gz" and (inflated := _inflate(self.head)).startswith(BAM_MAGIC):
                self.head = inflated  # BAM's compression is part of its format, so `path` keeps it
                return layer
            self._path = self.size = None
        raise InputError(self.name, "it is compressed several times over: decompress it first")

    def path(self) -> Path:
        """The content as a regular file, spooled to disk if need be. Use this or `stream`, not both."""
        if self._path is None:
            self._path = self._resources.enter_context(_spooled(self._content))
            self.size = self._path.stat().st_size
            self._stored_size = None
        return self._path

    @property
    def progress(self) -> float | None:
        """The share that has been read. A format that does not read `stream` sets it."""
        if self._progress is None and self._stored_size:
            return min(self._raw.consumed / self._stored_size, 1.0)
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


@contextmanager
def rereadable(source: Openable) -> Iterator[str | os.PathLike[str]]:
    """Something that `open` takes any number of times: a regular file itself, or else a temporary copy."""
    if _is_regular_file(source):
        yield cast(str, source)
        return
    name = _name_of(source)
    with _opened(source) as stream, _spooled(_Layer(name, stream)) as path:
        yield _Copy(path, name)


def _name_of(source: Openable) -> str:
    if isinstance(source, _Copy):
        return source.name
    if isinstance(source, str | os.PathLike):
        return "standard input" if os.fspath(source) == "-" else os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) and name else "stream"


def _is_regular_file(source: Openable) -> bool:
    try:
        named = isinstance(source, str | os.PathLike) and os.fspath(source) != "-"
        return named and stat.S_ISREG(Path(cast(str, source)).stat().st_mode)
    except (OSError, ValueError):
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
        try:
            stream = Path(source).open("rb", buffering=0)  # noqa: SIM115
        except (OSError, ValueError) as error:
            raise InputError(_name_of(source), reason(error)) from None
        with stream:
            yield stream


@contextmanager
def _spooled(layer: _Layer) -> Iterator[Path]:
    with ExitStack() as resources:
        try:
            folder = resources.enter_context(temporary_folder())
            with (path := Path(folder, "input")).open("wb") as copy:
                shutil.copyfileobj(layer, copy, 1 << 20)
        except OSError as error:
            cause = f"cannot hold a copy of the input: {reason(error)} (TMPDIR chooses another folder)"
            raise OutputError(tempfile.tempdir or "the temporary folder", cause) from None
        yield path


def _inflate(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(wbits=31).decompress(head, _HEAD_BYTES)
    except zlib.error:
        return b""
