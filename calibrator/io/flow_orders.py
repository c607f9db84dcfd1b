"""Flow orders: those known by name, and the one that a file's own bases bear out."""

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, flows_of, spell_out
from calibrator.core.reads import Calls
from calibrator.errors import UsageError
from calibrator.io.messenger import Messenger
from calibrator.notices import reading
from calibrator.theory.arguments import flow_cycle

CYCLE_454, CYCLE_ION = flow_cycle("454"), flow_cycle("ion")
USUAL_KEY = "TCAG"

_LETTERS = np.frombuffer(NUCLEOTIDES.encode(), np.uint8)
_STRAY_SHARE = 0.02  # of bases on another nucleotide's flow: a few damaged reads do not overrule a header
_CONFIRMATIONS = 16  # flows that must repeat a cycle before it is believed; chance is 3 ** -16 or less
_UNSEEN = -1


def cycle_of(flow_order: str) -> str:
    """The user's flow order in upper case, with names such as mothur's A and I spelled out."""
    letters = flow_order.strip().upper()
    if letters == "B":
        raise UsageError("flow order B has no cycle: give all its letters, as in the run's SFF header")
    return CYCLE_454 if letters == "A" else flow_cycle(letters)


def settle_flow_order(source: Messenger, stated: str, calls: Calls, key: str, given: str | None) -> str:
    """The user's order, or else the header's, unless the bases of ``calls`` prove it wrong."""
    flows = len(stated)
    order = spell_out(given, flows) if given else stated.upper()
    votes = np.stack([np.bincount(calls.flows[calls.bases == base], minlength=flows) for base in _LETTERS])
    codes = np.array([NUCLEOTIDES.find(letter) for letter in order])
    enough = (1 - _STRAY_SHARE) * votes.sum()
    if codes.min() >= 0 and votes[codes, np.arange(flows)].sum() >= enough:
        return order
    if given:
        # Bases can have been called under a wrong order, but then the key shows under the right one.
        if not _shows_key(votes.sum(axis=0), order, key):
            cause = f"the stored bases and the key {key} both contradict the flow order that was given"
            raise source.error(f"{cause}: leave out --flow-order, or give --key too")
        source.warn(reading.GIVEN_ORDER_CONTRADICTED)
        return order
    if votes.max(axis=0).sum() >= enough:
        seen = np.where(votes.any(axis=0), votes.argmax(axis=0), _UNSEEN)
        if cycle := _shortest_cycle(seen, votes):
            source.warn(reading.HEADER_ORDER_REPLACED, cycle=cycle)
            return spell_out(cycle, flows)
        codes = np.where(seen == _UNSEEN, codes, seen)
        problem = reading.HEADER_ORDER_PARTLY_REPLACED
    else:
        problem = reading.NO_SINGLE_ORDER
    if codes.min() < 0:
        raise source.error("the flow order is damaged or missing: give it with --flow-order")
    source.warn(problem)
    return "".join(NUCLEOTIDES[code] for code in codes)


def _shows_key(bases_by_flow: np.ndarray, order: str, key: str) -> bool:
    """Whether the first flows have bases where ``order`` builds the key, and few elsewhere."""
    expected = np.bincount(flows_of(key, order), minlength=1) > 0
    found = bases_by_flow[: len(expected)]
    return bool(found[expected].min(initial=np.iinfo(int).max) > 2 * found[~expected].max(initial=0))


def _shortest_cycle(seen: np.ndarray, votes: np.ndarray) -> str | None:
    """The cycle that gives each flow the letter seen on it, and so reaches the flows that no read does."""
    flows = np.flatnonzero(seen != _UNSEEN)
    letters, weights = seen[flows], votes.max(axis=0)[flows]
    if len(flows) < _CONFIRMATIONS:
        return None
    for known in (CYCLE_454, CYCLE_ION):  # these hold even where a place in the cycle was never seen
        if all(known[flow % len(known)] == NUCLEOTIDES[seen[flow]] for flow in flows):
            return known
    for period in range(len(NUCLEOTIDES), len(flows) - _CONFIRMATIONS + 1):
        places = flows % period
        tally = np.bincount(places * 4 + letters, weights, period * 4).reshape(period, 4)
        cycle, known_places = tally.argmax(axis=1), tally.any(axis=1)
        if weights.sum() >= _CONFIRMATIONS * period:
            # Among many bases, only a flow that repeats the letter before it never builds one.
            cycle = np.where(known_places, cycle, np.roll(cycle, 1))
            known_places = known_places | np.roll(known_places, 1)
        # Flows are counted, not bases: the first flows have the most bases and would confirm themselves.
        strays = np.count_nonzero(cycle[places] != letters)
        if known_places.all() and strays <= _STRAY_SHARE * (len(flows) - period):
            return "".join(NUCLEOTIDES[code] for code in cycle)
    return None
