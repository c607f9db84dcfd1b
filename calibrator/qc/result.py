"""What the independence test found, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field

TESTS = ("ffcm_counts", "transitions", "run_lengths")


@dataclass(frozen=True)
class Outcome:
    """One test. ``statistic`` is Hotelling's T². With no degrees of freedom, nothing could be tested."""

    statistic: float = 0.0
    degrees_of_freedom: int = 0
    pvalue: float = 1.0


@dataclass(frozen=True)
class Effect:
    """How often something is seen, as a ratio to what the background expects."""

    test: str  # the test that it belongs to
    name: str  # such as "mean", "CG" or "AA"
    label: str  # the same in plain words
    ratio: float
    low: float  # the interval covers the true ratio with probability 1 − alpha
    high: float
    expected: float  # the number of events behind it


@dataclass(frozen=True)
class Library:
    """How far the reads are independent draws."""

    kind: str  # "shotgun", "deep" (reads overlap), "duplicated" or "amplicon"
    reads: int  # in the sample
    effective_reads: float  # the number of independent reads that they are worth
    repeated_share: float  # of reads, that mostly repeat the sequence of an earlier read
    depth: float  # how many reads hold a typical stretch of sequence


@dataclass(frozen=True)
class Histogram:
    """Observed numbers beside those that the background expects."""

    values: list[int]
    observed: list[int]
    expected: list[float]


@dataclass(frozen=True, repr=False)
class IndependenceResult:
    """The verdict on a run's bases: "consistent" with the background, "dependent" or "inconclusive"."""

    verdict: str
    pvalue: float  # of the three tests together; 1 for "inconclusive", as nothing can then be rejected
    explanation: str  # the verdict's grounds, in plain words
    alpha: float
    background: str  # "iid", "markov" or "reference"
    library: Library
    tests: dict[str, Outcome] = field(default_factory=lambda: dict.fromkeys(TESTS, Outcome()))
    effects: list[Effect] = field(default_factory=list)
    largest_effect: Effect | None = None  # None unless the verdict is "dependent"
    bases_tested: int = 0
    blurred_after: int | None = None  # later flows were left out, as their signal is too blurred to call
    window: int = 0  # flows in each counting window
    counts: Histogram | None = None  # windows by their number of positive signals
    run_lengths: Histogram | None = None  # homopolymers by length; the last class holds all longer ones

    @property
    def cause(self) -> str | None:
        """The largest departure from the background, in plain words."""
        if (effect := self.largest_effect) is None:
            return None
        change = abs(effect.ratio - 1)
        size = f"{change:.1%}" if change < 0.095 else f"{change:.0%}"
        return f"{effect.label} is {size} {'above' if effect.ratio > 1 else 'below'} expectation"

    @property
    def effective_reads(self) -> float:
        return self.library.effective_reads

    def __repr__(self) -> str:
        pvalue = "" if self.verdict == "inconclusive" else f", p = {self.pvalue:.3g}"
        return f"<IndependenceResult: {self.verdict}{pvalue}. {self.explanation}>"
