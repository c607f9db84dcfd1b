"""The test of base independence, from calls to verdict."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.errors import UsageError
from calibrator.qc.inference import Inference
from calibrator.qc.library import LEAST_READS, Runs, find_new_stretches
from calibrator.qc.miscalls import estimate_bias, find_blurred_flow
from calibrator.qc.result import Effect, Histogram, IndependenceResult, Library
from calibrator.qc.windows import Tally, choose_windows, tally
from calibrator.theory import Background

BACKGROUNDS = {
    "iid": "independent bases",
    "markov": "a first-order Markov chain",
    "reference": "the reference's base pairs",
}


def assess_independence(
    reads: Reads, lengths: np.ndarray, background: str | Background = "iid", alpha: float = 0.05
) -> IndependenceResult:
    """Test whether the bases of ``reads`` behave as ``background`` says.

    ``lengths`` (reads × flows) must be called from the signal alone, at thresholds in the valleys.
    "iid" and "markov" are fitted to the reads; a `Background` is taken as given.
    """
    if not isinstance(background, Background) and background not in ("iid", "markov"):
        raise UsageError(f"the background must be 'iid', 'markov' or a Background, not {background!r}")
    if not 0 < alpha < 1:
        raise UsageError(f"alpha must lie between 0 and 1, not {alpha}")
    if np.shape(lengths) != reads.signals.shape:
        raise UsageError(f"the lengths have shape {np.shape(lengths)}, but the signals {reads.signals.shape}")
    kind = background if isinstance(background, str) else "reference"
    lengths, order = np.ascontiguousarray(lengths, np.uint8), encode(reads.flow_order)

    # An insert's first and last flows are positive by construction, and may hold bases beyond the clips.
    first = np.minimum(reads.inserts.first + 1, reads.flows)
    runs = Runs.of(lengths, order, first, np.clip(reads.inserts.end - 1, first, reads.flows))
    stretches, library = find_new_stretches(runs)
    blurred = find_blurred_flow(reads, lengths)
    windows = choose_windows(lengths, stretches, blurred or reads.flows)
    usable = float(stretches.share[windows.rows].sum())
    library = replace(library, effective_reads=round(min(library.effective_reads, usable), 1))
    if library.kind == "amplicon" or library.effective_reads < LEAST_READS:
        return IndependenceResult("inconclusive", 1.0, _why_inconclusive(library), alpha, kind, library)

    observed = tally(lengths[windows.rows], order, windows)
    bias = estimate_bias(reads.signals, lengths, order, windows, observed)
    inference = Inference(observed, bias, reads.flow_order, windows, background)
    tests, effects = inference.tests(), inference.effects(alpha)
    pvalue = _combine([outcome.pvalue for outcome in tests.values()])
    run_lengths = _run_lengths(observed, inference.background)
    counts = inference.contrasts.expected_counts
    result = IndependenceResult(
        verdict="dependent" if pvalue < alpha else "consistent",
        pvalue=pvalue,
        explanation="",
        alpha=alpha,
        background=kind,
        library=library,
        tests=tests,
        effects=effects,
        largest_effect=max(effects, key=_proven_size, default=None) if pvalue < alpha else None,
        bases_tested=int(np.dot(run_lengths.values, run_lengths.observed)),
        blurred_after=blurred,
        window=windows.width,
        counts=Histogram(list(range(len(counts))), observed.counts.sum(axis=0).tolist(), counts.tolist()),
        run_lengths=run_lengths,
    )
    return replace(result, explanation=_explain(result))


def _combine(pvalues: list[float]) -> float:
    """Šidák's correction of the smallest p-value, which is safe however the tests are correlated."""
    smallest = min(pvalues)
    return 1.0 if smallest >= 1 else -math.expm1(len(pvalues) * math.log1p(-smallest))


def _proven_size(effect: Effect) -> float:
    """The chi-square of the least departure in the interval, so that a wide interval cannot win."""
    least = max(effect.low - 1, 1 - effect.high)
    return least * abs(least) * effect.expected


def _run_lengths(observed: Tally, background: Background) -> Histogram:
    by_base = observed.run_lengths.sum(axis=0)
    lengths = np.arange(by_base.shape[1])
    at_least = by_base.sum(axis=1) @ background.repeat_probabilities[:, None] ** lengths
    expected = -np.diff(at_least, append=0)
    return Histogram((lengths + 1).tolist(), by_base.sum(axis=0).tolist(), expected.tolist())


def _explain(result: IndependenceResult) -> str:
    model = BACKGROUNDS[result.background]
    if result.verdict == "consistent":
        return f"No departure from {model} was found."
    return f"The largest departure from {model}: {result.cause or 'the shape of the counts'}."


def _why_inconclusive(library: Library) -> str:
    worth = f"the {library.reads:,} reads examined are worth about {library.effective_reads:,.0f} independent"
    worth += " one" if round(library.effective_reads) == 1 else " ones"
    if library.kind == "amplicon":
        return f"This is an amplicon library, whose reads copy a few chosen sequences: {worth}."
    if library.kind == "shotgun":
        usable = f"{library.effective_reads:,.0f} of {library.reads:,}"
        return f"Too few reads are long enough to test: {usable}, where {LEAST_READS} are needed."
    cause = "Many reads are duplicates" if library.kind == "duplicated" else "The reads overlap deeply"
    return f"{cause}: {worth}, and the test needs {LEAST_READS}."
