"""The base caller for one batch of phased reads.

It alternates two steps. *Normalising* fits each read's gain, offset, phasing rates and noise to its current
calls. *Searching* finds the calls that best explain the normalised signals.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from calibrator.core.calls import UNKNOWN_QUALITY
from calibrator.core.flow_order import encode
from calibrator.phasing.kernel_arguments import (
    WASHED_OUT_AGE,
    CallChanges,
    CorrectedFlows,
    Normalisation,
    Prediction,
    RunTables,
)
from calibrator.phasing.levels import PhasedLevels
from calibrator.phasing.model import nucleotide_ages
from calibrator.phasing.traces import Traces, flows_before

MOST_DIFFERENCES = 0.04  # Sound stored calls differ from ours in at most this share of a read's flows.
_ROUNDS = 3
# The search finds nothing better for a read whose corrected signals all lie this close to their calls.
_SURE_RESIDUAL = 0.35
_SIGNAL_RANGE = (-5, 100)
# A read's last flows are not learned from, as they hold the leak of homopolymers that were never measured.
_UNTRUSTED_FLOWS = 6
# A first search has no normalisation to go by, so it moves gain and offset by this share of each residual.
_FIRST_TRACKING = 0.1
# It also knows nothing yet of the strands that run ahead, so it takes the reads to be noisier.
_FIRST_NOISE = 2.0


def run_tables(flow_order: str, rates: np.ndarray, levels: PhasedLevels) -> RunTables:
    """What `PhasedCaller` needs to know about a run. ``rates`` are carry-forward and incomplete extension."""
    ages = np.minimum(nucleotide_ages(flow_order), WASHED_OUT_AGE)
    return RunTables(
        nucleotides=encode(flow_order),
        ages=ages.astype(np.uint8),
        levels=levels.table(flow_order),
        rates=np.array(rates, float),
    )


class PhasedCaller:
    """A batch of reads while it is being called. ``traces.lengths`` holds the current calls.

    With ``from_calls`` it starts from the calls that ``traces`` has for each insert. Otherwise it makes first
    calls of its own, and keeps only the key and barcode.
    """

    def __init__(self, traces: Traces, run: RunTables, *, from_calls: bool, threads: int = 1) -> None:
        if not from_calls:
            traces = traces._replace(end=traces.measured)
        self.traces = _copy_for_kernels(traces)
        self.prediction = Prediction.zeros(*traces.signals.shape)
        self.normalisation = Normalisation.neutral(self.traces.signals, run.rates)
        self._run = run
        self._threads = threads
        self._all_rows = np.arange(len(traces.signals))

        if from_calls:
            trusted = np.clip(traces.end - _UNTRUSTED_FLOWS, 0, self.trusted, dtype=np.int32)
            self._normalise(self._all_rows, trusted)
        else:
            self.normalisation.noise[:] = _FIRST_NOISE
            self._search(self._all_rows, _FIRST_TRACKING)
            # The first fit is still weighted as if the gain were 1, so it is repeated.
            self._normalise(self._all_rows, self.trusted, repeats=2)

    @property
    def trusted(self) -> np.ndarray:
        """How many flows of each read are fit to learn from."""
        return np.maximum(self.traces.measured - _UNTRUSTED_FLOWS, 0).astype(np.int32)

    def refine(self, rounds: int = _ROUNDS) -> None:
        """Search and normalise in turn. A read is done once the calls of its insert stay the same."""
        rows = self._all_rows
        for _ in range(rounds):
            changes = self._search(self._in_doubt(rows), tracking=0.0)
            changed_rows = np.flatnonzero(changes.before_end + changes.after_end)
            self._normalise(changed_rows, self.trusted)
            rows = np.flatnonzero(changes.before_end)

    def refine_stored_calls(self) -> None:
        """As `refine`, but so that the result hardly depends on the calls that the search started from."""
        stored = self.traces.lengths.copy()
        # Only a part of each read has been fitted so far, so all get a second round, changed or not.
        self.search_once()
        self._normalise(self._all_rows, self.trusted)
        self.refine(_ROUNDS - 1)

        # Poor stored calls lead a read's gain astray, so such reads are also called without them.
        rows = np.flatnonzero(self._shares_unlike(stored) > MOST_DIFFERENCES)
        if len(rows):
            afresh = PhasedCaller(
                self.traces._replace(lengths=stored).take(rows), self._run, from_calls=False
            )
            afresh.refine()
            self._adopt_better(rows, afresh)

    def search_once(self) -> None:
        """Search, and leave the normalisation to a later step."""
        self._search(self._in_doubt(self._all_rows), tracking=0.0)

    def impose(self, lengths: np.ndarray, where: np.ndarray) -> None:
        """Take other calls on some flows, and fit those reads to them. Both arrays are reads × flows."""
        np.copyto(self.traces.lengths, lengths, where=where)
        self._normalise(np.flatnonzero(where.any(axis=1)), self.trusted)

    def _in_doubt(self, rows: np.ndarray) -> np.ndarray:
        """Those of the rows that are worth the search, which is the slowest step."""
        from calibrator.phasing.quality_kernels import largest_residuals

        traces = self.traces
        ends = np.clip(traces.end, self.trusted, traces.measured)
        levels = self._run.levels
        residuals = largest_residuals(rows, ends, traces, self.normalisation, self.prediction, levels)
        return rows[residuals > _SURE_RESIDUAL]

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
        from calibrator.phasing.quality_kernels import correct_flows

        shape = self.traces.signals.shape
        corrected = CorrectedFlows(
            signals=np.zeros(shape, np.float32),
            qualities=np.full(shape, UNKNOWN_QUALITY, np.uint8),
        )
        correct_flows(self.traces, self.normalisation, self.prediction, self._run.levels, corrected)
        return corrected

    def _normalise(self, rows: np.ndarray, trusted: np.ndarray, repeats: int = 1) -> None:
        from calibrator.phasing.normalisation_kernels import normalise
        from calibrator.phasing.prediction_kernels import predict

        self._on_threads(predict, rows, self.traces, self.normalisation.rates, self._run, self.prediction)
        for _ in range(repeats):
            self._on_threads(
                normalise, rows, self.traces, trusted, self._run, self.prediction, self.normalisation
            )

    def _search(self, rows: np.ndarray, tracking: float) -> CallChanges:
        from calibrator.phasing.search_kernels import search

        count = len(self._all_rows)
        changes = CallChanges(np.zeros(count, np.int32), np.zeros(count, np.int32))
        leak = self.prediction.leak
        self._on_threads(search, rows, self.traces, self.normalisation, leak, self._run, tracking, changes)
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


def _copy_for_kernels(traces: Traces) -> Traces:
    """A copy that the kernels may write to, always of the same types so that they are compiled once."""
    return Traces(
        signals=np.clip(traces.signals, *_SIGNAL_RANGE, dtype=np.float32, order="C"),
        lengths=np.array(traces.lengths, np.uint8, order="C"),
        measured=np.array(traces.measured, np.int32),
        first=np.array(traces.first, np.int32),
        lead=np.array(traces.lead, np.int32),
        end=np.array(traces.end, np.int32),
    )
