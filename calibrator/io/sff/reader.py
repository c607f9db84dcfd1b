"""Reading SFF, in all the dialects that real files have."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Calls, Reads
from calibrator.io.flow_orders import settle_flow_order
from calibrator.io.read_names import decode_names
from calibrator.io.sff import layout as sff_layout
from calibrator.io.sff.layout import FILE_HEADER, READ_HEADER_BYTES, padded
from calibrator.io.source import Source
from calibrator.notices import reading

_WINDOW_BYTES = 12 << 20  # holds a full batch of any real run, and the largest record within the limits
_FILE_START = sff_layout.MAGIC + sff_layout.VERSION.to_bytes(4)
_INDEX_KINDS = (b".mft", b".srt", b".hsh", b".diy")


class _Header(NamedTuple):
    index_offset: int
    index_length: int
    reads: int
    length: int
    flow_order: str
    key: str


class _Window:
    """The part of the file that is in memory. It starts at a multiple of 8, as records do."""

    def __init__(self, source: Source, offset: int) -> None:
        self._stream = cast(Any, source.stream)
        self._buffer = np.empty(_WINDOW_BYTES, np.uint8)
        self.data = self._buffer[:0]
        self.offset = offset  # of `data`, in the file
        self.ended = False

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    def move_to(self, position: int, size: int = _WINDOW_BYTES) -> None:
        """Drop what lies before ``position`` and hold ``size`` bytes, or as many as the file has."""
        position &= ~7
        size = min(size, _WINDOW_BYTES)
        while position > self.end and not self.ended:
            self._refill(self.end, min(position - self.end, _WINDOW_BYTES))
        self._refill(min(position, self.end), size)

    def _refill(self, position: int, size: int) -> None:
        kept = self.data[position - self.offset :]
        filled = len(kept)
        self._buffer[:filled] = kept
        if filled < size and not self.ended:
            filled += self._stream.readinto(self._buffer[filled:size].data)
            self.ended = filled < size
        self.offset, self.data = position, self._buffer[:filled]


def read_batches(source: Source) -> Iterator[Reads]:
    header = _read_header(source)
    flows = len(header.flow_order)
    key = sff_layout.settle_key(source, header.key)
    flow_order, swapped, done = "", False, 0
    for data, table in _records(source, header):
        signals, names, calls = _unpack(source, data, table, flows, swapped, done)
        if not flow_order:  # the first batch decides the repairs for the whole file
            flow_order = settle_flow_order(source, header.flow_order, calls, key, source.flow_order)
            if swapped := _is_little_endian(signals, calls):
                source.warn(reading.BYTES_SWAPPED)
                signals, names, calls = _unpack(source, data, table, flows, swapped, done)
        sff_layout.warn_of_odd_clips(source, calls)
        done += len(names)
        yield Reads(signals, flow_order, key, names, calls.inserts(flow_order, key), calls)


def _read_header(source: Source) -> _Header:
    fixed = source.stream.read(FILE_HEADER.size)
    if len(fixed) < FILE_HEADER.size:
        raise source.error("truncated: the file ends inside its header")
    _, version, index_offset, index_length, reads, length, key_length, flows, code = FILE_HEADER.unpack(fixed)
    if (version, code) != (sff_layout.VERSION, sff_layout.FLOWGRAM_FORMAT):
        raise source.error(f"SFF version {version} with flowgram format {code} is unknown; both should be 1")
    limits.check_flows(source.name, flows)
    if length % 8 or length < FILE_HEADER.size + flows + key_length:
        raise source.error(f"the header is damaged: {length} bytes do not suit its flows and key")
    text = source.stream.read(length - FILE_HEADER.size).decode("ascii", "replace")
    if len(text) < length - FILE_HEADER.size:
        raise source.error("truncated: the file ends inside its header")
    if source.size is not None and reads * (READ_HEADER_BYTES + 2 * flows) > source.size:
        raise source.error(f"truncated: {source.size:,} bytes cannot hold the {reads:,} reads of its header")
    return _Header(index_offset, index_length, reads, length, text[:flows], text[flows : flows + key_length])


def _records(source: Source, header: _Header) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Stretches of the file, each with the table of its records that `scan` makes."""
    from calibrator.io.sff import reader_kernels as kernels

    faults = {
        kernels.BAD_HEADER: "a read's header is damaged",
        kernels.LONG_NAME: f"a name is longer than the limit of {limits.MAX_NAME_LENGTH:,} bytes",
        kernels.MANY_BASES: f"a read claims more than the limit of {limits.MAX_BASES:,} bases",
    }
    flows = len(header.flow_order)
    window = _Window(source, header.length)
    index = header.index_offset if header.index_length else 0
    end, done, wanted = header.length, 0, _WINDOW_BYTES  # `end` leaves out the last padding
    while done < header.reads:
        window.move_to(end, wanted)
        start = padded(end) - window.offset
        # Removing an index can leave its offset behind, pointing at a read.
        if padded(end) == index and not _starts_read(window.data[start : start + 4].tobytes()):
            end, index = index + header.index_length, 0
            continue
        stop = index - window.offset if padded(end) < index <= window.end else -1
        table = np.empty((min(limits.batch_size(flows), header.reads - done), 4), np.int64)
        count, why = kernels.scan(
            window.data, start, stop, flows, limits.MAX_NAME_LENGTH, limits.MAX_BASES, table
        )
        if count:
            yield window.data, table[:count]
            # Reading just enough for a batch leaves little to carry over to the next.
            used = int(table[count - 1, 3])
            wanted = used + used // 16 if why == kernels.FULL else _WINDOW_BYTES
            end, done = window.offset + used, done + count
        elif why != kernels.SHORT:
            _refuse_second_file(source, window.data[: start + 8].tobytes(), window.offset)
            raise source.error(faults[why], done + 1, padded(end))
        elif window.ended:
            cause = f"truncated: the file ends after {done:,} of its {header.reads:,} reads"
            raise source.error(cause, offset=window.end)
        else:
            wanted = _WINDOW_BYTES
    _check_rest(source, window, end, index, header.index_length)


def _starts_read(start: bytes) -> bool:
    return int.from_bytes(start[:2]) == padded(READ_HEADER_BYTES + int.from_bytes(start[2:4]))


def _refuse_second_file(source: Source, data: bytes, offset: int) -> None:
    if (place := data.find(_FILE_START)) >= 0:
        cause = "several SFF files were concatenated: give them as separate inputs"
        raise source.error(cause, offset=offset + place)


def _check_rest(source: Source, window: _Window, end: int, index: int, index_length: int) -> None:
    """After the last read only an index may follow. Anything else could hold reads, so it is reported."""
    window.move_to(end)
    following = window.data[padded(end) - window.offset :][:4].tobytes()
    position = end
    while True:
        _refuse_second_file(source, window.data[max(position - window.offset, 0) :].tobytes(), position)
        if window.ended:
            break
        window.move_to(position := window.end - len(_FILE_START))
    if index == padded(end) and following and not _starts_read(following):
        end = index + index_length
        if end > window.end:
            source.warn(reading.INDEX_CUT_SHORT)
    elif index:
        source.warn(reading.INDEX_MISSING)
    if window.end > padded(end) and not (following in _INDEX_KINDS and end != index + index_length):
        kind = reading.UNCOUNTED_READS_IGNORED if _starts_read(following) else reading.LAST_BYTES_IGNORED
        source.warn(kind, size=window.end - padded(end))


def _unpack(
    source: Source, data: np.ndarray, table: np.ndarray, flows: int, swapped: bool, done: int
) -> tuple[np.ndarray, list[str], Calls]:
    from calibrator.io.sff import reader_kernels as kernels

    count, name_ends = len(table), np.cumsum(table[:, 1])
    offsets = np.concatenate([[0], np.cumsum(table[:, 2])])
    signals, names = np.empty((count, flows), np.float32), np.empty(name_ends[-1], np.uint8)
    bases, qualities = np.empty((2, offsets[-1]), np.uint8)
    base_flows, clips = np.empty(offsets[-1], np.int32), np.empty((count, 4), np.int32)
    faults = np.empty(count, np.uint8)
    kernels.unpack(data, table, swapped, signals, names, bases, base_flows, qualities, clips, faults)
    if len(damaged := np.flatnonzero(faults & kernels.BAD_BASE)):
        raise source.error("a read is damaged: its bases are not all letters", done + int(damaged[0]) + 1)
    if faults.any():
        source.warn(reading.BASES_OUTSIDE_FLOWS)
        np.clip(base_flows, 0, flows - 1, out=base_flows)
    calls = Calls(offsets, bases, base_flows, qualities, clips)
    return signals, decode_names(names.tobytes(), name_ends), calls


def _is_little_endian(signals: np.ndarray, calls: Calls) -> bool:
    """Whether only the swapped signals match the bases. The wrong order is off 256-fold, unlike any drift."""
    some = slice(0, 200)
    lengths = calls.lengths(signals.shape[1])[some]
    called = lengths > 0
    if not called.any():
        return False
    stored = signals[some][called]
    swapped = np.rint(stored * 100).astype(np.uint16).byteswap() / 100
    as_stored, as_swapped = (np.median(np.abs(values - lengths[called])) for values in (stored, swapped))
    return bool(as_swapped < 1 and as_stored > 10)
