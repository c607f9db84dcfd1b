"""The test of base independence, from calls to verdict."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.qc.inference import Effect, Inference, Outcome
from calibrator.qc.library import LEAST_READS, Homopolymers, Library, find_new_stretches
from calibrator.qc.miscalls import Bias, estimate_bias, find_blurred_flow
from calibrator.qc.windows import WindowCounts, choose_windows, count_windows
from calibrator.theory import Background

TESTS = ("ffcm_counts", "transitions", "run_lengths")

logger = logging.getLogger(__name__)

BACKGROUNDS = {
    "iid": "independent bases",
    "markov": "a first-order Markov chain",
    "reference": "the reference's base pairs",
}
_FEW_SEQUENCES = {
    "amplicon": "an amplicon library copies a few by design. That is normal, and no fault of the run",
    "deep": "these reads cover one short stretch many times. That is normal for a small genome or target",
    "duplicated": "many of these reads are copies of others. Unless you expect that, look for PCR duplicates",
}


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
        return self.largest_effect.in_words if self.largest_effect else None

    @property
    def effective_reads(self) -> float:
        """The number of independent reads that the run is worth."""
        return self.library.effective_reads

    def __repr__(self) -> str:
        pvalue = "" if self.verdict == "inconclusive" else f", p = {self.pvalue:.3g}"
        return f"<IndependenceResult: {self.verdict}{pvalue}. {self.explanation}>"


def assess_independence(
    reads: Reads,
    lengths: np.ndarray,
    background: str | Background = "iid",
    alpha: float = 0.05,
) -> IndependenceResult:
    """Test whether the bases of ``reads`` behave as ``background`` says.

    ``lengths`` (reads × flows) must be called from the signal alone, at thresholds in the valleys.
    "iid" and "markov" are fitted to the reads; a `Background` is taken as given. Without signals, the
    calls are taken to be right.
    """
    _check_arguments(reads, lengths, background, alpha)
    kind = background if isinstance(background, str) else "reference"
    lengths = np.ascontiguousarray(lengths, np.uint8)
    order = encode(reads.flow_order)

    stretches, library = find_new_stretches(Homopolymers.in_inserts(reads, lengths))
    blurred = find_blurred_flow(reads, lengths) if reads.has_signals else None
    grid = choose_windows(lengths, stretches, blurred or reads.flows)
    usable = float(stretches.share[grid.rows].sum())
    library = replace(library, effective_reads=round(min(library.effective_reads, usable), 1))
    if library.effective_reads < LEAST_READS:
        explanation = _why_inconclusive(library)
        logger.debug("independence is not tested. %s", explanation)
        return IndependenceResult("inconclusive", 1.0, explanation, alpha, kind, library)

    observed = count_windows(lengths[grid.rows], order, grid)
    if reads.has_signals:
        bias = estimate_bias(reads.signals, lengths, order, grid, observed)
    else:
        bias = Bias.none(observed.columns)
    inference = Inference(observed, bias, reads.flow_order, grid, background)
    tests = inference.tests()
    effects = inference.effects(alpha)
    pvalue = _combine([outcome.pvalue for outcome in tests.values()])
    is_dependent = pvalue < alpha
    run_lengths = _length_histogram(observed, inference.background)
    result = IndependenceResult(
        verdict="dependent" if is_dependent else "consistent",
        pvalue=pvalue,
        explanation="",
        alpha=alpha,
        background=kind,
        library=library,
        tests=tests,
        effects=effects,
        largest_effect=max(effects, key=_proven_size, default=None) if is_dependent else None,
        bases_tested=int(np.dot(run_lengths.values, run_lengths.observed)),
        blurred_after=blurred,
        window=grid.width,
        counts=_count_histogram(observed, inference.expected_counts),
        run_lengths=run_lengths,
    )
    logger.debug("the bases are %s: p = %.3g in %d reads", result.verdict, pvalue, len(grid.rows))
    return replace(result, explanation=_explain(result))


def _check_arguments(reads: Reads, lengths: np.ndarray, background: str | Background, alpha: float) -> None:
    if not isinstance(background, Background) and background not in ("iid", "markov"):
        raise UsageError(f"the background must be 'iid', 'markov' or a Background, not {background!r}")
    if not 0 < alpha < 1:
        raise UsageError(f"alpha must lie between 0 and 1, not {alpha}")
    if np.shape(lengths) != (len(reads), reads.flows):
        raise UsageError(
            f"the lengths have shape {np.shape(lengths)}, but the signals {len(reads), reads.flows}"
        )


def _combine(pvalues: list[float]) -> float:
    """Šidák's correction of the smallest p-value, which is safe however the tests are correlated."""
    smallest = min(pvalues)
    if smallest >= 1:
        return 1.0
    return -math.expm1(len(pvalues) * math.log1p(-smallest))


def _proven_size(effect: Effect) -> float:
    """The chi-square of the least departure in the interval, so that a wide interval cannot win."""
    least = max(effect.low - 1, 1 - effect.high)
    return least * abs(least) * effect.expected


def _count_histogram(observed: WindowCounts, expected: np.ndarray) -> Histogram:
    counts = list(range(len(expected)))
    return Histogram(counts, observed.positives.sum(axis=0).tolist(), expected.tolist())


def _length_histogram(observed: WindowCounts, background: Background) -> Histogram:
    by_base = observed.run_lengths.sum(axis=0)
    repeats = np.arange(by_base.shape[1])
    chance_of_at_least = background.repeat_probabilities[:, None] ** repeats
    at_least = by_base.sum(axis=1) @ chance_of_at_least
    expected = -np.diff(at_least, append=0)
    return Histogram((repeats + 1).tolist(), by_base.sum(axis=0).tolist(), expected.tolist())


def _explain(result: IndependenceResult) -> str:
    model = BACKGROUNDS[result.background]
    if result.verdict == "consistent":
        return f"No departure from {model} was found."
    return f"The largest departure from {model}: {result.cause or 'the shape of the counts'}."


def _why_inconclusive(library: Library) -> str:
    if library.kind == "shotgun":
        usable = math.floor(library.effective_reads)
        return f"The test needs {LEAST_READS} reads that are long enough, and this run has {usable}."
    return f"The test needs many different sequences, and {_FEW_SEQUENCES[library.kind]}."
