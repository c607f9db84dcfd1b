"""The base caller for one batch of phased reads.

It alternates two steps. *Normalising* fits each read's gain, offset, phasing rates and noise to its current
calls. *Searching* finds the calls that best explain the normalised signals.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from calibrator.core.calls import UNKNOWN_QUALITY
from calibrator.core.flow_order import encode
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.phasing import tuning
from calibrator.phasing.levels import PhasedLevels, level_at, negative_log_likelihood
from calibrator.phasing.model import nucleotide_ages
from calibrator.phasing.normalisation import normalise, predict
from calibrator.phasing.search import search
from calibrator.phasing.traces import (
    CorrectedFlows,
    Normalisation,
    Prediction,
    RunTables,
    Traces,
    flows_before,
)


def run_tables(flow_order: str, rates: np.ndarray, levels: PhasedLevels) -> RunTables:
    """What `PhasedCaller` needs to know about a run. ``rates`` are carry-forward and incomplete extension."""
    ages = np.minimum(nucleotide_ages(flow_order), tuning.WASHED_OUT_AGE)
    return RunTables(
        nucleotides=encode(flow_order),
        ages=ages.astype(np.uint8),
        levels=levels.table(flow_order),
        rates=np.array(rates, float),
        longest_in_read_fit=levels.longest_in_read_fit,
    )


class PhasedCaller:
    """A batch of reads while it is being called. ``traces.lengths`` holds the current calls.

    With ``from_calls`` it starts from the calls that ``traces`` has for each insert, and a template is less
    likely by ``odds_of_change`` for each of them that it changes. Otherwise it makes first calls of its own,
    and keeps only the key and barcode.
    """

    def __init__(
        self,
        traces: Traces,
        run: RunTables,
        *,
        from_calls: bool,
        odds_of_change: float = 1.0,
        threads: int = 1,
    ) -> None:
        if not from_calls:
            traces = traces._replace(end=traces.measured)
        self.traces = _copy_for_kernels(traces)
        self.prediction = Prediction.zeros(*traces.signals.shape)
        self.normalisation = Normalisation.neutral(self.traces.signals, run.rates)
        self._run = run
        self._stored = self.traces.lengths.copy()
        self._odds_of_change = odds_of_change
        self._threads = threads
        self._all_rows = np.arange(len(traces.signals))

        if from_calls:
            trusted = np.clip(traces.end - tuning.UNTRUSTED_FLOWS, 0, self.trusted, dtype=np.int32)
            self._normalise(self._all_rows, trusted)
        else:
            self.normalisation.noise[:] = tuning.FIRST_NOISE
            self._search(self._all_rows, self.traces, tuning.FIRST_TRACKING)
            # The first fit is still weighted as if the gain were 1, so it is repeated.
            self._normalise(self._all_rows, self.trusted, repeats=2)

    @property
    def trusted(self) -> np.ndarray:
        """How many flows of each read are fit to learn from."""
        return np.maximum(self.traces.measured - tuning.UNTRUSTED_FLOWS, 0).astype(np.int32)

    def refine(self, rounds: int = tuning.SEARCH_ROUNDS) -> None:
        """Search and normalise in turn. A read is done once the calls of its insert stay the same."""
        rows = self._all_rows
        for _ in range(rounds):
            in_insert, beyond = self._search_doubts(rows).T
            changed_rows = np.flatnonzero(in_insert + beyond)
            self._normalise(changed_rows, self.trusted)
            rows = np.flatnonzero(in_insert)

    def refine_stored_calls(self, rounds: int = tuning.SEARCH_ROUNDS) -> None:
        """As `refine`, but so that the result hardly depends on the calls that the search started from."""
        stored = self._stored
        # Only a part of each read has been fitted so far, so all get a second round, changed or not.
        self._search_doubts(self._all_rows)
        self._normalise(self._all_rows, self.trusted)
        self.refine(rounds - 1)

        # Poor stored calls lead a read's gain astray, so such reads are also called without them.
        rows = np.flatnonzero(self._shares_unlike(stored) > tuning.MOST_DIFFERENCES)
        if len(rows):
            afresh = PhasedCaller(
                self.traces._replace(lengths=stored).take(rows), self._run, from_calls=False
            )
            afresh.refine(rounds)
            self._adopt_better(rows, afresh)

    def _search_doubts(self, rows: np.ndarray) -> np.ndarray:
        """The search is the slowest step, so it covers only the stretch of each read that is in doubt."""
        traces = self.traces
        ends = np.clip(traces.end, self.trusted, traces.measured)
        firsts, lasts = _doubtful_flows(
            rows, ends, tuning.SURE_RESIDUAL, traces, self.normalisation, self.prediction, self._run.levels
        )
        first = np.maximum(traces.first, firsts - tuning.FLOWS_BEFORE_DOUBT)
        measured = np.minimum(traces.measured, np.maximum(lasts, first) + tuning.FLOWS_AFTER_DOUBT)
        stretches = traces._replace(
            first=first, lead=traces.lead * (first == traces.first), measured=measured
        )
        return self._search(np.flatnonzero(lasts >= 0), stretches, tracking=0.0)

    def _shares_unlike(self, lengths: np.ndarray) -> np.ndarray:
        """For each read, the share of its flows on which the current calls differ from these."""
        end = self.traces.end
        differs = (self.traces.lengths != lengths) & flows_before(end, lengths.shape[1])
        return differs.sum(axis=1) / np.maximum(end, 1)

    def _adopt_better(self, rows: np.ndarray, other: PhasedCaller) -> None:
        """Take over the other's calls for these rows, where they leave less of the signals unexplained."""
        is_better = other.normalisation.noise < self.normalisation.noise[rows]
        ours = (self.traces.lengths, *self.normalisation, *self.prediction)
        theirs = (other.traces.lengths, *other.normalisation, *other.prediction)
        for values, other_values in zip(ours, theirs, strict=True):
            values[rows[is_better]] = other_values[is_better]

    def corrected_flows(self) -> CorrectedFlows:
        """The signals without phasing, and the qualities of the current calls."""
        shape = self.traces.signals.shape
        corrected = CorrectedFlows(
            signals=np.zeros(shape, np.float32),
            qualities=np.full(shape, UNKNOWN_QUALITY, np.uint8),
        )
        _correct_flows(self.traces, self.normalisation, self.prediction, self._run.levels, corrected)
        return corrected

    def _normalise(self, rows: np.ndarray, trusted: np.ndarray, repeats: int = 1) -> None:
        self._on_threads(predict, rows, self.traces, self.normalisation.rates, self._run, self.prediction)
        for _ in range(repeats):
            self._on_threads(
                normalise, rows, self.traces, trusted, self._run, self.prediction, self.normalisation
            )

    def _search(self, rows: np.ndarray, traces: Traces, tracking: float) -> np.ndarray:
        changes = np.zeros((len(self._all_rows), 2), np.int32)
        leak = self.prediction.leak
        stored = self._stored, -math.log(self._odds_of_change)
        self._on_threads(
            search, rows, traces, self.normalisation, leak, self._run, *stored, tracking, changes
        )
        return changes

    def _on_threads(self, kernel: Callable[..., None], rows: np.ndarray, *arguments: object) -> None:
        """Run a kernel with the rows divided among the threads. Each row is written by only one."""
        if self._threads < 2:
            kernel(rows, *arguments)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            parts = np.array_split(rows, self._threads)
            futures = [pool.submit(kernel, part, *arguments) for part in parts]
            for future in futures:
                future.result()


def plain_calls(traces: Traces, run: RunTables, droop: float) -> np.ndarray:
    """The search's calls for signals that are taken as they are, with nothing fitted to the reads."""
    traces = _copy_for_kernels(traces)
    rows = np.arange(len(traces.signals))
    prediction = Prediction.zeros(*traces.signals.shape)
    neutral = Normalisation.neutral(traces.signals, run.rates)
    neutral.noise[:] = tuning.FIRST_NOISE
    is_positive = traces.signals > 0.5
    # The second pass knows from the first what the strands that run ahead add to each flow.
    for _ in range(2):
        survivors = (1 - droop) ** is_positive.cumsum(axis=1)
        neutral.signals[:] = traces.signals / np.maximum(survivors, tuning.LEAST_GAIN)
        changes = np.zeros((len(rows), 2), np.int32)
        search(rows, traces, neutral, prediction.leak, run, traces.lengths, 0.0, 0.0, changes)
        predict(rows, traces, neutral.rates, run, prediction)
        is_positive = traces.lengths > 0
    return traces.lengths


def _copy_for_kernels(traces: Traces) -> Traces:
    """A copy that the kernels may write to, always of the same types so that they are compiled once."""
    return Traces(
        signals=np.clip(traces.signals, *tuning.CLIPPED_SIGNALS, dtype=np.float32, order="C"),
        lengths=np.array(traces.lengths, np.uint8, order="C"),
        measured=np.array(traces.measured, np.int32),
        first=np.array(traces.first, np.int32),
        lead=np.array(traces.lead, np.int32),
        end=np.array(traces.end, np.int32),
    )


# The corrected signal and the quality of each flow, once the calls are made.


class _CalledFlow(NamedTuple):
    flow: int
    length: int
    signal: float
    predicted: float
    in_phase: float  # One base more or fewer would change the prediction by this much.
    read_precision: float


@kernel
def _correct_flows(
    traces: Traces,
    normalisation: Normalisation,
    prediction: Prediction,
    levels: np.ndarray,
    corrected: CorrectedFlows,
) -> None:
    """Fill ``corrected``. Where nothing was measured the call stands in for the signal, with no quality."""
    reads, flows = traces.lengths.shape
    for row in range(reads):
        for flow in range(np.uint64(traces.measured[row])):
            called = _called_flow(traces, normalisation, prediction, row, flow)
            corrected.signals[row, flow] = _corrected_signal(called, levels)
            corrected.qualities[row, flow] = _quality(called, levels)
        for flow in range(traces.measured[row], flows):
            corrected.signals[row, flow] = traces.lengths[row, flow]


@kernel
def _doubtful_flows(
    rows: np.ndarray,
    ends: np.ndarray,
    limit: float,
    traces: Traces,
    normalisation: Normalisation,
    prediction: Prediction,
    levels: np.ndarray,
) -> np.ndarray:
    """Each read's first and last flow whose corrected signal is further than ``limit`` from its call, or -1.

    Only the given rows are looked at, up to their ``ends``.
    """
    found = np.empty((2, len(ends)), np.int32)
    found[:] = -1
    for row in rows:
        for flow in range(np.uint64(ends[row])):
            called = _called_flow(traces, normalisation, prediction, row, flow)
            if abs(_corrected_signal(called, levels) - called.length) > limit:
                found[1, row] = flow
                if found[0, row] < 0:
                    found[0, row] = flow
    return found


@borrowing_helper
def _called_flow(
    traces: Traces, normalisation: Normalisation, prediction: Prediction, row: int, flow: int
) -> _CalledFlow:
    return _CalledFlow(
        flow=flow,
        length=traces.lengths[row, flow],
        signal=normalisation.signals[row, flow],
        predicted=prediction.signals[row, flow],
        in_phase=max(prediction.in_phase[row, flow], tuning.LEAST_IN_PHASE),
        read_precision=1 / normalisation.noise[row],
    )


@borrowing_helper
def _corrected_signal(called: _CalledFlow, levels: np.ndarray) -> float:
    """The called length, plus the residual in units of one base."""
    level = level_at(levels, called.flow, called.length)
    residual = called.signal - level.gain * called.predicted - level.offset
    return called.length + residual / (level.gain * called.in_phase)


@borrowing_helper
def _quality(called: _CalledFlow, levels: np.ndarray) -> float:
    """The Phred score of a call against one base fewer and one more, plus a half for rounding."""
    own_cost = _cost(called, levels, 0)
    inflation = 1 + tuning.VARIANCE_PER_BASE * max(called.length - 2, 0)
    over_longer = _softened((_cost(called, levels, 1) - own_cost) / inflation)
    over_shorter = math.inf
    if called.length > 0:
        over_shorter = _softened(_cost(called, levels, -1) - own_cost) / math.sqrt(inflation)
    if not min(over_shorter, over_longer) < tuning.SURE_MARGIN:
        return tuning.BEST_QUALITY

    # The search had other evidence too, so its call is at least as likely as either neighbour.
    error_odds = math.exp(-max(over_shorter, 0.0)) + math.exp(-max(over_longer, 0.0))
    phred = 10 * math.log10(1 + 1 / error_odds)
    return min(phred + 0.5, tuning.BEST_QUALITY)


@borrowing_helper
def _cost(called: _CalledFlow, levels: np.ndarray, extra_bases: int) -> float:
    """The negative log-likelihood of the signal if the homopolymer had this many more bases."""
    level = level_at(levels, called.flow, called.length + extra_bases)
    predicted = called.predicted + extra_bases * called.in_phase
    return negative_log_likelihood(level, called.signal, predicted, called.read_precision)


@borrowing_helper
def _softened(margin: float) -> float:
    return margin / math.sqrt(math.sqrt(1 + (margin / tuning.TAIL_MARGIN) ** 2))
