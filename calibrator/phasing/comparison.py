"""Whether our calls are better than the stored ones, judged without the truth.

Where a stored call differs from ours, one of the two is wrong. Noise in either makes the stored call longer
as often as shorter, and nothing says whose noise it is, so all such differences are counted against us. Two
kinds are counted against the stored calls: those that the signal rules out, and the excess in one direction,
since our thresholds lie between the run's own peaks.
"""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.flowgrams import MAX_LENGTH, round_half_up
from calibrator.phasing.base_caller import PhasedCaller
from calibrator.phasing.levels import KNOT_SPACING
from calibrator.phasing.traces import Traces, flows_before

logger = logging.getLogger(__name__)

_CLEAR_QUALITY = 20  # A call of this quality rules out any other length.
_NEARLY_ALL = 0.9
_GROUP_SIGNIFICANCE = 3.0  # A read group needs so many standard errors to depart from its run's verdict.


class Verdict(NamedTuple):
    keeps_calls: bool = False  # Whether the run keeps its stored calls.
    excepted_groups: tuple[str, ...] = ()  # The read groups for which the opposite holds.
    is_biased: bool = False  # Whether nearly all differences are errors of the stored calls.


class _Differences(NamedTuple):
    """Every field has an entry for each flow whose stored call differs from ours."""

    rows: np.ndarray
    valleys: np.ndarray  # The shorter of the two lengths.
    cells: np.ndarray  # A number for each combination of valley, nucleotide and stretch of flows.
    is_longer: np.ndarray  # Whether the stored call is the longer.
    is_ruled_out: np.ndarray

    def take(self, chosen: np.ndarray) -> _Differences:
        return _Differences(*(values[chosen] for values in self))

    def margin(self, cells: np.ndarray) -> float:
        """How many more than half are errors of the stored calls, if those have a bias in each cell."""
        # A lean between empty flows and the others may be that of our own prior, so it proves nothing.
        is_open = ~self.is_ruled_out & (self.valleys > 0)
        counts = np.bincount(cells[is_open])
        leads = np.bincount(cells[is_open], np.where(self.is_longer[is_open], 1, -1))
        # By chance alone, the mean square of one direction's lead equals the count.
        one_sided = np.sqrt(np.maximum(leads**2 - counts, 0)).sum()
        return float(self.is_ruled_out.sum() + one_sided - len(cells) / 2)


def judge_stored_calls(caller: PhasedCaller, stored: Traces, groups: np.ndarray, flow_order: str) -> Verdict:
    """Stored calls are kept unless most differences are their errors. ``groups`` has each read's group."""
    differences = _find_differences(caller, stored, flow_order)
    margin = differences.margin(differences.cells)
    keeps_calls = margin <= 0
    logger.debug(
        "the stored calls are %s: they are shown to be wrong in %.0f of %d differences",
        "kept" if keeps_calls else "replaced",
        margin + len(differences.rows) / 2,
        len(differences.rows),
    )

    names, numbers = np.unique(groups[differences.rows], return_inverse=True)
    is_biased = margin > (_NEARLY_ALL - 0.5) * len(differences.rows)
    if len(names) < 2:
        return Verdict(keeps_calls, is_biased=is_biased)
    excepted = []
    for number, name in enumerate(names.tolist()):
        own = differences.take(numbers == number)
        # A group may be small, and then a bias shows only where nucleotides and flows are pooled.
        own_margin = own.margin(own.valleys)
        contradiction = own_margin if keeps_calls else -own_margin
        if contradiction > _GROUP_SIGNIFICANCE * np.sqrt(len(own.rows)):
            logger.debug("the opposite holds for the read group %r", name)
            excepted.append(name)
    return Verdict(keeps_calls, tuple(excepted), is_biased and not excepted)


def _find_differences(caller: PhasedCaller, stored: Traces, flow_order: str) -> _Differences:
    corrected = caller.corrected_flows()
    # The search's own calls would lean to shorter lengths, by its prior, even against perfect stored calls.
    rounded = round_half_up(corrected.signals)
    # But rounding is no match for any caller in telling empty flows, as it ignores the flow pattern.
    searched = caller.traces.lengths
    ours = np.where(np.minimum(rounded, stored.lengths) > 0, rounded, searched)
    valleys = np.minimum(ours, stored.lengths)

    flow_count = len(flow_order)
    ends = np.minimum(stored.end - 1, caller.trusted)
    is_inside = flows_before(ends, flow_count) & ~flows_before(stored.first + 1, flow_count)
    rows, flows = where = np.nonzero(is_inside & (ours != stored.lengths))

    calls = stored.lengths[where]
    cells = np.ravel_multi_index(
        (valleys[where], encode(flow_order)[flows], flows // KNOT_SPACING),
        (MAX_LENGTH + 1, len(NUCLEOTIDES), flow_count // KNOT_SPACING + 1),
    )
    is_clear = corrected.qualities[where] >= _CLEAR_QUALITY
    return _Differences(
        rows=rows,
        valleys=valleys[where],
        cells=cells,
        is_longer=calls > ours[where],
        is_ruled_out=is_clear & (searched[where] != calls),
    )
