"""What reading our own layout and reading someone else's dataset share."""

from __future__ import annotations

from collections.abc import Iterator

import h5py
import numpy as np

from calibrator.core import limits
from calibrator.core.flow_order import encode
from calibrator.errors import CalibratorError
from calibrator.io.flow_orders import cycle_of
from calibrator.io.source import Source


def text_attribute(item: h5py.HLObject, name: str) -> str | None:
    """An attribute as text, however it was stored, or None if it is missing or no text."""
    value = item.attrs.get(name)
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return str(value)
    return None


def checked_key(source: Source, stated: str) -> str:
    try:
        encode(stated.upper())
    except CalibratorError as error:
        raise source.error(f"its key cannot be used: {error}") from None
    return stated.upper()


def checked_cycle(source: Source, stated: str) -> str:
    try:
        encode(stated.upper())
        return cycle_of(stated)
    except CalibratorError as error:
        raise source.error(f"its flow order cannot be used: {error}") from None


def batch_rows(source: Source, signals: h5py.Dataset) -> Iterator[range]:
    """The rows of each batch. The source's progress follows them."""
    count, flows = signals.shape
    limits.check_flows(source.name, flows)
    if count > limits.MAX_HDF5_READS:
        raise source.error(f"it has more than the limit of {limits.MAX_HDF5_READS:,} reads")
    size = limits.batch_size(flows)
    for start in range(0, count, size):
        stop = min(start + size, count)
        source.progress = stop / count
        yield range(start, stop)
