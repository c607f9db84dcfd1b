"""What a file leaves out or misstates: the flow order, key and scale that its bases or signals bear out."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from calibrator import notices
from calibrator.core.flow_order import NUCLEOTIDES, encode, flows_of, previous_same_flows, spell_out
from calibrator.core.limits import MAX_SIGNAL
from calibrator.core.reads import Calls
from calibrator.errors import UsageError
from calibrator.io.source import Messenger, Source
from calibrator.theory.arguments import flow_cycle

CYCLE_454 = flow_cycle("454")
CYCLE_ION = flow_cycle("ion")
USUAL_KEY = "TCAG"
NO_FLOW_ORDER = "the flow order is damaged or missing: give it with --flow-order"

# This share of bases may lie on another nucleotide's flow, so that a few damaged reads overrule no header.
_STRAY_SHARE = 0.02
# This many flows must repeat a cycle before it is believed. By chance, each does so one time in three.
_CONFIRMATIONS = 16
# The code of a flow whose nucleotide is not known.
_UNKNOWN = -1

logger = logging.getLogger(__name__)

HUNDREDTHS = np.float32(100)

_KNOWN_KEYS = (USUAL_KEY, "GACT")
# Signals are at their cleanest in the first flows.
_EARLY_FLOWS = 160
# Of steps between positive flows, noise makes a few in a hundred impossible, and a wrong order a fifth.
_IMPOSSIBLE_SHARE = 0.08
# No gain makes a 1-mer this bright.
_BRIGHTEST_ONE_MER = 20


def cycle_of(flow_order: str) -> str:
    """The user's flow order in upper case, with names such as mothur's A and I spelled out."""
    letters = flow_order.strip().upper()
    if letters == "A":
        return CYCLE_454
    if letters == "B":
        raise UsageError("flow order B has no cycle: give all its letters, as in the run's SFF header")
    return flow_cycle(letters)


def fit_to_flows(stated: str, flows: int) -> str:
    """A header's flow order with one letter for each flow, and a question mark for each that it lacks."""
    return stated[:flows].ljust(flows, "?")


def settle_flow_order(source: Messenger, stated: str, calls: Calls, key: str, given: str | None) -> str:
    """The order that the user has ``given``, or else the header's, unless the bases prove it wrong."""
    counts = _count_bases(calls, len(stated))
    if given:
        return _check_given_order(source, spell_out(given, len(stated)), counts, key)
    order = stated.upper()
    if _agrees(_codes_of(order), counts):
        return order
    return _repair_order(source, order, counts)


def _count_bases(calls: Calls, flows: int) -> np.ndarray:
    """Nucleotides × flows: how many bases of each kind were called on each flow."""
    counts = []
    for nucleotide in NUCLEOTIDES:
        own_flows = calls.flows[calls.bases == ord(nucleotide)]
        counts.append(np.bincount(own_flows, minlength=flows))
    return np.stack(counts)


def _codes_of(order: str) -> np.ndarray:
    """Each letter's index in ``NUCLEOTIDES``, or `_UNKNOWN` if it is not there."""
    return np.array([NUCLEOTIDES.find(letter) for letter in order])


def _letters_of(codes: np.ndarray) -> str:
    return "".join(NUCLEOTIDES[code] for code in codes)


def _agrees(codes: np.ndarray, counts: np.ndarray) -> bool:
    """Whether nearly every base lies on a flow of its own nucleotide."""
    if _UNKNOWN in codes:
        return False
    agreeing = counts[codes, np.arange(len(codes))].sum()
    return bool(agreeing >= (1 - _STRAY_SHARE) * counts.sum())


def _check_given_order(source: Messenger, order: str, counts: np.ndarray, key: str) -> str:
    if _agrees(_codes_of(order), counts):
        return order
    # Bases can have been called under a wrong order, but then the key shows under the right one.
    if not _shows_key(counts.sum(axis=0), order, key):
        cause = f"the stored bases and the key {key} both contradict the flow order that was given"
        raise source.error(f"{cause}: leave out --flow-order, or give --key too")
    source.warn(notices.GIVEN_ORDER_CONTRADICTED)
    return order


def _shows_key(bases_by_flow: np.ndarray, order: str, key: str) -> bool:
    """Whether the first flows have bases where ``order`` builds the key, and few elsewhere."""
    key_flows = flows_of(key, order)
    if not key_flows:
        return True
    first_flows = bases_by_flow[: key_flows[-1] + 1]
    fewest_on_key = first_flows[key_flows].min()
    most_elsewhere = np.delete(first_flows, key_flows).max(initial=0)
    return bool(fewest_on_key > 2 * most_elsewhere)


def _repair_order(source: Messenger, stated: str, counts: np.ndarray) -> str:
    """The best order for a file whose header contradicts its bases."""
    codes = _codes_of(stated)
    commonest = counts.argmax(axis=0)
    if _agrees(commonest, counts):
        cycle = _shortest_cycle(counts)
        if cycle:
            source.warn(notices.HEADER_ORDER_REPLACED, cycle=cycle)
            return spell_out(cycle, len(stated))
        codes = np.where(counts.any(axis=0), commonest, codes)
        notice = notices.HEADER_ORDER_PARTLY_REPLACED
    else:
        notice = notices.NO_SINGLE_ORDER
    if _UNKNOWN in codes:
        raise source.error(NO_FLOW_ORDER)
    source.warn(notice)
    return _letters_of(codes)


def _shortest_cycle(counts: np.ndarray) -> str | None:
    """The cycle that gives each flow the letter seen on it, and so reaches the flows that no read does."""
    flows = np.flatnonzero(counts.any(axis=0))
    if len(flows) < _CONFIRMATIONS:
        return None
    seen = counts.argmax(axis=0)[flows]
    bases = counts.max(axis=0)[flows]
    # A known cycle is believed even if some of its flows never had a base.
    for known in (CYCLE_454, CYCLE_ION):
        if np.array_equal(encode(known)[flows % len(known)], seen):
            return known
    longest_period = len(flows) - _CONFIRMATIONS
    for period in range(len(NUCLEOTIDES), longest_period + 1):
        cycle = _cycle_of_period(period, flows, seen, bases)
        if cycle:
            return cycle
    return None


def _cycle_of_period(period: int, flows: np.ndarray, seen: np.ndarray, bases: np.ndarray) -> str | None:
    """The cycle of this length, if one fits. Each of ``flows`` has ``bases`` of the nucleotide ``seen``."""
    positions = flows % period
    cells = positions * len(NUCLEOTIDES) + seen
    counts = np.bincount(cells, bases, period * len(NUCLEOTIDES)).reshape(period, -1)
    cycle = counts.argmax(axis=1)
    is_known = counts.any(axis=1)
    if bases.sum() >= _CONFIRMATIONS * period:
        # Among many bases, only a flow that repeats the letter before it never builds one.
        cycle = np.where(is_known, cycle, np.roll(cycle, 1))
        is_known = is_known | np.roll(is_known, 1)
    # Flows are counted, not bases: the first flows have the most bases and would confirm themselves.
    strays = np.count_nonzero(cycle[positions] != seen)
    repeats = len(flows) - period
    if is_known.all() and strays <= _STRAY_SHARE * repeats:
        return _letters_of(cycle)
    return None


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
                source.warn(notices.ION_ORDER_ASSUMED)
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
        source.warn(notices.NO_KNOWN_KEY)
    elif key != usual:
        source.warn(notices.KEY_ASSUMED, key=key)
    return key
