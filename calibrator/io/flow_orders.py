"""Flow orders: those known by name, and the one that a file's own bases bear out."""

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode, flows_of, spell_out
from calibrator.core.reads import Calls
from calibrator.errors import UsageError
from calibrator.io.messenger import Messenger
from calibrator.notices import reading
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
    source.warn(reading.GIVEN_ORDER_CONTRADICTED)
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
            source.warn(reading.HEADER_ORDER_REPLACED, cycle=cycle)
            return spell_out(cycle, len(stated))
        codes = np.where(counts.any(axis=0), commonest, codes)
        notice = reading.HEADER_ORDER_PARTLY_REPLACED
    else:
        notice = reading.NO_SINGLE_ORDER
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
