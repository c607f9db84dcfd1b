"""The arrays that the base caller shares with its kernels, and the constants that they agree on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# These are the positions of the two phasing rates, wherever an array holds both.
CARRY_FORWARD = 0
INCOMPLETE_EXTENSION = 1

# So little is left of a nucleotide this many flows after its own that the kernels take it to be gone.
WASHED_OUT_AGE = 3
# The kernels stop following a smaller share of the strands than this.
NEGLIGIBLE_SHARE = np.float32(5e-5)
# These floors keep a hopelessly dephased or faded read from dividing by almost nothing.
LEAST_IN_PHASE = 0.02
LEAST_GAIN = 0.05


class RunTables(NamedTuple):
    """What all the reads of a run share."""

    nucleotides: np.ndarray  # The nucleotide of each flow.
    ages: np.ndarray  # Nucleotides × flows: the flows since it was washed in, at most WASHED_OUT_AGE.
    levels: np.ndarray  # Flows × lengths, as `PhasedLevels.table` makes it.
    rates: np.ndarray  # The run's two phasing rates.


class Prediction(NamedTuple):
    """What the current calls predict. Each array is float32, and reads × flows."""

    signals: np.ndarray  # The signals that the model of phasing gives, before levels are applied.
    leak: np.ndarray  # The part of them that comes from the homopolymers of later flows.
    in_phase: np.ndarray  # The share of strands that built the latest homopolymer in its own flow.
    gradients: np.ndarray  # With a third axis: how the signals change with each of the two rates.

    @classmethod
    def zeros(cls, reads: int, flows: int) -> Prediction:
        return cls(
            signals=np.zeros((reads, flows), np.float32),
            leak=np.zeros((reads, flows), np.float32),
            in_phase=np.zeros((reads, flows), np.float32),
            gradients=np.zeros((reads, flows, 2), np.float32),
        )


class Normalisation(NamedTuple):
    """What is fitted for each read on its own."""

    signals: np.ndarray  # Reads × flows: the signals with the read's gain and offset taken out.
    gains: np.ndarray  # Reads × flows.
    rates: np.ndarray  # Reads × 2: the read's own phasing rates.
    noise: np.ndarray  # The variance of the read's residuals, as a multiple of the run's.
    # These are the normal equations of the rates from this read alone. They add up over reads.
    rate_information: np.ndarray  # Reads × 2 × 2.
    rate_right_side: np.ndarray  # Reads × 2.

    @classmethod
    def neutral(cls, signals: np.ndarray, run_rates: np.ndarray) -> Normalisation:
        """The start for reads of which nothing is known: each is like the run."""
        reads = len(signals)
        return cls(
            signals=signals.copy(),
            gains=np.ones(signals.shape, np.float32),
            rates=np.tile(run_rates, (reads, 1)),
            noise=np.ones(reads),
            rate_information=np.zeros((reads, 2, 2)),
            rate_right_side=np.zeros((reads, 2)),
        )


class CallChanges(NamedTuple):
    """How many calls of each read a search changed, before and after the flow at which its insert ends."""

    before_end: np.ndarray
    after_end: np.ndarray


class CorrectedFlows(NamedTuple):
    """Reads × flows, free of phasing."""

    signals: np.ndarray  # The called length, plus the residual that the call leaves unexplained.
    qualities: np.ndarray  # Phred scores.
