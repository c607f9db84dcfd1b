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


class Prior(ABC):
    """What sequence to expect in one sample."""

    @abstractmethod
    def posterior(self, evidence: Evidence, reads: Reads) -> Evidence:
        """Decode a batch. No read's result may depend on the others in its batch."""


class SampleBatch(NamedTuple):
    """Some reads of one sample."""

    sample: str
    start: int  # The number of the sample's reads before these.
    reads: Reads
    evidence: Evidence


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


@dataclass(frozen=True)
class SamplePriors:
    """The prior of each sample of a run."""

    default: Prior  # This serves the samples that have learned nothing from their own reads.
    learned: dict[str, Prior] = field(default_factory=dict)
    explanation: str = ""  # A sentence for the report about where other reads are used, and why.

    def of(self, sample: str) -> Prior:
        return self.learned.get(sample, self.default)


PriorLearner = Callable[[RunEvidence, PriorSettings], SamplePriors]
