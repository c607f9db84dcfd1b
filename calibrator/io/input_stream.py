"""The bytes of an input, before or after decompression, with a look at the first of them."""

from __future__ import annotations

import io
from typing import Any

from calibrator.core.limits import check_expansion
from calibrator.errors import CalibratorError, InputError
from calibrator.io.messenger import reason

HEAD_BYTES = 1 << 17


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
            check_expansion(self._name, self.consumed, self._stored_bytes())
        return count

    def _stored_bytes(self) -> int:
        """How much of the file itself has been read, below all layers of compression."""
        if self._compressed:
            return self._compressed._stored_bytes()
        return self.consumed


def _read_into(stream: Any, buffer: memoryview) -> int:
    if hasattr(stream, "readinto"):
        return stream.readinto(buffer) or 0
    data = stream.read(len(buffer))
    buffer[: len(data)] = data
    return len(data)
