"""The older layout of `1.wells`: two counts, the flow order, and a record for each well."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.io.source import Source
from calibrator.io.wells.batches import WellBatcher, is_bases

_COUNTS = struct.Struct("<IH")  # These are the numbers of wells and of flows.
_FEWEST_FLOWS = 4


def is_flat_wells(head: bytes) -> bool:
    """The file has no magic number, so it is known by its flow order. One that is cut short counts too."""
    # A FASTA file with a long line could pass the other tests, but it has no byte of zero.
    if len(head) < _COUNTS.size or b"\0" not in head:
        return False
    _, flows = _COUNTS.unpack_from(head)
    order = _stated_order(head, flows)
    return flows >= _FEWEST_FLOWS and len(order) == flows and is_bases(order)


def _stated_order(head: bytes, flows: int) -> str:
    return head[_COUNTS.size : _COUNTS.size + flows].decode("latin-1")


def read_flat_wells(source: Source) -> Iterator[Reads]:
    wells, flows = _COUNTS.unpack_from(source.head)
    limits.check_flows(source.name, flows)
    record_bytes = source.path().stat().st_size - _COUNTS.size - flows
    held = record_bytes / _record_type(flows).itemsize
    if held < wells:
        raise source.error(f"truncated: it should have {wells:,} wells, but ends after {int(held):,}")
    if held > wells:
        raise source.error(f"there is more data after its {wells:,} wells, as in concatenated files")

    order = _stated_order(source.head, flows)
    batcher = WellBatcher(source, _chip_shape(source, flows), flows, order, key="")
    done = 0
    for records in _record_batches(source, flows):
        source.progress = done / wells
        done += len(records)
        yield batcher.batch(records["signals"], records["row"], records["column"])


def _record_type(flows: int) -> np.dtype:
    return np.dtype([("rank", "<u4"), ("column", "<u2"), ("row", "<u2"), ("signals", "<f4", flows)])


def _record_batches(source: Source, flows: int) -> Iterator[np.ndarray]:
    with source.path().open("rb") as file:
        file.seek(_COUNTS.size + flows)
        while True:
            records = np.fromfile(file, _record_type(flows), limits.batch_size(flows))
            if len(records) == 0:
                return
            yield records


def _chip_shape(source: Source, flows: int) -> tuple[int, int]:
    """The numbers of rows and of columns, which the file does not state."""
    last_row = 0
    last_column = 0
    for records in _record_batches(source, flows):
        last_row = max(last_row, int(records["row"].max()))
        last_column = max(last_column, int(records["column"].max()))
    return last_row + 1, last_column + 1
