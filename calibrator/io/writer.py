"""What all writers share: counting, compression, and spooling for streams that cannot seek."""

from __future__ import annotations

import os
import shutil
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from typing import BinaryIO, ClassVar, Self, TypeAlias, cast

from calibrator import notices
from calibrator.core.limits import MAX_FLOWS
from calibrator.core.reads import Reads
from calibrator.errors import OutputError, UsageError
from calibrator.io.formats import load, output_format
from calibrator.io.source import Messenger, OnWarning
from calibrator.io.streams import CheckedStream, GzipStream, discard, reporting, temporary_file

# Opens a file beside an output, such as its index. It is given the suffix to add to the output's name.
Companion: TypeAlias = Callable[[str], BinaryIO]

EMPTY_INSERT = "empty insert"
_COPY_BYTES = 1 << 20


class Writer(ABC):
    """Writes batches to a binary stream, which it never closes.

    A format implements `_write`, and as needed `_start` and `_finish`, all of which write to ``stream``.
    There may be thousands of writers at once, so between batches each holds little memory and no descriptor.
    """

    # The format goes back in ``stream``, which must then start at 0 and be able to seek and read.
    seeks: ClassVar[bool] = False
    # The format's `_header` is asked for at the end, and put before all the rest.
    header_last: ClassVar[bool] = False
    # All the reads of a file must have the same flows.
    one_flow_order: ClassVar[bool] = True
    # This is false where other programs take the format's signals for corrected ones.
    holds_phased: ClassVar[bool] = True
    # This is false for a format that can do with the calls alone.
    needs_signals: ClassVar[bool] = True

    def __init__(
        self,
        stream: BinaryIO,
        format: str,
        *,
        name: str = "output",
        compress: bool = False,
        aligned: bool = False,
        reference: str | os.PathLike[str] | None = None,
        command: str = "",
        companion: Companion | None = None,
        on_warning: OnWarning | None = None,
    ) -> None:
        self.format = format
        self.name = name
        self.aligned = aligned
        self.reference = reference
        self.command = command
        self.companion = companion
        self.warn = Messenger(name, on_warning).warn
        self.written = 0
        self.left_out: Counter[str] = Counter()
        # The first batch sets these two.
        self.flow_order = ""
        self.key = ""
        self._is_closed = False

        # Bytes go from `stream` to `_target` and on to `_file`. A step that is not needed is skipped.
        revisits = self.seeks and not compress and _can_revisit(stream)
        self._file = cast(BinaryIO, CheckedStream(name, stream, revisits=revisits, owns=False))
        self._gzip = GzipStream(self._file) if compress else None
        self._target = cast(BinaryIO, self._gzip or self._file)
        self._is_spooled = self.header_last or (self.seeks and not revisits)
        self.stream = temporary_file() if self._is_spooled else self._target
        if isinstance(stream, CheckedStream):
            # After a failure, `Outputs` closes its streams, and the writers' temporary files must go too.
            stream.call_on_close(self._abandon)

    def write(self, reads: Reads) -> None:
        """Add a batch, with the calls and signals that it holds."""
        if self._is_closed:
            raise OutputError(self.name, "the writer is closed")
        if self.needs_signals:
            reads.require_signals(f"{self.name}: this format")
        with reporting(self.name):
            if not self.flow_order:
                self._take_first_batch(reads)
            if self.one_flow_order and reads.flow_order != self.flow_order:
                raise OutputError(self.name, "it cannot hold runs that differ in flow order or length")
            if reads.phased and not self.holds_phased:
                self.warn(notices.SIGNALS_HOLD_PHASING)
            if len(reads):
                left_out_before = self.left_out.total()
                self._write(reads)
                left_out = self.left_out.total() - left_out_before
                self.written += len(reads) - left_out

    def pass_over(self, reads: Reads) -> None:  # noqa: B027
        """Be told of reads that the job leaves out, in case those that are written refer to them."""

    def _take_first_batch(self, reads: Reads) -> None:
        if self.one_flow_order and reads.flows > MAX_FLOWS:
            raise OutputError(self.name, f"the run has more than the limit of {MAX_FLOWS:,} flows")
        self.flow_order = reads.flow_order
        self.key = reads.key
        self._start(reads)

    def close(self) -> None:
        """Finish the file. Without this it is incomplete."""
        if self._is_closed:
            return
        try:
            with reporting(self.name):
                if self.one_flow_order and not self.flow_order:
                    raise OutputError(self.name, "there are no reads to write")
                self._finish()
                if self._is_spooled:
                    self._target.write(self._header())
                    self.stream.seek(0)
                    shutil.copyfileobj(self.stream, self._target, _COPY_BYTES)
                if self._gzip:
                    self._gzip.finish()
                self._file.flush()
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
            self._abandon()

    def _abandon(self) -> None:
        if not self._is_closed:
            self._release()

    def _start(self, reads: Reads) -> None:  # noqa: B027
        """Called with the first batch, before `_write`."""

    @abstractmethod
    def _write(self, reads: Reads) -> None:
        """Write a batch that is not empty. Reads count as written unless passed to `leave_out`."""

    def _finish(self) -> None:  # noqa: B027
        """Called once, after the last batch."""

    def _header(self) -> bytes:
        """What goes before all the rest, in a format with `header_last`."""
        return b""

    def _release(self) -> None:
        """Give up whatever the writer holds, whether or not its file was finished."""
        self._is_closed = True
        if self._is_spooled:
            discard(self.stream)
        if self._gzip:
            self._gzip.release()


def create_writer(
    stream: BinaryIO,
    format: str,
    *,
    name: str,
    compress: bool = False,
    aligned: bool = False,
    reference: str | os.PathLike[str] | None = None,
    command: str = "",
    companion: Companion | None = None,
    on_warning: OnWarning | None = None,
) -> Writer:
    """A writer of ``format``, a key of `EXTENSIONS`. Its messages call the stream ``name``.

    ``aligned``, ``reference``, ``command`` and ``companion`` concern only BAM, SAM and CRAM.
    """
    facts = output_format(format)
    if compress and facts.is_compressed:
        raise UsageError(f"{name}: {format.upper()} is compressed already, so leave out .gz")
    writer_class = load(facts.writer)
    return writer_class(
        stream,
        format,
        name=str(name),
        compress=compress,
        aligned=aligned,
        reference=reference,
        command=command,
        companion=companion,
        on_warning=on_warning,
    )


def _can_revisit(stream: BinaryIO) -> bool:
    """Whether a format can go back in the stream and find its own bytes at their own offsets."""
    mode = str(getattr(stream, "mode", ""))
    if "a" in mode:
        return False
    return stream.seekable() and stream.readable() and stream.tell() == 0
