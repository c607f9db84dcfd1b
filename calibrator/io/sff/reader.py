"""Reading SFF, in all the dialects that real files have."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Calls, Reads
from calibrator.io.flow_orders import settle_flow_order
from calibrator.io.read_names import decode_names
from calibrator.io.sff import layout
from calibrator.io.sff.scanner import Scanner, Stretch
from calibrator.io.source import Source
from calibrator.notices import reading

_CUT_HEADER = "truncated: the file ends inside its header"
_BYTE_ORDER_READS = 200  # So many reads are enough to tell the byte order by.


class _Unpacked(NamedTuple):
    signals: np.ndarray
    names: list[str]
    calls: Calls


def read_batches(source: Source) -> Iterator[Reads]:
    header = _read_fixed_header(source)
    stated_order, stated_key = _read_letters(source, header)
    key = layout.settle_key(source, stated_key)
    flow_order = ""
    is_swapped = False
    for stretch in Scanner(source, header).stretches():
        batch = _unpack(source, stretch, header.flows, is_swapped)
        # The first batch decides the repairs for the whole file.
        if not flow_order:
            flow_order = settle_flow_order(source, stated_order, batch.calls, key, source.flow_order)
            is_swapped = _is_little_endian(batch.signals, batch.calls)
            if is_swapped:
                source.warn(reading.BYTES_SWAPPED)
                batch = _unpack(source, stretch, header.flows, is_swapped)
        layout.warn_of_odd_clips(source, batch.calls)
        inserts = batch.calls.inserts(flow_order, key)
        yield Reads(batch.signals, flow_order, key, batch.names, inserts, batch.calls)


def _read_fixed_header(source: Source) -> layout.FileHeader:
    data = source.stream.read(layout.FILE_HEADER.size)
    if len(data) < layout.FILE_HEADER.size:
        raise source.error(_CUT_HEADER)
    header = layout.FileHeader(*layout.FILE_HEADER.unpack(data))
    if header.version != layout.VERSION or header.flowgram_format != layout.FLOWGRAM_FORMAT:
        dialect = f"SFF version {header.version} with flowgram format {header.flowgram_format}"
        raise source.error(f"{dialect} is unknown; both should be 1")
    limits.check_flows(source.name, header.flows)
    least_length = layout.FILE_HEADER.size + header.flows + header.key_length
    if header.length < least_length or header.length % layout.ALIGNMENT:
        raise source.error(f"the header is damaged: {header.length} bytes do not suit its flows and key")
    return header


def _read_letters(source: Source, header: layout.FileHeader) -> tuple[str, str]:
    """The flow order and the key, which fill the rest of the header."""
    size = header.length - layout.FILE_HEADER.size
    text = source.stream.read(size).decode("ascii", "replace")
    if len(text) < size:
        raise source.error(_CUT_HEADER)
    smallest_record = layout.READ_HEADER_BYTES + layout.BYTES_PER_FLOW * header.flows
    if source.size is not None and header.reads * smallest_record > source.size:
        cause = f"{source.size:,} bytes cannot hold the {header.reads:,} reads of its header"
        raise source.error(f"truncated: {cause}")
    flow_order = text[: header.flows]
    key = text[header.flows :][: header.key_length]
    return flow_order, key


def _unpack(source: Source, stretch: Stretch, flows: int, is_swapped: bool) -> _Unpacked:
    from calibrator.io.sff import reader_kernels as kernels

    arrays = _empty_arrays(stretch, flows)
    faults = np.empty(len(arrays.signals), np.uint8)
    kernels.unpack(stretch.data, stretch.records.starts, is_swapped, arrays, faults)
    damaged = np.flatnonzero(faults & kernels.BAD_BASE)
    if len(damaged):
        read = stretch.reads_before + int(damaged[0]) + 1
        raise source.error("a read is damaged: its bases are not all letters", read)
    if faults.any():
        source.warn(reading.BASES_OUTSIDE_FLOWS)
        np.clip(arrays.flows, 0, flows - 1, out=arrays.flows)
    names = decode_names(arrays.names.tobytes(), arrays.name_offsets[1:])
    calls = Calls(arrays.base_offsets, arrays.bases, arrays.flows, arrays.qualities, arrays.clips)
    return _Unpacked(arrays.signals, names, calls)


def _empty_arrays(stretch: Stretch, flows: int) -> layout.RecordArrays:
    count = len(stretch.records.starts)
    name_offsets = layout.offsets_of(stretch.records.name_lengths)
    base_offsets = layout.offsets_of(stretch.records.base_counts)
    bases = base_offsets[-1]
    return layout.RecordArrays(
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
