"""From a subsample to the offsets that its method asks for."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
import scipy

from calibrator import notices
from calibrator.core.alternatives import Alternatives
from calibrator.core.evidence import STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.methods import ThresholdSource
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.decoding.decode import MarkovPrior
from calibrator.decoding.qualities import LENGTH_CLASSES, expected_errors
from calibrator.notices import Notice
from calibrator.places.calls import MIXED
from calibrator.places.learning import places_of
from calibrator.signals.model import FitOptions, FitSummary, Model
from calibrator.signals.stored_probabilities.model import (
    CERTAINTIES,
    FLOWS_PER_BAND,
    LENGTHS,
    LONGER,
    LONGEST_CHARGED,
    SHORTER,
    STATED_CERTAINTIES,
    TRANSITIONS,
    Offsets,
    ProbabilityModel,
    side_tables,
    stated_costs,
)
from calibrator.theory import Background
from calibrator.thresholds.counts import CountingWindows, divergence, estimate_background
from calibrator.thresholds.optimiser import CountMatch

logger = logging.getLogger(__name__)

# Fewer judged flows hold only a few hundred errors, from a few places that may all be odd.
_FEWEST_JUDGED = 100_000
# An offset is a mean over flows that differ in ways which the instrument saw and the model cannot. So a read
# by itself keeps its call unless another length is twice as likely.
_MARGIN = 0.7
# The places that judge are the easier ones. So unless the offsets mend this share of the errors there, they
# only say how sure each call is, and a margin beyond their reach keeps it.
_LEAST_MENDED = 0.1
_KEEPING_MARGIN = 10.0
_OTHER_SEQUENCE_ODDS = 30.0  # Two differences with these odds, close together, are no errors.
_NEAR_FLOWS = 24  # These hold about the flank of a place.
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
    """The model, and the number of flows that it rests on."""
    true_lengths, is_judged = judge_by_overlaps(reads, stored, threads)
    judged = np.flatnonzero(is_judged)
    logger.debug("other reads give the true length of %d flows of the subsample", len(judged))
    if len(judged) < _FEWEST_JUDGED:
        return ProbabilityModel(Offsets.zero(reads.flows)), 0
    offsets = fit_offsets(judged, true_lengths, stored, costs, encode(reads.flow_order))
    rows = evenly_spaced(len(reads), _READS_FOR_ERRORS)
    calls = _posterior(reads[rows], ProbabilityModel(offsets, _MARGIN)).lengths
    before, after = (((each != true_lengths[rows]) & is_judged[rows]).sum() for each in (stored[rows], calls))
    margin = _MARGIN if after < (1 - _LEAST_MENDED) * before else _KEEPING_MARGIN
    return ProbabilityModel(offsets, margin), len(judged)


def errors_mended(reads: Reads, model: ProbabilityModel, threads: int) -> np.ndarray | None:
    """How many fewer errors each read has under the model, by the other reads. None if that says nothing."""
    if not model.has_offsets or model.margin >= _KEEPING_MARGIN:
        return None
    stored = reads.stored_lengths()
    true_lengths, is_judged = judge_by_overlaps(reads, stored, threads)
    if np.count_nonzero(is_judged) < _FEWEST_JUDGED:
        return None
    calls = _posterior(reads, model).lengths
    before, after = (((each != true_lengths) & is_judged).sum(axis=1) for each in (stored, calls))
    return before - after


def judge_by_overlaps(reads: Reads, stored: np.ndarray, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Reads × flows: the true lengths, and where the other reads show them.

    Only a place that holds one length tells the truth about its reads. At any other, real alleles would teach
    the model that sure calls are often wrong.
    """
    evidence = ProbabilityModel(Offsets.zero(reads.flows)).evidence(reads, stored)
    places = places_of(reads, evidence, _CHAIN, _OTHER_SEQUENCE_ODDS, threads=threads)
    if places is None:
        return stored, np.zeros(stored.shape, bool)
    true_lengths = places.findings(evidence, reads).lengths
    # The copies of a repeat differ at many places, and a rare copy's own lengths lie among those.
    is_near_mixed = scipy.ndimage.maximum_filter1d(true_lengths == MIXED, 2 * _NEAR_FLOWS + 1, axis=1)
    is_judged = (true_lengths < MIXED) & ~is_near_mixed
    is_judged[reads.columns.keep_stored | reads.columns.no_witness] = False
    return true_lengths, is_judged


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


# Offsets of the log odds of 1 against 0 that fit the counts of positive flows to their exact distribution.
#
# They take the place of thresholds. As with those, the divergence is least where the mean counts agree.

# A count that needs a larger offset is off because of the sample's sequence, and not because of its calls.
_LARGEST_OFFSET = 3 * STEPS_PER_NAT
# A count within so many standard errors of its expectation needs no offset. A run has some 60 counts.
_CHANCE = 3.0


class MatchedOffsets(NamedTuple):
    offsets: Offsets
    unmatched: int  # So many counts, each of one nucleotide in one band of flows, were out of reach.
    counted: int


class CountMatcher:
    """The positive flows of some reads' stored calls, and what the theory expects of them."""

    def __init__(self, reads: Reads, stored: np.ndarray, background: str | Background) -> None:
        self._stored = stored
        self._nucleotides = encode(reads.flow_order)
        self._windows = CountingWindows(reads)
        if isinstance(background, str):
            background = estimate_background(stored, self._nucleotides, reads.inserts, background)
        self._background = background

    @property
    def has_windows(self) -> bool:
        """False if the reads are too short to be counted."""
        return bool(self._windows.bands)

    def match(self, costs: np.ndarray) -> MatchedOffsets:
        """``costs`` are the reads' `stated_costs`."""
        offsets = Offsets.zero(self._stored.shape[1])
        flows = self._windows.flows.ravel()
        is_inside = np.repeat(self._windows.inside, self._windows.width, axis=1)
        probabilities = self._windows.positive_probabilities(self._background)[flows]
        unmatched = 0
        counted = 0
        for nucleotide, band in np.ndindex(len(NUCLEOTIDES), offsets.by_flow.shape[-1]):
            chosen = (self._nucleotides[flows] == nucleotide) & (flows // FLOWS_PER_BAND == band)
            inside = is_inside[:, chosen]
            if not inside.any():
                continue
            expected = inside.sum(axis=0) @ probabilities[chosen]
            lengths = self._stored[:, flows[chosen]][inside]
            offset = _matching_offset(lengths, costs[:, flows[chosen]][inside], expected)
            counted += 1
            if offset is None:
                unmatched += 1
            else:
                offsets.by_flow[LONGER, 0, nucleotide, band] = offset
                offsets.by_flow[SHORTER, 1, nucleotide, band] = -offset
        if 2 * unmatched > counted:
            # The background does not describe the sample, so the few counts within reach are so by chance.
            offsets = Offsets.zero(self._stored.shape[1])
        return MatchedOffsets(offsets, unmatched, counted)

    def course(self, matched: MatchedOffsets, new_lengths: np.ndarray) -> CountMatch:
        """The counts of the stored calls and of those that the offsets give."""
        expected = self._windows.expected(self._background)
        before = self._windows.observed(self._stored > 0)
        after = self._windows.observed(new_lengths > 0)
        return CountMatch(
            divergences=[divergence(before, expected), divergence(after, expected)],
            converged=True,
            in_valley=matched.unmatched == 0,
            window=self._windows.width,
            expected=expected[0].sum(axis=0) / expected[0].sum(),
            before=before[0].sum(axis=0),
            after=after[0].sum(axis=0),
        )


def _matching_offset(lengths: np.ndarray, costs: np.ndarray, expected: float) -> float | None:
    """The smallest offset towards a base that brings a count within chance of ``expected``, if any does."""
    missing = expected - np.count_nonzero(lengths)
    share = expected / len(lengths)
    needed = abs(missing) - _CHANCE * np.sqrt(len(lengths) * share * (1 - share))
    if needed <= 0:
        return 0.0
    side = LONGER if missing > 0 else SHORTER
    movable = costs[lengths == (0 if side == LONGER else 1)]
    odds_costs = side_tables().odds_costs[movable[:, side], movable[:, 1 - side]]
    moved = np.cumsum(np.bincount(odds_costs, minlength=_LARGEST_OFFSET))[:_LARGEST_OFFSET]
    if moved[-1] < needed:
        return None
    # An offset moves the calls whose costs are below it.
    return float(np.sign(missing) * (np.searchsorted(moved, needed) + 1) / STEPS_PER_NAT)


# The offsets under which the stored probabilities best predict the true lengths.
#
# Each side is a logistic regression of "the truth lies on this side" against "the call is right". A Gaussian
# prior draws the offsets to zero and neighbouring ones together, so that few overlaps change little.

# The prior's standard deviations in nats. A single nucleotide may depart from the rest by a share of them.
_SPREAD_BY_LENGTH = 0.7
_SPREAD_BY_FLOW = 0.3
_SPREAD_BY_CERTAINTY = 1.5
_NUCLEOTIDE_SHARE = 0.4
_REACH = 4.0  # Entries of a table that lie so far apart have a correlation of 1 / e.
_MOST_ROUNDS = 50
_LARGEST_STEP = 1.0  # Newton's method overshoots where errors are far commoner than stated.
_CONVERGED = 1e-3


class _Classes(NamedTuple):
    """Judged flows that the model cannot tell apart, counted together."""

    nucleotides: np.ndarray
    lengths: np.ndarray
    bands: np.ndarray
    costs: np.ndarray  # Classes × sides.
    outcomes: np.ndarray  # The true length less the call, as -1, 0 or 1.
    counts: np.ndarray


def fit_offsets(
    judged: np.ndarray,
    true_lengths: np.ndarray,
    lengths: np.ndarray,
    costs: np.ndarray,
    nucleotides: np.ndarray,
) -> Offsets:
    """``judged`` are flat indices into the true lengths, the stored ones and their `stated_costs`."""
    offsets = Offsets.zero(lengths.shape[1])
    classes = _classes_of(judged, true_lengths, lengths, costs, nucleotides)
    precision = _prior_precision(offsets.by_flow.shape[-1])
    for side in (SHORTER, LONGER):
        tables = [table[side] for table in offsets]
        fitted = _fit_side(classes, side, [table.shape for table in tables], precision)
        for table, values in zip(tables, np.split(fitted, np.cumsum([t.size for t in tables])), strict=False):
            table.flat = values
    # An empty flow has no shorter side, so these entries only echo the prior.
    offsets.by_length[SHORTER, :, 0] = 0
    return offsets


def _classes_of(
    judged: np.ndarray,
    true_lengths: np.ndarray,
    lengths: np.ndarray,
    costs: np.ndarray,
    nucleotides: np.ndarray,
) -> _Classes:
    flows = judged % lengths.shape[1]
    calls = lengths.take(judged)
    sides = costs.reshape(-1, 2)[judged]
    outcomes = np.sign(true_lengths.take(judged).astype(np.int16) - calls) + 1
    parts = (nucleotides[flows], np.minimum(calls, LENGTHS - 1), flows // FLOWS_PER_BAND, *sides.T, outcomes)
    shape = (len(NUCLEOTIDES), LENGTHS, lengths.shape[1], 256, 256, 3)
    keys, counts = np.unique(np.ravel_multi_index(parts, shape), return_counts=True)
    nucleotide, length, band, shorter, longer, outcome = np.unravel_index(keys, shape)
    return _Classes(nucleotide, length, band, np.column_stack([shorter, longer]), outcome - 1, counts)


def _fit_side(
    classes: _Classes, side: int, shapes: list[tuple[int, ...]], precision: np.ndarray
) -> np.ndarray:
    """One side's three tables, flat and end to end."""
    step = 1 if side == LONGER else -1
    is_relevant = (classes.outcomes != -step) & (classes.lengths + step >= 0)
    own = _Classes(*(values[is_relevant] for values in classes))
    stated = (own.costs[:, side], own.costs[:, 1 - side])
    length_classes = np.minimum(own.lengths, LENGTH_CLASSES - 1)
    entries = [
        (own.nucleotides, own.lengths),
        (length_classes, own.nucleotides, own.bands),
        (length_classes, side_tables().certainties[stated]),
    ]
    design = scipy.sparse.hstack([_indicators(*table) for table in zip(entries, shapes, strict=True)], "csr")
    log_odds = -side_tables().odds_costs[stated] / STEPS_PER_NAT
    return _maximise(design, log_odds, own.outcomes == step, own.counts, precision)


def _indicators(entries: tuple[np.ndarray, ...], shape: tuple[int, ...]) -> scipy.sparse.csr_array:
    """Classes × entries of one table: 1 at the entry that serves each class."""
    columns = np.ravel_multi_index(entries, shape)
    rows = np.arange(len(columns))
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), np.prod(shape)))


def _maximise(
    design: scipy.sparse.csr_array,
    log_odds: np.ndarray,
    is_wrong: np.ndarray,
    counts: np.ndarray,
    precision: np.ndarray,
) -> np.ndarray:
    """Newton's method for the mode of the posterior."""
    offsets = np.zeros(len(precision))
    for _ in range(_MOST_ROUNDS):
        probabilities = scipy.special.expit(log_odds + design @ offsets)
        gradient = design.T @ (counts * (is_wrong - probabilities)) - precision @ offsets
        weights = counts * probabilities * (1 - probabilities)
        curvature = (design.T @ design.multiply(weights[:, None])).toarray() + precision
        step = np.linalg.solve(curvature, gradient)
        size = np.abs(step).max()
        offsets += step * _LARGEST_STEP / max(size, _LARGEST_STEP)
        if size < _CONVERGED:
            break
    return offsets


def _prior_precision(bands: int) -> np.ndarray:
    nucleotides = 1 + _NUCLEOTIDE_SHARE**2 * np.eye(len(NUCLEOTIDES))
    classes = np.eye(LENGTH_CLASSES)
    certainties = scipy.linalg.block_diag(
        _neighbourly(STATED_CERTAINTIES), _neighbourly(CERTAINTIES - STATED_CERTAINTIES)
    )
    covariances = [
        _SPREAD_BY_LENGTH**2 * np.kron(nucleotides, _neighbourly(LENGTHS)),
        _SPREAD_BY_FLOW**2 * np.kron(classes, np.kron(nucleotides, _neighbourly(bands))),
        _SPREAD_BY_CERTAINTY**2 * np.kron(classes, certainties),
    ]
    return scipy.linalg.block_diag(*map(np.linalg.inv, covariances))


def _neighbourly(size: int) -> np.ndarray:
    """The correlations of a row of entries, which fall with their distance."""
    positions = np.arange(size)
    return np.exp(-np.abs(positions[:, None] - positions) / _REACH)
