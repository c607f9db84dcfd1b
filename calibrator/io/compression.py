"""gzip for outputs, with no name or time stamp, so that the same reads give the same bytes."""

from __future__ import annotations

import io
from typing import Any, BinaryIO

from calibrator.io.quota import Quota
from calibrator.io.streams import discard, temporary_file

# A compressor takes about half a megabyte, which is too much to have for each of thousands of files.
_COMPRESSORS = Quota(32)
# The compressed bytes depend on how the data is cut into writes, so it is always cut in the same way.
_BLOCK_BYTES = 1 << 18


class GzipStream:
    """Compresses into ``target``. Of many, the later ones keep their data on disk until the end."""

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
        from xopen import xopen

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
