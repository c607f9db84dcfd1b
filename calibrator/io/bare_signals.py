"""For formats that hold signals alone: check them, and see which scale, flow order and key they bear out."""

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import flows_of, previous_same_flows, spell_out
from calibrator.core.limits import MAX_SIGNAL
from calibrator.io.flow_orders import CYCLE_454, CYCLE_ION, USUAL_KEY
from calibrator.io.source import Source
from calibrator.notices import reading

logger = logging.getLogger(__name__)

HUNDREDTHS = np.float32(100)

_KNOWN_KEYS = (USUAL_KEY, "GACT")
# Signals are at their cleanest in the first flows.
_EARLY_FLOWS = 160
# Of steps between positive flows, noise makes a few in a hundred impossible, and a wrong order a fifth.
_IMPOSSIBLE_SHARE = 0.08
# No gain makes a 1-mer this bright.
_BRIGHTEST_ONE_MER = 20


class _RoughLevels(NamedTuple):
    zero_mer: float
    one_mer: float

    @property
    def threshold(self) -> float:
        return (self.zero_mer + self.one_mer) / 2


def checked_signals(source: Source, values: np.ndarray, reads_before: int) -> np.ndarray:
    """The values as float32, unless one is too large or no number."""
    with np.errstate(over="ignore", invalid="ignore"):
        signals = np.ascontiguousarray(values, np.float32)
    # A comparison with NaN is false, so these tests catch it too.
    if signals.min() >= -MAX_SIGNAL and signals.max() <= MAX_SIGNAL:
        return signals
    is_sound = np.abs(signals) <= MAX_SIGNAL
    read, flow = np.argwhere(~is_sound)[0]
    fault = f"over the limit of {MAX_SIGNAL:,.0f}" if np.isfinite(signals[read, flow]) else "NaN or infinite"
    raise source.error(f"the signal of flow {flow + 1} is {fault}", reads_before + int(read) + 1)


def _rough_levels(signals: np.ndarray) -> _RoughLevels:
    """Roughly where 0-mers and 1-mers lie, at any gain."""
    early = signals[:, :_EARLY_FLOWS]
    zero_mer, high = np.quantile(early, [0.2, 0.9])
    positive = early[early > zero_mer + (high - zero_mer) / 4]
    # About two thirds of positive flows are 1-mers, so this quantile lies in the middle of those.
    one_mer = np.quantile(positive, 1 / 3) if len(positive) else zero_mer
    return _RoughLevels(float(zero_mer), float(one_mer))


def is_in_hundredths(signals: np.ndarray) -> bool:
    """Whether the signals were left as SFF stores them, with a 1-mer near 100."""
    return _rough_levels(signals).one_mer > _BRIGHTEST_ONE_MER


def infer_cycle(source: Source, signals: np.ndarray, ends: np.ndarray) -> str:
    """The user's flow order, or else the first known one under which templates could give these signals."""
    if source.flow_order:
        return source.flow_order
    early = signals[:, :_EARLY_FLOWS]
    is_in_read = np.arange(early.shape[1]) < ends[:, None]
    is_positive = early > _rough_levels(signals).threshold
    reads, flows = np.nonzero(is_positive & is_in_read)
    is_same_read = reads[1:] == reads[:-1]
    steps_from = flows[:-1][is_same_read]
    steps_to = flows[1:][is_same_read]
    for cycle in (CYCLE_454, CYCLE_ION):
        # A base is built at the first flow of its letter, so no flow of that letter can lie within a step.
        previous = previous_same_flows(spell_out(cycle, early.shape[1]))
        impossible = np.count_nonzero(previous[steps_to] >= steps_from)
        logger.debug(
            "%s: under %s, %d of %d steps are impossible", source.name, cycle, impossible, len(steps_to)
        )
        if impossible <= _IMPOSSIBLE_SHARE * len(steps_to):
            if cycle == CYCLE_ION:
                source.warn(reading.ION_ORDER_ASSUMED)
            return cycle
    raise source.error("the file states no flow order and its signals do not fit TACG: give --flow-order")


def find_key(signals: np.ndarray, cycle: str) -> str:
    """The known key that the first flows spell, or none."""
    order = spell_out(cycle, signals.shape[1])
    threshold = _rough_levels(signals).threshold
    for key in _KNOWN_KEYS:
        key_flows = flows_of(key, order)
        if len(key_flows) < len(key):
            continue
        typical = np.median(signals[:, : key_flows[-1] + 1], axis=0)
        positive_flows = np.flatnonzero(typical > threshold)
        if positive_flows.tolist() == key_flows:
            return key
    return ""


def settle_key(source: Source, signals: np.ndarray, cycle: str, usual: str | None = USUAL_KEY) -> str:
    """The user's key, or else the one that is found. Any but ``usual`` is reported."""
    if source.key is not None:
        return source.key
    key = find_key(signals, cycle)
    if not key:
        source.warn(reading.NO_KNOWN_KEY)
    elif key != usual:
        source.warn(reading.KEY_ASSUMED, key=key)
    return key
