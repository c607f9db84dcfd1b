"""The front end that turns phased signals into ones that the rest of the calibration can take."""

from __future__ import annotations

import logging
import operator
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrator.core.limits import MAX_FLOWS, MAX_SIGNAL
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.notices import TOO_SMALL_FOR_PHASING, Notice
from calibrator.phasing import fitting, well_filters
from calibrator.phasing.comparison import Verdict, judge_stored_calls
from calibrator.phasing.correction import correct_called_reads, correct_wells
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.traces import Traces, called_traces, read_groups, well_traces

logger = logging.getLogger(__name__)

# With less than this, too little can be learned to overrule the instrument.
_FEWEST_READS = 50
_FEWEST_FLOWS = 5_000
_MOST_READS = 6_000

# These are log odds. The search saw each base's trace in other flows, which its corrected signal lacks.
_TRUST_IN_SEARCH = float(np.log(2))
# Stored calls that are kept must withstand the odds by which a template favours a shorter homopolymer.
_TRUST_IN_KEPT_CALLS = float(np.log(4))
# Each read is fitted to its own calls. This power of the odds gives true qualities in simulation.
_ODDS_POWER = 2 / 3
# Kept calls are trusted so far that they stand, which is more than they are known to deserve.
_ODDS_POWER_OF_KEPT_CALLS = 1 / 2

_RECALLED = "The signals held phasing, so the reads were first called with a model of it."
_KEPT = (
    "The signals held phasing, and calls made with a model of it could not be shown to beat the stored calls."
    " So those are kept, unless strong evidence or other reads overrule them."
)

# A stored model has these switches, and these numbers from 0 to a highest value.
_SWITCHES = ("recalls", "follows_calls", "keeps_calls")
_HIGHEST_VALUES = {
    "carry_forward": fitting.HIGHEST_RATE,
    "incomplete_extension": fitting.HIGHEST_RATE,
    "droop": fitting.HIGHEST_RATE,
    "key_signal": MAX_SIGNAL,
    "mixed_limit": 1.0,
}
_STORED_FIELDS = (*_HIGHEST_VALUES, *_SWITCHES)


@dataclass(frozen=True, eq=False)
class Phasing:
    """A run's phasing (CAFIE) rates and signal levels."""

    batch_signals = 500_000  # The search needs many working arrays.
    subsample_signals = 1_200_000  # The search is slow, and the fit needs no more.

    carry_forward: float
    incomplete_extension: float
    droop: float  # It is only reported, since each read's own gain follows it.
    key_signal: float  # The signal of one base in a usual raw well, or 0 if the run came with calls.
    mixed_limit: float  # A well with a higher mean squared residual is taken to hold several templates.
    recalls: bool  # It is false if the run was too small to improve on the instrument's calls.
    follows_calls: bool  # It is false if those calls are too poor for the search to start from.
    keeps_calls: bool  # It is true if the run was large enough, yet ours could not be shown to be better.
    excepted_groups: tuple[str, ...]  # The read groups for which the opposite of ``keeps_calls`` holds.
    levels: PhasedLevels

    @classmethod
    def fit(cls, subsample: Reads, threads: int = 1) -> Phasing:
        """Learn from reads, or raw wells, taken from across a run."""
        if subsample.calls is None:
            traces, key_signal = _usable_wells(subsample)
            groups = np.full(len(traces.signals), "")
        else:
            traces, groups = _usable_reads(subsample)
            key_signal = 0.0
        if len(traces.signals) == 0:
            logger.debug("the usual phasing rates are kept, as no read is fit to learn from")
            return cls._unfitted(subsample.flows)

        flow_order = subsample.flow_order
        rates = fitting.learn_rates(traces, flow_order, threads)
        has_calls = subsample.calls is not None
        from_calls = has_calls and fitting.stored_calls_are_sound(traces, flow_order, rates)
        recalls = _is_enough_to_learn_from(traces)
        rows = fitting.rows_for_levels(traces)
        traces = traces.take(rows)
        levels, caller = fitting.learn_levels(
            traces, flow_order, rates, from_calls=from_calls, threads=threads
        )
        verdict = Verdict()
        if has_calls and recalls:
            verdict = judge_stored_calls(caller, traces, groups[rows], flow_order)
        if from_calls and verdict.is_biased:
            logger.debug("the stored calls would pass their bias on, so the search starts without them")
            from_calls = False
            levels, caller = fitting.learn_levels(
                traces, flow_order, rates, from_calls=False, threads=threads
            )
        mixed_limit = well_filters.mixed_limit(well_filters.mean_squared_residuals(caller))
        if not has_calls:
            logger.debug("a well counts as mixed above a mean squared residual of %.4f", mixed_limit)

        carry_forward, incomplete_extension = rates.tolist()
        return cls(
            carry_forward=carry_forward,
            incomplete_extension=incomplete_extension,
            droop=fitting.estimate_droop(caller),
            key_signal=key_signal,
            mixed_limit=mixed_limit,
            recalls=recalls,
            follows_calls=from_calls or not has_calls,
            keeps_calls=verdict.keeps_calls,
            excepted_groups=verdict.excepted_groups,
            levels=levels,
        )

    @classmethod
    def _unfitted(cls, flows: int) -> Phasing:
        carry_forward, incomplete_extension = fitting.USUAL_RATES
        return cls(
            carry_forward=carry_forward,
            incomplete_extension=incomplete_extension,
            droop=0.0,
            key_signal=0.0,
            mixed_limit=1.0,
            recalls=False,
            follows_calls=True,
            keeps_calls=False,
            excepted_groups=(),
            levels=PhasedLevels.initial(flows),
        )

    def correct(self, reads: Reads) -> Reads:
        """The same reads, with each signal as its call, new or kept, plus what is left unexplained.

        The column ``left_out`` says why a well has no insert.
        """
        if reads.calls is None:
            return correct_wells(self, reads)
        return correct_called_reads(self, reads)

    def obstacle(self, subsample: Reads) -> Notice | None:
        """Why the run that this was fitted to cannot be calibrated, if there is a reason."""
        # Raw wells have no stored calls to fall back on, so they are called however few they are.
        if self.recalls or subsample.calls is None:
            return None
        return TOO_SMALL_FOR_PHASING()

    @property
    def explanation(self) -> str:
        if not self.excepted_groups:
            return _KEPT if self.keeps_calls else _RECALLED
        groups = ", ".join(map(repr, self.excepted_groups))
        if self.keeps_calls:
            return f"{_KEPT} These read groups were called anew, as their stored calls are worse: {groups}."
        return f"{_RECALLED} These read groups keep their stored calls, which may be better: {groups}."

    @property
    def trust_in_calls(self) -> float:
        """The log odds in favour of a call that is passed on, for what the signals no longer show."""
        return _TRUST_IN_KEPT_CALLS if self._keeps_some_calls else _TRUST_IN_SEARCH

    @property
    def odds_power(self) -> float:
        """The power to which posterior odds are raised, as corrected signals look surer than they are."""
        return _ODDS_POWER_OF_KEPT_CALLS if self._keeps_some_calls else _ODDS_POWER

    @property
    def _keeps_some_calls(self) -> bool:
        return self.keeps_calls or bool(self.excepted_groups)

    @property
    def rates(self) -> dict[str, float]:
        return {
            "carry_forward": self.carry_forward,
            "incomplete_extension": self.incomplete_extension,
            "droop": self.droop,
        }

    def to_dict(self) -> dict[str, Any]:
        saved = {name: getattr(self, name) for name in _STORED_FIELDS}
        saved["excepted_groups"] = list(self.excepted_groups)
        saved["flows"] = len(self.levels.flow_gains)
        saved["levels"] = self.levels.to_dict()
        return saved

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Phasing:
        """Raises KeyError, TypeError or ValueError if ``saved`` is damaged."""
        for name, highest in _HIGHEST_VALUES.items():
            _check_number(name, saved[name], highest)
        _check_number("flows", saved["flows"], MAX_FLOWS)
        if not all(isinstance(saved[name], bool) for name in _SWITCHES):
            raise TypeError(f"the phasing model's {', '.join(_SWITCHES)} must be true or false")
        groups = saved["excepted_groups"]
        if not (isinstance(groups, list) and all(isinstance(group, str) for group in groups)):
            raise TypeError("the phasing model's excepted_groups must be a list of names")

        flows = max(operator.index(saved["flows"]), 1)
        fields = {name: saved[name] for name in _STORED_FIELDS}
        levels = PhasedLevels.from_dict(saved["levels"], flows)
        return cls(**fields, excepted_groups=tuple(groups), levels=levels)


def _usable_wells(wells: Reads) -> tuple[Traces, float]:
    """The wells that show the key, and their usual signal for one base."""
    traced = well_traces(wells)
    key_signal = well_filters.usual_key_signal(wells, traced)
    reasons = well_filters.reasons_to_leave_out(wells, traced, key_signal)
    rows = np.flatnonzero(reasons == well_filters.KEPT)
    logger.debug(
        "%d of %d wells show the key, with a usual signal of %.3g", len(rows), len(wells), key_signal
    )
    return traced.traces.take(rows), key_signal


def _usable_reads(reads: Reads) -> tuple[Traces, np.ndarray]:
    """Some of the reads that have both signals and an insert, and the group of each."""
    reads = reads[evenly_spaced(len(reads), _MOST_READS)]
    traces = called_traces(reads)
    is_usable = (traces.measured > 0) & (traces.end > traces.first)
    return traces.take(np.flatnonzero(is_usable)), read_groups(reads)[is_usable]


def _is_enough_to_learn_from(traces: Traces) -> bool:
    reads = len(traces.signals)
    flows = int(traces.measured.sum())
    is_enough = reads >= _FEWEST_READS and flows >= _FEWEST_FLOWS
    logger.debug(
        "%d reads with %d flows are %s to overrule stored calls, which takes %d reads and %d flows",
        reads,
        flows,
        "enough" if is_enough else "too few",
        _FEWEST_READS,
        _FEWEST_FLOWS,
    )
    return is_enough


def _check_number(name: str, value: float, highest: float) -> None:
    if isinstance(value, bool) or not 0 <= value <= highest:
        raise ValueError(f"the phasing model's {name} must lie between 0 and {highest}")
