"""For formats that hold signals alone: check them, and see which flow order and key they bear out."""

import numpy as np

from calibrator.core.flow_order import flows_of, spell_out
from calibrator.core.limits import MAX_SIGNAL
from calibrator.io.flow_orders import CYCLE_454, CYCLE_ION, USUAL_KEY
from calibrator.io.source import Source
from calibrator.notices import reading

_KNOWN_KEYS = (USUAL_KEY, "GACT")
_EARLY_FLOWS = 160  # where signals are at their cleanest
# Of steps between positive flows, noise makes a few in a hundred impossible, and a wrong order a fifth.
_IMPOSSIBLE_SHARE = 0.08


def checked_signals(source: Source, values: np.ndarray, reads_before: int) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        signals = np.ascontiguousarray(values, np.float32)
    if not (signals.min() >= -MAX_SIGNAL and signals.max() <= MAX_SIGNAL):
        read, flow = np.argwhere(~(np.abs(signals) <= MAX_SIGNAL))[0]
        what = (
            f"over the limit of {MAX_SIGNAL:,.0f}" if np.isfinite(signals[read, flow]) else "NaN or infinite"
        )
        raise source.error(f"the signal of flow {flow + 1} is {what}", reads_before + int(read) + 1)
    return signals


def _levels(signals: np.ndarray) -> tuple[float, float]:
    """Roughly where 0-mers and 1-mers lie, at any gain."""
    early = signals[:, :_EARLY_FLOWS]
    empty, high = np.quantile(early, [0.2, 0.9])
    bright = early[early > empty + (high - empty) / 4]
    return float(empty), float(np.quantile(bright, 1 / 3) if len(bright) else empty)


def one_mer_level(signals: np.ndarray) -> float:
    return _levels(signals)[1]


def infer_cycle(source: Source, signals: np.ndarray, ends: np.ndarray) -> str:
    """The user's flow order, or else the first known one under which templates could give these signals."""
    if source.flow_order:
        return source.flow_order
    early = signals[:, :_EARLY_FLOWS]
    reads, flows = np.nonzero(
        (early > sum(_levels(signals)) / 2) & (np.arange(early.shape[1]) < ends[:, None])
    )
    same_read = reads[1:] == reads[:-1]
    before, after = flows[:-1][same_read], flows[1:][same_read]
    for cycle in (CYCLE_454, CYCLE_ION):
        order = spell_out(cycle, early.shape[1])
        # A base is built at the first flow of its letter, so none of that letter can lie in between.
        previous = np.array([order.rfind(letter, 0, flow) for flow, letter in enumerate(order)])
        if np.count_nonzero(previous[after] >= before) <= _IMPOSSIBLE_SHARE * len(after):
            if cycle != CYCLE_454:
                source.warn(reading.ION_ORDER_ASSUMED)
            return cycle
    raise source.error("the file states no flow order and its signals do not fit TACG: give --flow-order")


def find_key(signals: np.ndarray, cycle: str) -> str:
    """The known key that the first flows spell, or none."""
    order = spell_out(cycle, signals.shape[1])
    for key in _KNOWN_KEYS:
        if len(flows := flows_of(key, order)) < len(key):
            continue
        typical = np.median(signals[:, : flows[-1] + 1], axis=0)
        if typical[flows].min() > sum(_levels(signals)) / 2 >= np.delete(typical, flows).max(initial=-np.inf):
            return key
    return ""


def settle_key(source: Source, signals: np.ndarray, cycle: str, usual: str | None = USUAL_KEY) -> str:
    """The user's key, or else the one that is found. Any but ``usual`` is reported."""
    if source.key is not None:
        return source.key
    if not (key := find_key(signals, cycle)):
        source.warn(reading.NO_KNOWN_KEY)
    elif key != usual:
        source.warn(reading.KEY_ASSUMED, key=key)
    return key
