"""What all writers share: counting, compression, and spooling for streams that cannot seek."""

from __future__ import annotations

import io
import os
import re
import shutil
from abc import ABC, abstractmethod
from collections import Counter
from contextlib import suppress
from typing import Any, BinaryIO, ClassVar, Self, cast

from calibrator.core.limits import MAX_FLOWS
from calibrator.core.reads import Reads
from calibrator.errors import OutputError, UsageError
from calibrator.io.formats import load, output_format
from calibrator.io.messenger import Messenger, OnWarning
from calibrator.io.outputs import reporting, temporary_file
from calibrator.notices import writing

EMPTY_INSERT = "empty insert"
_BREAKS_LINE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_BREAKS_COLUMN = re.compile(rf"{_BREAKS_LINE.pattern}|\s")


class Writer(ABC):
    """Writes batches to a binary stream, which it never closes.

    A format implements `_write`, and as needed `_start` and `_finish`, all of which write to ``stream``.
    """

    seeks: ClassVar[bool] = False  # ``stream`` must start at 0 and be able to seek and read
    header_last: ClassVar[bool] = False  # `_header` is asked at the end, and put before all the rest
    one_flow_order: ClassVar[bool] = True
    holds_phased: ClassVar[bool] = True  # false where programs take the format's signals for corrected ones

    def __init__(
        self,
        stream: BinaryIO,
        *,
        name: str = "output",
        compress: bool = False,
        aligned: bool = False,
        reference: str | os.PathLike[str] | None = None,
        on_warning: OnWarning | None = None,
    ) -> None:
        self.name = name
        self.aligned = aligned
        self.reference = reference
        self.written = 0
        self.left_out: Counter[str] = Counter()
        self.flow_order = self.key = ""  # those of the first batch
        self.warn = Messenger(name, on_warning).warn
        self._closed = False
        self._compressor = _Compressor(stream) if compress else None
        self._target = cast(BinaryIO, self._compressor or stream)
        self.stream = self._target
        if self.header_last or (self.seeks and (compress or not _can_revisit(stream))):
            self.stream = temporary_file()

    def write(self, reads: Reads) -> None:
        """Add a batch, with the calls and signals that it holds."""
        if self._closed:
            raise OutputError(self.name, "the writer is closed")
        with reporting(self.name):
            if not self.flow_order:
                if self.one_flow_order and reads.flows > MAX_FLOWS:
                    raise OutputError(self.name, f"the run has more than the limit of {MAX_FLOWS:,} flows")
                self.flow_order, self.key = reads.flow_order, reads.key
                self._start(reads)
            if self.one_flow_order and reads.flow_order != self.flow_order:
                raise OutputError(self.name, "it cannot hold runs that differ in flow order or length")
            if reads.phased and not self.holds_phased:
                self.warn(writing.SIGNALS_HOLD_PHASING)
            if len(reads):
                left_out = self.left_out.total()
                self._write(reads)
                self.written += len(reads) - (self.left_out.total() - left_out)

    def close(self) -> None:
        """Finish the file. Without this it is incomplete."""
        if self._closed:
            return
        try:
            with reporting(self.name):
                if self.one_flow_order and not self.flow_order:
                    raise OutputError(self.name, "there are no reads to write")
                self._finish()
                if self.stream is not self._target:
                    self._target.write(self._header())
                    self.stream.seek(0)
                    shutil.copyfileobj(self.stream, self._target, 1 << 20)
                if self._compressor:
                    self._compressor.finish()
                self._target.flush()
        finally:
            self._release()

    def leave_out(self, why: str, count: int) -> None:
        """Count reads of the current batch that are not written."""
        if count:
            self.left_out[why] += int(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        if kind is None:
            self.close()
        else:
            self._release()

    def _start(self, reads: Reads) -> None:  # noqa: B027
        """Called with the first batch, before `_write`."""

    @abstractmethod
    def _write(self, reads: Reads) -> None:
        """Write a batch that is not empty. Reads count as written unless passed to `leave_out`."""

    def _finish(self) -> None:  # noqa: B027
        """Called once, after the last batch."""

    def _header(self) -> bytes:
        return b""

    def _release(self) -> None:
        self._closed = True
        if self.stream is not self._target:
            with suppress(OutputError):  # whatever matters has been read back, or has failed already
                self.stream.close()


def create_writer(
    stream: BinaryIO,
    format: str,
    *,
    name: str,
    compress: bool = False,
    aligned: bool = False,
    reference: str | os.PathLike[str] | None = None,
    on_warning: OnWarning | None = None,
) -> Writer:
    """A writer of ``format``, a key of `EXTENSIONS`. Its messages call the stream ``name``.

    ``aligned`` and ``reference`` concern only the formats that can hold alignments.
    """
    facts = output_format(format)
    if compress and facts.is_compressed:
        raise UsageError(f"{name}: {format.upper()} is compressed already, so leave out .gz")
    writer_class = load(facts.writer)
    return writer_class(
        stream,
        name=str(name),
        compress=compress,
        aligned=aligned,
        reference=reference,
        on_warning=on_warning,
    )


def printable_names(names: list[str], *, one_word: bool = False) -> list[bytes]:
    """Names for a text file: what would break a line, or with ``one_word`` a column, becomes ``_``."""
    unsafe = _BREAKS_COLUMN if one_word else _BREAKS_LINE
    if unsafe.search("".join(names)):
        names = [unsafe.sub("_", name) for name in names]
    return [name.encode() or b"_" for name in names]


def _can_revisit(stream: BinaryIO) -> bool:
    appends = "a" in str(getattr(stream, "mode", ""))
    return stream.seekable() and stream.readable() and not appends and stream.tell() == 0


class _Compressor:
    """gzip with no name or time stamp. It packs into memory, so one left unfinished writes nothing later."""

    def __init__(self, target: BinaryIO) -> None:
        from xopen import xopen

        self._target, self._packed = target, io.BytesIO()
        self._gzip = xopen(self._packed, "wb", format="gz", threads=0)

    def write(self, data: Any) -> None:
        self._gzip.write(data)
        self._drain()

    def finish(self) -> None:
        self._gzip.close()
        self._drain()

    def flush(self) -> None:
        self._target.flush()

    def _drain(self) -> None:
        self._target.write(self._packed.getvalue())
        self._packed.seek(0)
        self._packed.truncate()
