"""Reading SFF, in all the dialects that real files have, around an index that may lie anywhere or nowhere.

Its kernels count in unsigned numbers, which spares numba its checks for negative indices.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from calibrator import notices
from calibrator.core import limits
from calibrator.core.columns import Columns
from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Calls, Reads
from calibrator.errors import InputError
from calibrator.io.inference import settle_flow_order
from calibrator.io.read_names import decode_names
from calibrator.io.sff.layout import (
    ALIGNMENT,
    BASE_COUNT_OFFSET,
    BYTES_PER_BASE,
    BYTES_PER_FLOW,
    CLIPS_OFFSET,
    FILE_HEADER,
    FLOWGRAM_FORMAT,
    MAGIC,
    NAME_LENGTH_OFFSET,
    READ_HEADER_BYTES,
    VERSION,
    FileHeader,
    RecordArrays,
    offsets_of,
    padded,
    settle_key,
    warn_of_odd_clips,
)
from calibrator.io.source import Source

_CUT_HEADER = "truncated: the file ends inside its header"
_BYTE_ORDER_READS = 200  # So many reads are enough to tell the byte order by.

# This holds a full batch of any real run, and the largest record within the limits.
_WINDOW_BYTES = 12 << 20
_FILE_START = MAGIC + VERSION.to_bytes(4)
_INDEX_MAGICS = (b".mft", b".srt", b".hsh", b".diy")
_NO_INDEX = 0

# Why `scan` stopped.
FULL = 0  # There is no room for more records.
SHORT = 1  # The next record is not all there, or the index comes first.
BAD_HEADER = 2
LONG_NAME = 3
MANY_BASES = 4

# What `unpack` found wrong with a read, as bits.
BAD_BASE = 1
STRAY_FLOW = 2

_UPPER_CASE_MASK = 0xDF
_FIRST_LETTER = ord("A")
_LETTERS = 26


class _Unpacked(NamedTuple):
    signals: np.ndarray
    names: list[str]
    calls: Calls
    columns: Columns


def read_batches(source: Source) -> Iterator[Reads]:
    header = _read_fixed_header(source)
    stated_order, stated_key = _read_letters(source, header)
    key = settle_key(source, stated_key)
    flow_order = ""
    is_swapped = False
    for stretch in Scanner(source, header).stretches():
        batch = _unpack(source, stretch, header.flows, is_swapped)
        # The first batch decides the repairs for the whole file.
        if not flow_order:
            flow_order = settle_flow_order(source, stated_order, batch.calls, key, source.flow_order)
            is_swapped = _is_little_endian(batch.signals, batch.calls)
            if is_swapped:
                source.warn(notices.BYTES_SWAPPED)
                batch = _unpack(source, stretch, header.flows, is_swapped)
        warn_of_odd_clips(source, batch.calls)
        inserts = batch.calls.inserts(flow_order, key)
        yield Reads(batch.signals, flow_order, key, batch.names, inserts, batch.calls, columns=batch.columns)


def _read_fixed_header(source: Source) -> FileHeader:
    data = source.stream.read(FILE_HEADER.size)
    if len(data) < FILE_HEADER.size:
        raise source.error(_CUT_HEADER)
    header = FileHeader(*FILE_HEADER.unpack(data))
    if header.version != VERSION or header.flowgram_format != FLOWGRAM_FORMAT:
        dialect = f"SFF version {header.version} with flowgram format {header.flowgram_format}"
        raise source.error(f"{dialect} is unknown; both should be 1")
    limits.check_flows(source.name, header.flows)
    least_length = FILE_HEADER.size + header.flows + header.key_length
    if header.length < least_length or header.length % ALIGNMENT:
        raise source.error(f"the header is damaged: {header.length} bytes do not suit its flows and key")
    return header


def _read_letters(source: Source, header: FileHeader) -> tuple[str, str]:
    """The flow order and the key, which fill the rest of the header."""
    size = header.length - FILE_HEADER.size
    text = source.stream.read(size).decode("ascii", "replace")
    if len(text) < size:
        raise source.error(_CUT_HEADER)
    smallest_record = READ_HEADER_BYTES + BYTES_PER_FLOW * header.flows
    if source.size is not None and header.reads * smallest_record > source.size:
        cause = f"{source.size:,} bytes cannot hold the {header.reads:,} reads of its header"
        raise source.error(f"truncated: {cause}")
    flow_order = text[: header.flows]
    key = text[header.flows :][: header.key_length]
    return flow_order, key


def _unpack(source: Source, stretch: Stretch, flows: int, is_swapped: bool) -> _Unpacked:
    arrays = _empty_arrays(stretch, flows)
    faults = np.empty(len(arrays.signals), np.uint8)
    unpack(stretch.data, stretch.records.starts, is_swapped, arrays, faults)
    damaged = np.flatnonzero(faults & BAD_BASE)
    if len(damaged):
        read = stretch.reads_before + int(damaged[0]) + 1
        raise source.error("a read is damaged: its bases are not all letters", read)
    names = decode_names(arrays.names.tobytes(), arrays.name_offsets[1:])
    calls = Calls(arrays.base_offsets, arrays.bases, arrays.flows, arrays.qualities, arrays.clips)
    columns = Columns()
    if faults.any():
        source.warn(notices.BASES_OUTSIDE_FLOWS)
        # No signal stands for such a base, so new calls would lose it from the insert.
        strays_before = np.concatenate([[0], np.cumsum((arrays.flows < 0) | (arrays.flows >= flows))])
        starts, stops = calls.insert_bounds()
        columns["keep_stored"] = strays_before[stops] > strays_before[starts]
        np.clip(arrays.flows, 0, flows - 1, out=arrays.flows)
    return _Unpacked(arrays.signals, names, calls, columns)


def _empty_arrays(stretch: Stretch, flows: int) -> RecordArrays:
    count = len(stretch.records.starts)
    name_offsets = offsets_of(stretch.records.name_lengths)
    base_offsets = offsets_of(stretch.records.base_counts)
    bases = base_offsets[-1]
    return RecordArrays(
        signals=np.empty((count, flows), np.float32),
        name_offsets=name_offsets,
        names=np.empty(name_offsets[-1], np.uint8),
        base_offsets=base_offsets,
        bases=np.empty(bases, np.uint8),
        flows=np.empty(bases, np.int32),
        qualities=np.empty(bases, np.uint8),
        clips=np.empty((count, 4), np.int32),
    )


def _is_little_endian(signals: np.ndarray, calls: Calls) -> bool:
    """Whether only the swapped signals match the bases. The wrong order is off 256-fold, unlike any drift."""
    lengths = calls.lengths(signals.shape[1])[:_BYTE_ORDER_READS]
    is_called = lengths > 0
    if not is_called.any():
        return False
    called_lengths = lengths[is_called]
    stored = signals[:_BYTE_ORDER_READS][is_called]
    hundredths = np.rint(stored * 100).astype(np.uint16)
    swapped = hundredths.byteswap() / 100
    stored_error = np.median(np.abs(stored - called_lengths))
    swapped_error = np.median(np.abs(swapped - called_lengths))
    return bool(swapped_error < 1 and stored_error > 10)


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
        offset -= offset % ALIGNMENT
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

    def __init__(self, source: Source, header: FileHeader) -> None:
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
        wanted_bytes = _WINDOW_BYTES
        while True:
            self._window.move_to(self._end, wanted_bytes)
            if self._reads_done >= self._header.reads and not self._has_uncounted_read():
                break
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
                if outcome == FULL:
                    # Reading just enough for a batch leaves little to carry over to the next.
                    wanted_bytes = used + used // 16
            elif outcome != SHORT:
                raise self._damaged_record(outcome)
            elif self._window.reaches_end:
                cause = f"the file ends after {self._reads_done:,} of its {self._header.reads:,} reads"
                if self._reads_done >= self._header.reads:
                    cause = f"the file ends inside read {self._reads_done + 1:,}"
                raise self._source.error(f"truncated: {cause}", offset=self._window.end)
        if self._reads_done > self._header.reads:
            self._source.warn(
                notices.HEADER_COUNTS_TOO_FEW, stated=self._header.reads, found=self._reads_done
            )
        self._check_rest()

    def _has_uncounted_read(self) -> bool:
        """Whether a record comes next, or else after the index that comes next."""
        if padded(self._end) == self._index:
            self._window.move_to(self._end)
            after = padded(self._index + self._header.index_length)
            if _starts_read(self._window.bytes_between(after, after + 4)):
                return True
        return _starts_read(self._next_bytes())

    def _next_bytes(self) -> bytes:
        """Enough of what follows to tell a record from an index."""
        start = padded(self._end)
        return self._window.bytes_between(start, start + 4)

    def _scan(self) -> tuple[Records, int]:
        """The next whole records in the window, and why there are no more."""
        window = self._window
        start = padded(self._end)
        is_index_ahead = start < self._index <= window.end
        stop = self._index - window.offset if is_index_ahead else -1
        room = limits.batch_size(self._header.flows)
        if self._reads_done < self._header.reads:
            room = min(room, self._header.reads - self._reads_done)
        table = np.empty((len(Records._fields), room), np.int64)
        record_limits = RecordLimits(self._header.flows, limits.MAX_NAME_LENGTH, limits.MAX_BASES)
        count, outcome = scan(window.data, start - window.offset, stop, record_limits, Records(*table))
        return Records(*table[:, :count]), outcome

    def _damaged_record(self, outcome: int) -> InputError:
        start = padded(self._end)
        self._refuse_second_file(self._window.offset, start + len(_FILE_START))
        causes = {
            BAD_HEADER: "a read's header is damaged",
            LONG_NAME: f"a name is longer than the limit of {limits.MAX_NAME_LENGTH:,} bytes",
            MANY_BASES: f"a read claims more than the limit of {limits.MAX_BASES:,} bases",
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
        is_index = following in _INDEX_MAGICS
        if self._index == padded(self._end) and following:
            self._end = self._index + self._header.index_length
            if self._end > file_size:
                self._source.warn(notices.INDEX_CUT_SHORT)
        else:
            if self._index != _NO_INDEX:
                self._source.warn(notices.INDEX_MISSING)
            if is_index:
                # It is an index that the header does not point to, and it holds no reads.
                return
        ignored = file_size - padded(self._end)
        if ignored > 0:
            self._source.warn(notices.LAST_BYTES_IGNORED, size=ignored)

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
    return header_length == padded(READ_HEADER_BYTES + name_length)


@helper
def _uint16_at(data: np.ndarray, offset: int) -> Any:
    high = np.int64(data[np.uint64(offset)])
    low = np.int64(data[np.uint64(offset + 1)])
    return high << 8 | low


@helper
def _uint32_at(data: np.ndarray, offset: int) -> Any:
    return _uint16_at(data, offset) << 16 | _uint16_at(data, offset + 2)


@kernel
def scan(data: np.ndarray, start: int, stop: int, allowed: RecordLimits, records: Records) -> tuple[int, int]:
    """Note in ``records`` each whole record from ``start`` on, until one would start at ``stop``.

    It returns how many it found and why it stopped.
    """
    room = len(records.starts)
    for read in range(room):
        if start == stop or start + READ_HEADER_BYTES > len(data):
            return read, SHORT
        header_length = _uint16_at(data, start)
        name_length = _uint16_at(data, start + NAME_LENGTH_OFFSET)
        base_count = _uint32_at(data, start + BASE_COUNT_OFFSET)
        if header_length % ALIGNMENT or header_length < READ_HEADER_BYTES + name_length:
            return read, BAD_HEADER
        if name_length > allowed.longest_name:
            return read, LONG_NAME
        if base_count > allowed.most_bases:
            return read, MANY_BASES
        end = start + header_length + BYTES_PER_FLOW * allowed.flows + BYTES_PER_BASE * base_count
        if end > len(data):
            return read, SHORT
        records.starts[read] = start
        records.ends[read] = end
        records.name_lengths[read] = name_length
        records.base_counts[read] = base_count
        start = end + -end % ALIGNMENT
    return room, FULL


@kernel
def unpack(
    data: np.ndarray, starts: np.ndarray, is_swapped: bool, arrays: RecordArrays, faults: np.ndarray
) -> None:
    """Fill ``arrays``, whose offsets are set, and ``faults`` from the records at ``starts``."""
    flow_count = arrays.signals.shape[1]
    for read in range(len(starts)):
        record = data[starts[read] :]
        for clip in range(4):
            arrays.clips[read, clip] = _uint16_at(record, CLIPS_OFFSET + 2 * clip)
        name = arrays.names[arrays.name_offsets[read] : arrays.name_offsets[read + 1]]
        _copy(record[READ_HEADER_BYTES:], name)

        stored_signals = record[_uint16_at(record, 0) :]
        _unpack_signals(stored_signals, is_swapped, arrays.signals[read])

        first = arrays.base_offsets[read]
        end = arrays.base_offsets[read + 1]
        steps = stored_signals[BYTES_PER_FLOW * flow_count :]
        letters = steps[end - first :]
        qualities = letters[end - first :]
        flow_fault = _unpack_flows(steps, flow_count, arrays.flows[first:end])
        base_fault = _unpack_bases(letters, arrays.bases[first:end])
        _copy(qualities, arrays.qualities[first:end])
        faults[read] = flow_fault | base_fault


@helper
def _copy(stored: np.ndarray, target: np.ndarray) -> None:
    # A loop compiles far faster than an assignment to a slice.
    for position in range(np.uint64(len(target))):
        target[position] = stored[position]


@helper
def _unpack_signals(stored: np.ndarray, is_swapped: bool, signals: np.ndarray) -> None:
    first_shift = np.uint16(0 if is_swapped else 8)
    second_shift = np.uint16(8 if is_swapped else 0)
    for flow in range(np.uint64(len(signals))):
        offset = flow + flow
        first_byte = np.uint16(stored[offset] << first_shift)
        second_byte = np.uint16(stored[offset + np.uint64(1)] << second_shift)
        signals[flow] = np.float32(first_byte | second_byte) / np.float32(100)


@helper
def _unpack_flows(steps: np.ndarray, flow_count: int, flows: np.ndarray) -> int:
    """Add up the steps from base to base, and return `STRAY_FLOW` if a base is then outside the run."""
    flow = -1
    for base in range(np.uint64(len(flows))):
        flow += int(steps[base])
        flows[base] = flow
    if len(flows) and (steps[0] == 0 or flow >= flow_count):
        return STRAY_FLOW
    return 0


@helper
def _unpack_bases(letters: np.ndarray, bases: np.ndarray) -> int:
    """Copy the bases in upper case, and return `BAD_BASE` if one is no letter."""
    # A byte below A wraps around to a high rank, so one maximum finds both faults, with no branch.
    highest_rank = np.uint8(0)
    for base in range(np.uint64(len(bases))):
        letter = np.uint8(letters[base] & _UPPER_CASE_MASK)
        rank = np.uint8((int(letter) - _FIRST_LETTER) & 0xFF)
        highest_rank = max(highest_rank, rank)
        bases[base] = letter
    return BAD_BASE if highest_rank >= _LETTERS else 0
