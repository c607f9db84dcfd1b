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
    """How often something is seen, as a ratio to what the background expects.

    Attributes
    ----------
    test : str
        The test that it belongs to.
    name, label : str
        A short name such as ``"mean"``, ``"CG"`` or ``"AA"``, and the same in plain words.
    ratio, low, high : float
        The ratio, and an interval that covers the true one with probability 1 − alpha.
    expected : float
        The number of events behind it.
    """

    test: str
    name: str
    label: str
    ratio: float
    low: float
    high: float
    expected: float


@dataclass(frozen=True)
class Library:
    """How far the reads are independent draws.

    Attributes
    ----------
    kind : str
        ``"shotgun"``, ``"deep"`` (the reads overlap), ``"duplicated"`` or ``"amplicon"``.
    reads : int
        The reads in the subsample.
    effective_reads : float
        The number of independent reads that they are worth.
    repeated_share : float
        The share of reads that mostly repeat the sequence of an earlier read.
    depth : float
        How many reads hold a typical stretch of sequence.
    """

    kind: str
    reads: int
    effective_reads: float
    repeated_share: float
    depth: float


@dataclass(frozen=True)
class Histogram:
    """Observed numbers beside those that the background expects."""

    values: list[int]
    observed: list[int]
    expected: list[float]


@dataclass(frozen=True, repr=False)
class IndependenceResult:
    """What `independence_test` found out about a run's bases.

    Attributes
    ----------
    verdict : str
        ``"consistent"`` with the background, ``"dependent"`` or ``"inconclusive"``.
    pvalue : float
        That of the three tests together. It is 1 for ``"inconclusive"``, as nothing was tested.
    explanation : str
        The verdict's grounds, in plain words.
    alpha : float
        The level of the tests and intervals.
    background : str
        ``"iid"``, ``"markov"`` or ``"reference"``.
    library : Library
        The ``kind`` of library, and how many independent reads it is worth.
    tests : dict of str to Outcome
        ``"ffcm_counts"``, ``"transitions"`` and ``"run_lengths"``, each with its own ``pvalue``.
    effects : list of Effect
        Each has a ``name``, and a ``ratio`` to expectation with an interval from ``low`` to ``high``.
    largest_effect : Effect or None
        None unless the verdict is ``"dependent"``.
    bases_tested : int
        The bases inside the tested windows.
    blurred_after : int or None
        The flow after which the signal is too blurred to call. Later flows were left out.
    window : int
        The flows in each counting window.
    counts : Histogram or None
        The windows, by their number of positive signals.
    run_lengths : Histogram or None
        The homopolymers, by length. The last class holds all longer ones.

    Examples
    --------
    >>> import calibrator
    >>> from calibrator.simulation import simulate
    >>> from calibrator.theory import Background
    >>> rare_cg = Background.markov([[0.25] * 4, [0.32, 0.31, 0.05, 0.32], [0.25] * 4, [0.25] * 4])
    >>> result = calibrator.independence_test(simulate(200, background=rare_cg, seed=1).reads)
    >>> result.verdict, result.largest_effect.name, result.library.kind
    ('dependent', 'CG', 'shotgun')
    """

    verdict: str
    pvalue: float
    explanation: str
    alpha: float
    background: str
    library: Library
    tests: dict[str, Outcome] = field(default_factory=lambda: dict.fromkeys(TESTS, Outcome()))
    effects: list[Effect] = field(default_factory=list)
    largest_effect: Effect | None = None
    bases_tested: int = 0
    blurred_after: int | None = None
    window: int = 0
    counts: Histogram | None = None
    run_lengths: Histogram | None = None

    @property
    def cause(self) -> str | None:
        """The largest departure from the background, in plain words."""
        effect = self.largest_effect
        if effect is None:
            return None
        change = abs(effect.ratio - 1)
        size = f"{change:.1%}" if change < 0.095 else f"{change:.0%}"
        side = "above" if effect.ratio > 1 else "below"
        return f"{effect.label} is {size} {side} expectation"

    @property
    def effective_reads(self) -> float:
        """The number of independent reads that the run is worth."""
        return self.library.effective_reads

    def __repr__(self) -> str:
        pvalue = "" if self.verdict == "inconclusive" else f", p = {self.pvalue:.3g}"
        return f"<IndependenceResult: {self.verdict}{pvalue}. {self.explanation}>"
