"""The state of a batch while it is being called, and the steps that improve it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import UNKNOWN_QUALITY
from calibrator.frontends.ion_phasing.levels import CAUTION, Levels
from calibrator.frontends.ion_phasing.model import flows_since

_TRACKING = 0.1  # the share of each residual that goes into gain and offset, before a read has calls
_UNSETTLED = 6  # a read's last flows lack the leak from homopolymers that were never measured
# How far reads differ: steps in gain and offset between knots; a nucleotide's gain and offset.
_SPREADS = (0.05, 0.03, 0.005, 0.005)
_RATE_SPREAD = 0.0015
_ROUNDS = 3
_FIRST_NOISE = 2.0  # first calls know nothing yet of the strands that run ahead
_LONGER = 0.4  # the chance that a homopolymer goes on: above a quarter, as in genomes


class Traces(NamedTuple):
    """Reads as the search takes them. Every field has a row for each read."""

    signals: np.ndarray  # float32, with a 1-mer near 1 at the start
    measured: np.ndarray  # the number of flows that have a signal
    lengths: np.ndarray  # the calls so far: the instrument's, or only the key
    known: np.ndarray  # the number of flows whose calls are certain, and the least length of the next
    ends: np.ndarray | None  # the flow up to which those calls are a good start; None for no good start

    def take(self, rows: np.ndarray) -> Traces:
        return Traces(*(None if values is None else values[rows] for values in self))  # type: ignore[arg-type]


class Weighed(NamedTuple):
    """Reads × flows."""

    signals: np.ndarray  # the call, plus what it leaves unexplained; 0 where nothing was measured
    qualities: np.ndarray  # Phred


class Decoding:
    """Starts with each read's gain, offset and rates fitted to the instrument's calls, or to first ones."""

    def __init__(
        self, traces: Traces, flow_order: str, rates: np.ndarray, levels: Levels, threads: int = 1
    ) -> None:
        raw, measured, lengths, known, ends = traces
        count = len(raw)
        self.raw = np.clip(raw, -5, 100, dtype=np.float32, order="C")
        self.lengths = np.array(lengths, np.uint8, order="C")
        self.measured, self.known = np.array(measured, np.int32), np.array(known, np.int32, order="C")
        self.run_rates, self.rates = np.array(rates, float), np.tile(rates, (count, 1)).astype(float)
        self.tables = levels.tables(flow_order)
        self.signals, self.gains = self.raw.copy(), np.ones(raw.shape, np.float32)
        self.predicted, self.leak, self.in_phase = np.zeros((3, *raw.shape), np.float32)
        self.noise, self.evidence = np.ones(count), np.zeros((count, 5))
        self._slopes = np.zeros((*raw.shape, 2), np.float32)
        self._order = encode(flow_order), np.minimum(flows_since(flow_order), 3).astype(np.uint8)
        self._all, self._threads = np.arange(count), threads
        self._ends = self.measured if ends is None else np.array(ends, np.int32)
        if ends is None:
            self.noise[:] = _FIRST_NOISE
            self._search(self._all, _TRACKING)
            self._adjust(self._all, repeats=2)  # the first fit is still weighted as if the gain were 1
        else:
            self._adjust(self._all, ends)

    @property
    def trusted(self) -> np.ndarray:
        """How many flows of each read are fit to learn from."""
        return np.maximum(self.measured - _UNSETTLED, 0).astype(np.int32)

    def settle(self, rounds: int = _ROUNDS) -> None:
        """Search and adjust in turn, each read until its calls stay the same."""
        rows = self._all
        for _ in range(rounds):
            inside, outside = self._search(rows, 0.0)
            self._adjust(np.flatnonzero(inside + outside))
            rows = np.flatnonzero(inside)

    def weigh(self) -> Weighed:
        from calibrator.frontends.ion_phasing.weigh_kernels import weigh_calls

        shape = self.raw.shape
        weighed = Weighed(
            np.zeros(shape, np.float32),
            np.full(shape, UNKNOWN_QUALITY, np.uint8),
        )
        calls = self.lengths, self.measured, self.predicted, self.in_phase
        weigh_calls(self.signals, *calls, self.noise, self.tables, *weighed)
        return weighed

    def _adjust(self, rows: np.ndarray, ends: np.ndarray | None = None, repeats: int = 1) -> None:
        """Fit each read's gain, offset, rates and noise to its calls, which may hold only up to ``ends``."""
        from calibrator.frontends.ion_phasing.adjust_kernels import adjust
        from calibrator.frontends.ion_phasing.predict_kernels import predict

        trusted = (
            self.trusted if ends is None else np.clip(ends - _UNSETTLED, 0, self.trusted, dtype=np.int32)
        )
        outputs = self.predicted, self.leak, self.in_phase, self._slopes
        self._run(predict, rows, self.lengths, self.measured, self.rates, *self._order, *outputs)
        stiffness = CAUTION / np.array([*_SPREADS, _RATE_SPREAD, _RATE_SPREAD]) ** 2
        calls = self.lengths, self.measured, trusted, self.predicted, self._slopes
        run = self._order[0], self.tables, stiffness, self.run_rates
        fitted = self.signals, self.gains, self.rates, self.noise, self.evidence
        for _ in range(repeats):
            self._run(adjust, rows, self.raw, *calls, *run, *fitted)

    def _search(self, rows: np.ndarray, tracking: float) -> np.ndarray:
        """Call the rows again; returns how many flows of each read changed, before and after its end."""
        from calibrator.frontends.ion_phasing.search_kernels import search

        changes = np.zeros((2, len(self.raw)), np.int32)
        reads = self.signals, self.leak, self.measured, self._ends, self.known, self.rates, self.noise
        self._run(search, rows, *reads, *self._order, self.tables, _PRIORS, tracking, self.lengths, changes)
        return changes

    def _run(self, kernel: Callable[..., None], rows: np.ndarray, *arguments: object) -> None:
        if self._threads < 2:
            kernel(rows, *arguments)
            return
        with ThreadPoolExecutor(self._threads) as pool:
            list(pool.map(lambda part: kernel(part, *arguments), np.array_split(rows, self._threads)))


def ends_of(lengths: np.ndarray) -> np.ndarray:
    """The flow after each read's last base."""
    built = lengths > 0
    return (built.shape[1] - built[:, ::-1].argmax(axis=1)) * built.any(axis=1)


def _sequence_priors() -> np.ndarray:
    """For each set of nucleotides ruled out, the costs in nats of 0 bases, of 1, and of each further one."""
    possible = np.array([max(4 - ruled_out.bit_count(), 1) for ruled_out in range(16)])
    empty = np.where(possible > 1, 1 - 1 / possible, 1)  # with none left the search charges for an end
    return -np.log(np.column_stack([empty, (1 - _LONGER) / possible, np.full(16, _LONGER)]))


_PRIORS = _sequence_priors()
