"""From a subsample to a fitted model: counts, then levels, then the signal model, then what to trust."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrator import notices
from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import MAX_LENGTH, round_half_up
from calibrator.core.methods import ThresholdSource
from calibrator.core.reads import Reads
from calibrator.core.redundancy import independence_weights
from calibrator.core.subsample import evenly_spaced
from calibrator.core.threads import in_order
from calibrator.decoding.decode import MarkovPrior
from calibrator.decoding.qualities import expected_errors
from calibrator.notices import Notice
from calibrator.places.calls import MIXED
from calibrator.places.learning import places_of
from calibrator.signals.checks import (
    fits_flow_order,
    fits_key,
    has_peaks,
    keeps_clear_signals,
    peaks_at_whole_numbers,
)
from calibrator.signals.level_fit import (
    InsertSignals,
    StartingLevels,
    levels_likelihood,
    medians_of_one_template,
    refine_levels,
    step_is_nominal,
)
from calibrator.signals.model import CannotFit, FitOptions, FitSummary, Model, measure_peaks
from calibrator.signals.smoothing import FlowSmoother
from calibrator.signals.student_t.maximisation import SignalFit
from calibrator.signals.student_t.model import OVERRULED_FROM, VALLEYS, instrument_signals
from calibrator.thresholds.counts import estimate_background
from calibrator.thresholds.levels import Levels
from calibrator.thresholds.optimiser import MatchedCounts, match_counts
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

logger = logging.getLogger(__name__)

FEWEST_READS = 30  # Only those with an insert count.
FEWEST_FLOWS = 4000  # Only those inside inserts count.
_MODEL_FLOWS = 350_000  # More would hardly improve the few hundred parameters that matter.
# These numbers are odd, so that the last round is among the alternate ones that fit the valleys.
_ROUNDS = 7
_ROUNDS_FOR_QUALITIES = 3
_TRAINING_LIMIT = 1000.0  # This is wider than for calling, so that the model sees how far real errors reach.


def fit_signal_model(subsample: Reads, options: FitOptions) -> tuple[Model, Thresholds, FitSummary]:
    """The model and the table of reads with plain signals. It raises `CannotFit` if they allow none.

    The summary is that of the chain on this subsample: whether context is used depends on the whole run.
    """
    sizes = subsample.inserts.end - subsample.inserts.first
    if np.count_nonzero(sizes > 1) < FEWEST_READS or sizes.sum() < FEWEST_FLOWS:
        raise CannotFit(notices.TOO_SMALL(reads=FEWEST_READS, flows=FEWEST_FLOWS), readable=True)

    method = options.method
    reads = _thinned(subsample, _MODEL_FLOWS // 2 if method.calls_by_table else _MODEL_FLOWS)
    # All the reads are counted only where the counts have the last word.
    counted = subsample if method.thresholds is ThresholdSource.COUNTS else reads
    matched = match_counts(counted, counted.stored_lengths(), options.background)
    if matched is None:
        raise CannotFit(notices.NO_POSITIVE_FLOWS())

    stored = reads.stored_lengths()
    smoother = FlowSmoother(encode(reads.flow_order))
    start = find_starting_levels(reads, matched.levels, smoother, options.threads)
    fit = SignalFit(reads, stored, start, smoother, options.threads)
    chain = _train(fit, reads, options, is_redundant=start.is_redundant)
    posterior = chain.posterior(fit.evidence, reads)
    trust, trust_reason = _trust(reads, stored, posterior, options, start)
    emission = replace(fit.model, trust=trust, excess_trust=np.maximum(trust[:, 0] - _MOST_PROMISED, 0))
    if trust.any():
        posterior = chain.posterior(emission.evidence(reads, stored), reads)
    plain_calls = fit.evidence.plain_calls()
    if method.cautious and not has_peaks(reads, emission.levels):
        raise CannotFit(notices.NO_PEAKS())
    if not fits_flow_order(reads, plain_calls):
        raise CannotFit(notices.WRONG_FLOW_ORDER())
    if method.cautious and not keeps_clear_signals(reads, plain_calls):
        raise CannotFit(notices.MODEL_MISLED(), readable=True)

    typical = fit.typical_lengths(TABLE_LENGTHS)
    if method.thresholds is ThresholdSource.HALFWAY:
        table = Thresholds.fixed(reads.flow_order)
    elif method.thresholds is ThresholdSource.COUNTS:
        # The model's own levels may have come from the nominal start, and not from the counts.
        table = table_between(reads.flow_order, start.from_counts, matched.cuts)
    else:
        table = table_agreeing_with(reads, posterior.lengths, emission.levels, typical, smoother)
    valleys = table_agreeing_with(reads, plain_calls, emission.levels, typical, smoother)
    noise = round(shared_noise(reads, posterior.lengths, emission.levels), 4)
    model = Model(emission, chain, noise, measure_peaks(reads, posterior.lengths, table))

    before, after = expected_errors(posterior, stored, reads.inserts).per_kb()
    at_valleys, _ = expected_errors(posterior, valleys.call_batch(reads.signals), reads.inserts).per_kb()
    miscalibration = before / (at_valleys + 0.5)
    summary = FitSummary(
        reason="" if method.calls_by_table else trust_reason,
        valleys=valleys,
        count_match=matched.course,
        miscalibrated=miscalibration > 2,
        miscalibration=miscalibration,
        errors_before=before,
        errors_after=after,
        warnings=_count_notices(matched) if method.thresholds is ThresholdSource.COUNTS else [],
    )
    return model, table, summary


def _thinned(reads: Reads, flows: int) -> Reads:
    """Evenly spaced reads with at most about so many flows up to their ends."""
    rows = np.flatnonzero(reads.inserts.end > reads.inserts.first)
    share = min(flows / reads.inserts.end[rows].sum(), 1)
    wanted = int(np.ceil(len(rows) * share))
    return reads[rows[evenly_spaced(len(rows), wanted)]]


def _train(fit: SignalFit, reads: Reads, options: FitOptions, is_redundant: bool) -> MarkovPrior:
    """Improve the fit and decode in turn. The result is the chain."""
    fit.improve(Evidence.certain(fit.evidence.lengths), valleys=True)
    chain = fit_chain(reads, fit.evidence.lengths)
    # A model that only gives qualities needs less care.
    for_qualities = options.method.calls_by_table
    # Where a few sequences make up the run, an average template is a poor guess at which length a signal has,
    # and the model would bend to confirm it.
    places = None
    if is_redundant and not for_qualities:
        noise = shared_noise(reads, fit.evidence.plain_calls(), fit.model.levels)
        places = places_of(reads, fit.evidence, chain, _TRAINING_LIMIT, noise, options.threads)
    if places:
        # Where a place holds several lengths, the calls follow its shares and not the signals alone.
        fit.leave_out(places.findings(fit.evidence, reads).lengths == MIXED)
    logger.debug("the fit decodes with %s", "the other reads" if places else "the chain alone")
    for number in range(1, _ROUNDS_FOR_QUALITIES if for_qualities else _ROUNDS):
        fit.improve(fit.decode(places or chain), valleys=number % 2 == 0)
    return chain


def _trust(
    reads: Reads, stored: np.ndarray, posterior: Evidence, options: FitOptions, start: StartingLevels
) -> tuple[np.ndarray, str]:
    """The model's `trust` in the stored calls, and a sentence that explains it."""
    if options.after_phasing:
        independence = np.median(start.flow_weights[np.nonzero(reads.inserts.mask(reads.flows))[1]])
        earned = np.tile(_TRUST_IN_SEARCH * independence + np.array([0, _TRUST_IN_OVERRULING]), (VALLEYS, 1))
    else:
        earned = measure_trust(reads, stored, posterior)
    margin = small_run_margin(reads) if options.method.cautious else 0.0
    logger.debug("the run's size gives the stored calls a margin of %.2f nats", margin)
    trust = earned + margin
    odds = np.exp(trust[:, 0].max())
    if odds < 1.05:
        return trust, "The stored calls add nothing to their signals, so they get no extra weight."
    why = "The stored calls know more than their signals" if earned.any() else "The run is small"
    return trust, f"{why}, so a stored call is favoured by odds of up to {odds:.2g} to 1."


def _count_notices(matched: MatchedCounts) -> list[Notice]:
    found = []
    if not matched.course.converged:
        found.append(notices.NOT_CONVERGED())
    if not matched.course.in_valley:
        found.append(notices.OUTSIDE_VALLEY())
    return found


# The levels that the signal model is built on, and how firmly the run fixes them.

_REDUNDANT = 0.75  # Reads repeat each other if their signals are worth less than this on average.


def find_starting_levels(
    reads: Reads, rough_levels: Sequence[Levels], smoother: FlowSmoother, threads: int
) -> StartingLevels:
    """Refine the ``rough_levels`` from the counts of positive signals, and the nominal ones, and choose."""
    subsample = InsertSignals.of(reads)
    # In amplicons every read is positive on the same flows, so the counts can be a worse start than none.
    starts = [*rough_levels, Levels.nominal(reads.flows)]
    refined = list(in_order(lambda start: refine_levels(subsample, start, smoother), starts, threads))
    # A repeat of long homopolymers can fool the likelihood, so levels that call the key come first.
    merits = [(fits_key(reads, each), levels_likelihood(subsample, each)) for each in refined]
    logger.debug("the starts of the levels, with the nominal last, have (key, log-likelihood) %s", merits)
    from_counts = refined[merits.index(max(merits[:-1]))]
    levels = refined[merits.index(max(merits))]
    if peaks_at_whole_numbers(subsample):
        logger.debug("the nominal start is taken, since drifted signals would not peak at whole numbers")
        levels = refined[-1]

    is_read = np.arange(reads.flows) < reads.inserts.end[:, None]
    lengths = round_half_up(levels.to_lengths(reads.signals)) * is_read
    weights = independence_weights(lengths, smoother.nucleotides)
    is_redundant = bool(weights[subsample.flows].mean() < _REDUNDANT)
    medians = None
    if is_redundant:
        medians = medians_of_one_template(reads, levels)
        levels = refine_levels(subsample, levels, smoother, weights)
    # An error in the step grows with the length, so a few places must not move it away from the instrument's.
    holds_step = step_is_nominal(subsample, levels, weights, medians, is_redundant)
    if holds_step:
        logger.debug("the step is held at 1, since the run shows no clear departure from it")
        levels = levels._replace(step=np.ones(reads.flows))
        from_counts = from_counts._replace(step=levels.step)
    return StartingLevels(levels, from_counts, weights, is_redundant, medians is not None, holds_step)


# The Markov chain of a run's bases, as far as it can be trusted.

_RAREST_TRANSITION = 0.01  # A few amplicons must not rule out a pair of bases.
# The chain never prefers the shorter of two lengths beyond this one. There the signal is so noisy that the
# preference would miscall a real long homopolymer in many of its reads, to save a few errors elsewhere.
_LONGEST_CHARGED = 6
_BY_CHANCE = 10  # So many homopolymers of a length say nothing against the chain.


def fit_chain(reads: Reads, lengths: np.ndarray) -> MarkovPrior:
    """The chain that fits ``lengths``, which are calls from the signals alone."""
    nucleotides = encode(reads.flow_order)
    background = estimate_background(lengths, nucleotides, reads.inserts, "markov")
    transitions = np.maximum(background.transitions, _RAREST_TRANSITION)
    inside = reads.inserts.mask(reads.flows, margin=1)
    counts = np.array(
        [
            np.bincount(lengths[:, own][inside[:, own]], minlength=MAX_LENGTH + 1)
            for own in nucleotides == np.arange(4)[:, None]
        ]
    )
    longest_charged = _longest_rarer_length(counts, continuations=np.diag(transitions))
    logger.debug("the chain makes homopolymers less probable up to length %d", longest_charged)
    return MarkovPrior(transitions, longest_charged)


def _longest_rarer_length(counts: np.ndarray, continuations: np.ndarray) -> int:
    """How far each length is rarer than the one before, as the chain expects. In an amplicon it may not be.

    ``counts`` is nucleotides × lengths. The chain expects each nucleotide's to fall by its ratio in
    ``continuations``. Beyond the root of that ratio, even odds are nearer to the truth.
    """
    # A surplus of 2-mers is let pass. Their signals are clear, and it is no reason to expect more 3-mers.
    for length in range(2, _LONGEST_CHARGED):
        if counts[:, length + 1].sum() > np.sqrt(continuations) @ counts[:, length] + _BY_CHANCE:
            return length
    return _LONGEST_CHARGED


# How much of a signal's error comes from the sequence, and so recurs in every read of that place.

_NAMING_BASES = 16  # So many bases before a homopolymer name its place. They are seldom shared by chance.
_PRIOR_PAIRS = 500  # The correlation is shrunk as if so many more pairs showed none.
_LONGEST = 8


def shared_noise(reads: Reads, lengths: np.ndarray, levels: Levels) -> float:
    """The correlation between the residuals of two reads' positive flows at the same place."""
    rows, flows = np.nonzero(reads.inserts.mask(reads.flows, margin=1) & (lengths > 0))
    called = np.minimum(lengths[rows, flows], _LONGEST).astype(np.int64)
    scaled = levels.at(flows).to_lengths(reads.signals[rows, flows])
    residuals = _centred_residuals(scaled, called)

    has_name, places = _name_places(rows, encode(reads.flow_order)[flows], called)
    order = np.argsort(places, kind="stable")
    residuals = residuals[has_name][order]
    pairs = np.flatnonzero(np.diff(places[order]) == 0)
    one = residuals[pairs]
    other = residuals[pairs + 1]
    correlation = one @ other / max(np.sqrt((one @ one) * (other @ other)), 1e-12)
    logger.debug("residuals at the same place correlate by %.2f, in %d pairs", correlation, len(pairs))
    shrunk = correlation * len(pairs) / (len(pairs) + _PRIOR_PAIRS)
    return float(np.clip(shrunk, 0, 1))


def _centred_residuals(scaled: np.ndarray, called: np.ndarray) -> np.ndarray:
    """Each signal's distance from the mean signal of its length."""
    residuals = (scaled - called).clip(-0.5, 0.5)
    counts = np.bincount(called, minlength=_LONGEST + 1)
    means = np.bincount(called, residuals, _LONGEST + 1) / np.maximum(counts, 1)
    return residuals - means[called]


def _name_places(
    rows: np.ndarray, nucleotides: np.ndarray, called: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which homopolymers have enough bases before them in their read, and a number that spells those."""
    bases = np.repeat(nucleotides, called).astype(np.int64)
    starts = np.cumsum(called) - called
    read_starts = starts[np.searchsorted(rows, rows)]
    has_name = starts - read_starts >= _NAMING_BASES
    starts = starts[has_name]
    places = np.zeros(len(starts), np.int64)
    for back in range(_NAMING_BASES + 1):
        places = 4 * places + bases[starts - back]
    return has_name, places


# How far the stored calls deserve trust beyond what their signals say.
#
# Ion Torrent stores its call plus a residual clipped to ±0.49. Where its caller knew better than the signal,
# the value piles up at the clip. The size of that pile, against the errors that rounding would make, is the
# share of those errors that the caller corrects. It says how much less likely any other flow is to be wrong
# than its signal suggests.

_BESIDE_CLIP = 0.05  # This stretch of residuals below the clip shows how crowded it would be without a pile.
_CLIP_WIDTH = 0.015  # This stretch of residuals is stored as 0.49 or 0.50 by rounding alone.
_MOST_CORRECTED = 0.98
# No pile tells a caller that mends nine errors in ten from one that mends all. Calls do best to assume the
# second, but qualities promise only the log odds of the first.
_MOST_PROMISED = np.log(10)
_FEW_FLOWS = 10_000  # The margin falls with the root of the number of flows, and is gone at 25 times this.
# Too little trust does harm, while too much only gains less, so the pile gets so many standard errors more.
_CAUTION = 1.5
_PILE_SIGNIFICANCE = 4.0  # In standard errors.
# The phasing stage clips nothing, so its calls get these log odds. Its search saw each base's trace in other
# flows, which shows most where it overruled the flow's own signal. Elsewhere it leans on an average template,
# and that is worth little where the reads repeat each other.
_TRUST_IN_SEARCH = 1.2
_TRUST_IN_OVERRULING = 2.0


def small_run_margin(reads: Reads) -> float:
    """The nats by which a model must beat a stored call, to allow for the errors of a fit to few flows."""
    flows = int((reads.inserts.end - reads.inserts.first).sum())
    return float(np.clip(np.sqrt(_FEW_FLOWS / flows) - 0.2, 0, 1))


def measure_trust(reads: Reads, stored: np.ndarray, posterior: Evidence) -> np.ndarray:
    """Valleys × (any flow, an overruled flow): the log odds in favour of a stored call."""
    signals = instrument_signals(reads)
    inside = reads.inserts.mask(reads.flows, margin=1) & ~np.isnan(signals)
    calls = stored[inside].astype(np.int64)
    residuals = signals[inside] - calls
    distances = np.abs(residuals)
    valleys = np.clip(calls - (residuals < 0), 0, VALLEYS - 1)

    is_overruled = distances > OVERRULED_FROM
    is_beside = ~is_overruled & (distances > OVERRULED_FROM - _BESIDE_CLIP)
    at_clip = np.bincount(valleys, is_overruled, VALLEYS)
    by_rounding = np.bincount(valleys, is_beside, VALLEYS) * _CLIP_WIDTH / _BESIDE_CLIP
    pile = np.maximum(at_clip - by_rounding, 0)
    least_pile = _PILE_SIGNIFICANCE * np.sqrt(by_rounding + 1) + by_rounding / 4
    # In a small run the pile is hard to see, but the gap that the clip leaves at n.50 is not.
    has_gap = is_overruled.any() and not (np.abs(distances - 0.5) < 0.005).any()
    if not has_gap and not (pile > least_pile).any():
        logger.debug("the stored calls earn no trust: their signals show no sign of being clipped")
        return np.zeros((VALLEYS, 2))

    is_wrong = 1 - _probability_of(calls, posterior.take(inside))
    rounding_errors = np.bincount(valleys, is_wrong * ~is_overruled, VALLEYS)
    pile += _CAUTION * np.sqrt(at_clip + 1)
    corrected = np.minimum(pile / (rounding_errors + 1), _MOST_CORRECTED)
    deliberate = np.minimum(pile / np.maximum(at_clip, 1), _MOST_CORRECTED)
    logger.debug("the stored calls are trusted: by valley, they correct %s of rounding's errors", corrected)
    on_any_flow = -np.log1p(-corrected)
    on_overruled = on_any_flow + np.log((1 + deliberate) / (1 - deliberate))
    return np.stack([on_any_flow, on_overruled], axis=1)


def _probability_of(calls: np.ndarray, posterior: Evidence) -> np.ndarray:
    shorter = ODDS[posterior.shorter]
    longer = ODDS[posterior.longer]
    best = posterior.lengths
    odds = np.select([calls == best, calls + 1 == best, calls - 1 == best], [1.0, shorter, longer])
    return odds / (1 + shorter + longer)


# The plain threshold table that comes closest to a model's calls.

_FITTED = 5  # Higher thresholds have too few signals to fit, and stay midway between their levels.
_NEAR = 0.3  # Only signals within so many bases of a threshold can move it.
_MOST_SHIFT = 0.25
_SOFTNESS = 0.04  # The scale of the logistic curve at the 0|1 threshold, in bases.
_DRIFT = 0.005  # The prior standard deviation of a threshold's change between knots.
_NEWTON_STEPS = 3


class _NearThreshold(NamedTuple):
    """The signals near one threshold."""

    flows: np.ndarray
    excess: np.ndarray  # Over the threshold, in bases.
    is_longer: np.ndarray  # Whether the model calls the length above the threshold.


def table_between(flow_order: str, levels: Levels, lowest_cuts: np.ndarray) -> Thresholds:
    """A table with the given 0|1 thresholds, and higher ones midway between the levels."""
    lengths = np.arange(TABLE_LENGTHS + 1.0)[:, None]
    typical = levels.to_signals(lengths)
    higher_cuts = (typical[1:-1] + typical[2:]) / 2
    return Thresholds.from_curves(flow_order, np.vstack([lowest_cuts, higher_cuts]), typical)


def table_agreeing_with(
    reads: Reads, calls: np.ndarray, levels: Levels, typical: np.ndarray, smoother: FlowSmoother
) -> Thresholds:
    """The table whose thresholds best divide ``calls``.

    ``typical`` is each length's mean on each flow, on the scale of ``levels``.
    """
    inside = reads.inserts.mask(reads.flows, margin=1)
    single_levels = Levels(*(values.astype(np.float32) for values in levels))
    scaled = single_levels.to_lengths(reads.signals)
    cuts = (typical[:-1] + typical[1:]) / 2
    for length in range(_FITTED):
        is_near = np.abs(scaled - cuts[length].astype(np.float32)) < _NEAR
        rows, flows = np.nonzero(inside & is_near)
        near = _NearThreshold(
            flows=flows,
            excess=scaled[rows, flows] - cuts[length, flows],
            is_longer=calls[rows, flows] > length,
        )
        cuts[length] += _best_shift(near, _SOFTNESS * (1 + length / 4), smoother)
    return Thresholds.from_curves(reads.flow_order, levels.to_signals(cuts), levels.to_signals(typical))


def _best_shift(near: _NearThreshold, softness: float, smoother: FlowSmoother) -> np.ndarray:
    """Logistic regression of the calls on the signals, with an intercept that is smooth along the flows."""
    run_flows = len(smoother.nucleotides)
    shift = np.zeros(run_flows)
    for _ in range(_NEWTON_STEPS):
        predicted = 1 / (1 + np.exp((shift[near.flows] - near.excess) / softness))
        precision = np.bincount(near.flows, predicted * (1 - predicted), run_flows) / softness**2
        gradient = np.bincount(near.flows, predicted - near.is_longer, run_flows) / softness
        shift = smoother.curve(precision, precision * shift + gradient, _DRIFT)
        shift = shift.clip(-_MOST_SHIFT, _MOST_SHIFT)
    return shift
