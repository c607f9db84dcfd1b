"""From a subsample to the offsets that its method asks for."""

import logging

import numpy as np

from calibrator import notices
from calibrator.core.alternatives import Alternatives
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
from calibrator.signals.model import Model
from calibrator.signals.options import FitOptions
from calibrator.signals.stored_probabilities.counts import CountMatcher, MatchedOffsets
from calibrator.signals.stored_probabilities.model import LONGEST_CHARGED, TRANSITIONS, ProbabilityModel
from calibrator.signals.stored_probabilities.offsets import Offsets
from calibrator.signals.stored_probabilities.regression import fit_offsets
from calibrator.signals.stored_probabilities.sides import stated_costs
from calibrator.signals.summary import FitSummary
from calibrator.thresholds.optimiser import CountMatch

logger = logging.getLogger(__name__)

# Fewer judged flows hold only a few hundred errors, from a few places that may all be odd.
_FEWEST_JUDGED = 100_000
# An offset is a mean over flows that differ in ways which the instrument saw and the model cannot. So a read
# by itself keeps its call unless another length is twice as likely.
_MARGIN = 0.7
_OTHER_SEQUENCE_ODDS = 30.0  # Two differences with these odds, close together, are no errors.
_READS_FOR_ERRORS = 3_000
_CLEARLY_MORE = 1.02
_CHAIN = MarkovPrior(TRANSITIONS, LONGEST_CHARGED)


def fit_probability_model(subsample: Reads, options: FitOptions) -> tuple[Model, None, FitSummary]:
    """As `fit_signal_model`, with no table. This never fails, since offsets of zero change nothing."""
    stored = subsample.stored_lengths()
    costs = stated_costs(Alternatives.of(subsample))
    learned, judged = _learn_from_overlaps(subsample, stored, costs, options.threads)
    matched, count_match = _match_counts(subsample, stored, costs, options)
    source = options.method.thresholds
    model = {
        ThresholdSource.HALFWAY: ProbabilityModel(Offsets.zero(subsample.flows)),
        ThresholdSource.COUNTS: ProbabilityModel(matched.offsets),
        ThresholdSource.MODEL: learned,
    }[source]

    before, after = _errors_per_kb(subsample, learned, model)
    warnings = []
    if source is ThresholdSource.COUNTS:
        warnings = _count_notices(matched, is_worse=judged > 0 and after > _CLEARLY_MORE * before)
    summary = FitSummary(
        reason=_describe_overlaps(judged) if source is ThresholdSource.MODEL else "",
        valleys=None,
        count_match=count_match,
        miscalibrated=before > 2 * after + 1,
        errors_before=before,
        errors_after=after,
        warnings=warnings,
        offsets=model.offsets.between_lengths(),
        miscalibration=before / (after + 0.5),
    )
    # The offsets are fitted to real errors, so no further ones hide from the qualities.
    return Model(model, _CHAIN, shared_noise=0.0), None, summary


def _learn_from_overlaps(
    reads: Reads, stored: np.ndarray, costs: np.ndarray, threads: int
) -> tuple[ProbabilityModel, int]:
    """The model, and the number of flows that it rests on.

    Only a place that holds one length tells the truth about its reads. At any other, real alleles would teach
    the model that sure calls are often wrong.
    """
    as_stated = ProbabilityModel(Offsets.zero(reads.flows))
    evidence = as_stated.evidence(reads, stored)
    places = places_of(reads, evidence, _CHAIN, _OTHER_SEQUENCE_ODDS, threads=threads)
    if places is None:
        return as_stated, 0
    true_lengths = places.findings(evidence, reads).lengths
    is_judged = (true_lengths < MIXED) & ~(reads.columns.keep_stored | reads.columns.no_witness)[:, None]
    judged = np.flatnonzero(is_judged)
    logger.debug("other reads give the true length of %d flows of the subsample", len(judged))
    if len(judged) < _FEWEST_JUDGED:
        return as_stated, 0
    offsets = fit_offsets(judged, true_lengths, stored, costs, encode(reads.flow_order))
    return ProbabilityModel(offsets, _MARGIN), len(judged)


def _match_counts(
    reads: Reads, stored: np.ndarray, costs: np.ndarray, options: FitOptions
) -> tuple[MatchedOffsets, CountMatch | None]:
    matcher = CountMatcher(reads, stored, options.background)
    if not matcher.has_windows:
        return MatchedOffsets(Offsets.zero(reads.flows), unmatched=0, counted=0), None
    matched = matcher.match(costs)
    logger.debug("%d of %d counts of positive flows cannot be matched", matched.unmatched, matched.counted)
    lengths = stored
    if matched.offsets.by_flow.any():
        lengths = _posterior(reads, ProbabilityModel(matched.offsets)).lengths
    return matched, matcher.course(matched, lengths)


def _posterior(reads: Reads, model: ProbabilityModel) -> Evidence:
    evidence = model.evidence(reads, reads.stored_lengths())
    return _CHAIN.posterior(evidence, reads)


def _errors_per_kb(
    subsample: Reads, learned: ProbabilityModel, used: ProbabilityModel
) -> tuple[float, float]:
    """By the ``learned`` model: the errors of the stored calls, and those of the model that is ``used``."""
    reads = subsample[evenly_spaced(len(subsample), _READS_FOR_ERRORS)]
    posterior = _posterior(reads, learned)
    new_lengths = posterior.lengths if used is learned else _posterior(reads, used).lengths
    before, _ = expected_errors(posterior, reads.stored_lengths(), reads.inserts).per_kb()
    after, _ = expected_errors(posterior, new_lengths, reads.inserts).per_kb()
    return before, after


def _describe_overlaps(judged: int) -> str:
    if judged:
        return f"The stored probabilities were corrected by what other reads show of {judged:,} flows."
    return "Too few reads overlap to check the stored probabilities, so they are taken as they are."


def _count_notices(matched: MatchedOffsets, is_worse: bool) -> list[Notice]:
    found = []
    if matched.unmatched:
        found.append(notices.COUNTS_OUT_OF_REACH(unmatched=matched.unmatched, total=matched.counted))
    if is_worse:
        found.append(notices.COUNTS_DO_HARM())
    return found
