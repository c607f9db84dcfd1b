"""Finding the records of an SFF in a stream, around an index that may lie anywhere or nowhere."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from calibrator.core import limits
from calibrator.errors import InputError
from calibrator.io.sff import layout
from calibrator.io.sff.layout import padded
from calibrator.io.source import Source
from calibrator.notices import reading

# This holds a full batch of any real run, and the largest record within the limits.
_WINDOW_BYTES = 12 << 20
_FILE_START = layout.MAGIC + layout.VERSION.to_bytes(4)
_INDEX_MAGICS = (b".mft", b".srt", b".hsh", b".diy")
_NO_INDEX = 0


class Records(NamedTuple):
    """Where some records lie in an array of bytes. Each field is int64, with a value for each record."""

    starts: np.ndarray
    ends: np.ndarray  # These leave out the last padding, which some files lack.
    name_lengths: np.ndarray
    base_counts: np.ndarray


class RecordLimits(NamedTuple):
    flows: int
    longest_name: int
    most_bases: int


class Stretch(NamedTuple):
    """A part of the file with a batch of whole records. Its bytes last only until the next is asked for."""

    data: np.ndarray
    records: Records
    reads_before: int


class _Window:
    """The part of the file that is in memory. It starts at a multiple of 8, as records do."""

    def __init__(self, stream: Any, offset: int) -> None:
        self._stream = stream
        self._buffer = np.empty(_WINDOW_BYTES, np.uint8)
        self.data = self._buffer[:0]
        self.offset = offset  # Where `data` lies in the file.
        self.reaches_end = False

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    def bytes_between(self, start: int, stop: int) -> bytes:
        """As many as the window holds of the bytes between two offsets in the file."""
        first = max(start - self.offset, 0)
        return self.data[first : stop - self.offset].tobytes()

    def move_to(self, offset: int, size: int = _WINDOW_BYTES) -> None:
        """Drop what lies before ``offset`` and hold ``size`` bytes, or as many as the file has."""
        offset -= offset % layout.ALIGNMENT
        # A pipe cannot seek, so what lies in between is read and dropped.
        while offset > self.end and not self.reaches_end:
            self._refill(self.end, offset - self.end)
        self._refill(min(offset, self.end), size)

    def _refill(self, offset: int, size: int) -> None:
        size = min(size, _WINDOW_BYTES)
        kept = self.data[offset - self.offset :]
        filled = len(kept)
        self._buffer[:filled] = kept
        if filled < size and not self.reaches_end:
            filled += self._stream.readinto(self._buffer[filled:size].data)
            self.reaches_end = filled < size
        self.offset = offset
        self.data = self._buffer[:filled]


class Scanner:
    """Goes once through a file whose header has been read."""

    def __init__(self, source: Source, header: layout.FileHeader) -> None:
        self._source = source
        self._header = header
        self._window = _Window(source.stream, header.length)
        self._reads_done = 0
        # The offset after the last thing that was read, without its padding.
        self._end = header.length
        # The offset of an index that is still to come.
        self._index = header.index_offset if header.index_length else _NO_INDEX

    def stretches(self) -> Iterator[Stretch]:
        """The records, a batch at a time. After the last, the rest of the file is checked."""
        from calibrator.io.sff import reader_kernels as kernels

        wanted_bytes = _WINDOW_BYTES
        while self._reads_done < self._header.reads:
            self._window.move_to(self._end, wanted_bytes)
            # Removing an index can leave its offset behind, pointing at a read.
            if padded(self._end) == self._index and not _starts_read(self._next_bytes()):
                self._end = self._index + self._header.index_length
                self._index = _NO_INDEX
                continue
            records, outcome = self._scan()
            wanted_bytes = _WINDOW_BYTES
            if len(records.starts):
                yield Stretch(self._window.data, records, self._reads_done)
                used = int(records.ends[-1])
                self._end = self._window.offset + used
                self._reads_done += len(records.starts)
                if outcome == kernels.FULL:
                    # Reading just enough for a batch leaves little to carry over to the next.
                    wanted_bytes = used + used // 16
            elif outcome != kernels.SHORT:
                raise self._damaged_record(outcome)
            elif self._window.reaches_end:
                cause = f"the file ends after {self._reads_done:,} of its {self._header.reads:,} reads"
                raise self._source.error(f"truncated: {cause}", offset=self._window.end)
        self._check_rest()

    def _next_bytes(self) -> bytes:
        """Enough of what follows to tell a record from an index."""
        start = padded(self._end)
        return self._window.bytes_between(start, start + 4)

    def _scan(self) -> tuple[Records, int]:
        """The next whole records in the window, and why there are no more."""
        from calibrator.io.sff.reader_kernels import scan

        window = self._window
        start = padded(self._end)
        is_index_ahead = start < self._index <= window.end
        stop = self._index - window.offset if is_index_ahead else -1
        reads_left = self._header.reads - self._reads_done
        room = min(limits.batch_size(self._header.flows), reads_left)
        table = np.empty((len(Records._fields), room), np.int64)
        record_limits = RecordLimits(self._header.flows, limits.MAX_NAME_LENGTH, limits.MAX_BASES)
        count, outcome = scan(window.data, start - window.offset, stop, record_limits, Records(*table))
        return Records(*table[:, :count]), outcome

    def _damaged_record(self, outcome: int) -> InputError:
        from calibrator.io.sff import reader_kernels as kernels

        start = padded(self._end)
        self._refuse_second_file(self._window.offset, start + len(_FILE_START))
        causes = {
            kernels.BAD_HEADER: "a read's header is damaged",
            kernels.LONG_NAME: f"a name is longer than the limit of {limits.MAX_NAME_LENGTH:,} bytes",
            kernels.MANY_BASES: f"a read claims more than the limit of {limits.MAX_BASES:,} bases",
        }
        return self._source.error(causes[outcome], self._reads_done + 1, start)

    def _refuse_second_file(self, start: int, stop: int) -> None:
        found = self._window.bytes_between(start, stop).find(_FILE_START)
        if found >= 0:
            cause = "several SFF files were concatenated: give them as separate inputs"
            raise self._source.error(cause, offset=start + found)

    def _check_rest(self) -> None:
        """After the last read only an index may follow. Anything else could hold reads, so it is reported."""
        self._window.move_to(self._end)
        following = self._next_bytes()
        file_size = self._read_to_end()
        is_read = _starts_read(following)
        is_index = following in _INDEX_MAGICS
        if self._index == padded(self._end) and following and not is_read:
            self._end = self._index + self._header.index_length
            if self._end > file_size:
                self._source.warn(reading.INDEX_CUT_SHORT)
        else:
            if self._index != _NO_INDEX:
                self._source.warn(reading.INDEX_MISSING)
            if is_index:
                # It is an index that the header does not point to, and it holds no reads.
                return
        ignored = file_size - padded(self._end)
        if ignored > 0:
            notice = reading.UNCOUNTED_READS_IGNORED if is_read else reading.LAST_BYTES_IGNORED
            self._source.warn(notice, size=ignored)

    def _read_to_end(self) -> int:
        """Look for a second file in all that is left, and return the size of the whole."""
        start = self._end
        while True:
            self._refuse_second_file(start, self._window.end)
            if self._window.reaches_end:
                return self._window.end
            # The windows overlap, so that the start of a file is found even where it spans two.
            start = self._window.end - len(_FILE_START)
            self._window.move_to(start)


def _starts_read(first_bytes: bytes) -> bool:
    """Whether these could be a record's first fields: the length of its header and that of its name."""
    header_length = int.from_bytes(first_bytes[:2])
    name_length = int.from_bytes(first_bytes[2:4])
    return header_length == padded(layout.READ_HEADER_BYTES + name_length)
