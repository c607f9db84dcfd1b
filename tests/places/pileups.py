"""Reads of known sequences with chosen signals, and the evidence that a known noise gives them."""

from dataclasses import dataclass, replace

import numpy as np

from calibrator import Reads
from calibrator.core.evidence import IMPOSSIBLE, RESIDUAL_STEPS, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import flows_of, spell_out
from calibrator.core.methods import CONSENSUS, CONTEXT
from calibrator.core.reads import Inserts
from calibrator.decoding.decode import MarkovPrior
from calibrator.places.learning import SampleBatch, learn_places
from calibrator.simulation import random_genome

ORDER = spell_out("TACG", 240)
CHAIN = MarkovPrior(np.full((4, 4), 0.25))
LEFT = random_genome(50, seed=1) + "GC"
RIGHT = "TC" + random_genome(50, seed=2)


def amplicon(middle: str) -> str:
    return LEFT + middle + RIGHT


def reverse_complement(sequence: str) -> str:
    return sequence[::-1].translate(str.maketrans("ACGT", "TGCA"))


def width(lengths: np.ndarray) -> np.ndarray:
    return 0.07 + 0.02 * lengths


def flow_at(sequence: str, position: int = len(LEFT), *, reverse: bool = False) -> int:
    if reverse:
        return flows_of(reverse_complement(sequence), ORDER)[len(sequence) - 1 - position]
    return flows_of(sequence, ORDER)[position]


def signals_of(sequence: str, reads: int, *, reverse: bool = False, seed: int = 0) -> np.ndarray:
    """Their noise is too small to cause a miscall. Flows after the sequence's end are NaN."""
    flows = flows_of(reverse_complement(sequence) if reverse else sequence, ORDER)
    lengths = np.bincount(flows, minlength=len(ORDER))
    noise = np.random.default_rng([seed, reverse]).normal(size=(reads, len(ORDER))) * width(lengths)
    signals = lengths + noise.clip(-0.3, 0.3)
    signals[:, flows[-1] + 1 :] = np.nan
    return signals


def both_strands(sequence: str, reads: int, seed: int = 0) -> list[np.ndarray]:
    return [signals_of(sequence, reads, reverse=reverse, seed=seed) for reverse in (False, True)]


@dataclass
class Pileup:
    reads: Reads
    evidence: Evidence

    @classmethod
    def of(cls, *parts: np.ndarray) -> "Pileup":
        signals = np.concatenate(parts)
        ends = np.isfinite(signals).sum(axis=1).astype(np.int32)
        signals = np.nan_to_num(signals).clip(min=0)
        lengths = signals.round().astype(np.int64)
        costs = []
        for step in (-1, 0, 1):
            distances = (signals - lengths - step) / width(lengths)
            costs.append(3 * np.log1p(distances**2 / 5) * STEPS_PER_NAT)
        shorter = np.where(lengths > 0, costs[0] - costs[1], IMPOSSIBLE)
        evidence = Evidence(
            *(each.round().astype(np.uint8) for each in (lengths, shorter, costs[2] - costs[1])),
            residuals=((signals - lengths) * RESIDUAL_STEPS).round().astype(np.int8),
        )
        reads = Reads.from_signals(signals, ORDER, "")
        zeros = np.zeros_like(ends)
        return cls(replace(reads, calls=None, inserts=Inserts(zeros, ends, zeros, zeros)), evidence)

    def prior(self, consensus=False, limit=30.0):
        batch = SampleBatch("", self.reads, self.evidence)
        method = CONSENSUS if consensus else CONTEXT
        priors = learn_places([batch], CHAIN, method, limit=limit, shared_noise=0.3)
        return priors.learned.get("")

    def posterior(self, **settings) -> Evidence:
        return self.prior(**settings).posterior(self.evidence, self.reads)

    def by_chain(self) -> Evidence:
        return CHAIN.posterior(self.evidence, self.reads)

    def sequences(self, **settings) -> list[str]:
        return self.reads.with_lengths(self.posterior(**settings).lengths).sequences()
