"""From a subsample to a fitted model: counts, then levels, then the signal model, then what to trust."""

import logging
from dataclasses import replace

import numpy as np

from calibrator import notices
from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.methods import ThresholdSource
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.decoding.decode import MarkovPrior
from calibrator.decoding.qualities import expected_errors
from calibrator.notices import Notice
from calibrator.places.calls import MIXED
from calibrator.places.learning import places_of
from calibrator.signals.checks import fits_flow_order, has_peaks
from calibrator.signals.model import Model
from calibrator.signals.options import FitOptions
from calibrator.signals.peaks import measure_peaks
from calibrator.signals.smoothing import FlowSmoother
from calibrator.signals.student_t.chain_fit import fit_chain
from calibrator.signals.student_t.maximisation import SignalFit
from calibrator.signals.student_t.shared_noise import shared_noise
from calibrator.signals.student_t.starting_levels import find_starting_levels
from calibrator.signals.student_t.table import table_agreeing_with, table_between
from calibrator.signals.student_t.trust import measure_trust, small_run_margin
from calibrator.signals.summary import CannotFit, FitSummary
from calibrator.thresholds.optimiser import MatchedCounts, match_counts
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

logger = logging.getLogger(__name__)

FEWEST_READS = 30  # Only those with an insert count.
FEWEST_FLOWS = 4000  # Only those inside inserts count.
_MODEL_FLOWS = 350_000  # More would hardly improve the few hundred parameters that matter.
# How far a front end's calls are trusted depends on whether the reads overlap, which takes more to see.
_FLOWS_AFTER_FRONT_END = 500_000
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
    flows = _FLOWS_AFTER_FRONT_END if options.trust_in_calls else _MODEL_FLOWS
    reads = _thinned(subsample, flows // 2 if method.calls_by_table else flows)
    # All the reads are counted only where the counts have the last word.
    counted = subsample if method.thresholds is ThresholdSource.COUNTS else reads
    matched = match_counts(counted, counted.stored_lengths(), options.background)
    if matched is None:
        raise CannotFit(notices.NO_POSITIVE_FLOWS())

    stored = reads.stored_lengths()
    smoother = FlowSmoother(encode(reads.flow_order))
    start = find_starting_levels(reads, matched.levels, smoother, options.threads)
    fit = SignalFit(reads, stored, start, smoother, options.threads)
    chain, used_places = _train(fit, reads, options, is_redundant=start.is_redundant)
    posterior = chain.posterior(fit.evidence, reads)
    trust, trust_reason = _trust(reads, stored, posterior, options, used_places)
    emission = replace(fit.model, trust=trust)
    if trust.any():
        posterior = chain.posterior(emission.evidence(reads, stored), reads)
    plain_calls = fit.evidence.plain_calls()
    if method.cautious and not has_peaks(reads, emission.levels):
        raise CannotFit(notices.NO_PEAKS())
    if not fits_flow_order(reads, plain_calls):
        raise CannotFit(notices.WRONG_FLOW_ORDER())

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


def _train(fit: SignalFit, reads: Reads, options: FitOptions, is_redundant: bool) -> tuple[MarkovPrior, bool]:
    """Improve the fit and decode in turn. The result is the chain, and whether other reads took part."""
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
    return chain, places is not None


def _trust(
    reads: Reads, stored: np.ndarray, posterior: Evidence, options: FitOptions, used_places: bool
) -> tuple[np.ndarray, str]:
    """The model's `trust` in the stored calls, and a sentence that explains it."""
    earned = measure_trust(reads, stored, posterior)
    will_use_places = used_places and options.method.uses_other_reads and not options.reads_alone
    if options.trust_in_calls and will_use_places:
        # A front end's calls shaped its signals, so their agreement must not count against the other reads.
        # What is left is the trust in the calls with which it overruled a signal.
        earned -= earned[:, :1]
    margin = small_run_margin(reads) if options.method.cautious else 0.0
    logger.debug("the run's size gives the stored calls a margin of %.2f nats", margin)
    trust = earned + max(options.trust_in_calls, margin)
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
