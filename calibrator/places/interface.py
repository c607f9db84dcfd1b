"""What the engine asks of a prior, and what it offers a prior to learn from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.reads import MAX_LENGTH, Reads

Result = TypeVar("Result")


class SiteStrand(NamedTuple):
    """What the reads of one strand show at a `Site`."""

    reads: int
    mean_signal: float  # On a scale where an n-mer typically gives n.
    call: int  # The length that most of these signals round to.
    histogram: tuple[int, ...]  # The reads in each tenth of that scale, from 0.


class Site(NamedTuple):
    """A homopolymer of a sample whose length is disputed, or that has two lengths."""

    left: str  # The bases before it.
    base: str
    right: str
    length: int  # The main length that was called, which may be 0.
    kind: str  # "disputed" or "two lengths".
    second_length: int | None
    forward: SiteStrand | None  # The reads that spell it as it is written here.
    reverse: SiteStrand | None


class Prior(ABC):
    """What sequence to expect in one sample."""

    # The probability that a base is wrong although its signal is clear, where other reads can show that.
    error_floor: float = 0.0
    # No cost is below 0, so that one also stands for the lengths that are likelier than the call. These are
    # their typical odds.
    tie_odds: float = 1.0

    @abstractmethod
    def posterior(self, evidence: Evidence, reads: Reads, residuals: np.ndarray | None = None) -> Evidence:
        """Decode a batch. No read's result may depend on the others in its batch.

        ``residuals`` are as `EmissionModel.evidence_and_residuals` gives them.
        """

    def sites(self) -> Iterator[Site]:
        """The homopolymers that a user should look at."""
        return iter(())


class SampleBatch(NamedTuple):
    """Some reads of one sample."""

    sample: str
    start: int  # The number of the sample's reads before these.
    reads: Reads
    evidence: Evidence
    residuals: np.ndarray | None = None


class RunEvidence(Protocol):
    """A run as a prior sees it."""

    @property
    def flows(self) -> Mapping[str, int]:
        """Each sample's number of flows, up to the ends of the inserts."""

    def subsamples(self) -> Iterator[SampleBatch]:
        """Reads from all across the run, in one batch for each sample. This needs no pass over the run."""

    def map(self, stage: str, work: Callable[[SampleBatch], Result]) -> Iterator[Result]:
        """One pass over the run. ``work`` runs on several threads, and its results come in order."""


class PriorSettings(NamedTuple):
    """What a calibration tells a prior."""

    transitions: np.ndarray  # The probability of each base after each other, 4 × 4.
    shared_noise: float  # The part of a signal's error that all reads of one place have in common.
    limit: float  # The highest odds in favour of a read's own call that other reads may overrule.
    cautious: bool  # Whether other reads are used only in a sample that is deep.
    longest_charged: int = MAX_LENGTH  # Further bases do not make a homopolymer less probable.
    consensus: bool = False  # Whether other reads overrule every length that has no real support.
    tail_freedom: float = 10.0  # As `EmissionModel.tail_freedom` gives it.
    threads: int = 1


@dataclass(frozen=True)
class SamplePriors:
    """The prior of each sample of a run."""

    default: Prior  # This serves the samples that have learned nothing from their own reads.
    learned: dict[str, Prior] = field(default_factory=dict)
    explanation: str = ""  # A sentence for the report about where other reads are used, and why.

    def of(self, sample: str) -> Prior:
        return self.learned.get(sample, self.default)


PriorLearner = Callable[[RunEvidence, PriorSettings], SamplePriors]
