"""From a subsample to a fitted model: counts, then levels, then the signal model, then what to trust."""

import numpy as np

from calibrator.core.methods import Method, ThresholdSource
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.notices import Notice
from calibrator.notices import fitting as notices
from calibrator.signals.checks import fits_flow_order, has_peaks
from calibrator.signals.interface import CannotFit, EmissionFit
from calibrator.signals.options import FitOptions
from calibrator.signals.peaks import measure_peaks
from calibrator.signals.student_t.shared_noise import shared_noise
from calibrator.signals.student_t.table import table_between
from calibrator.signals.student_t.training import Trained, train
from calibrator.signals.summary import FitSummary
from calibrator.thresholds.optimiser import MatchedCounts, match_counts
from calibrator.thresholds.table import Thresholds

FEWEST_READS = 30  # Only those with an insert count.
FEWEST_FLOWS = 4000  # Only those inside inserts count.
_MODEL_FLOWS = 350_000  # More would hardly improve the few hundred parameters that matter.
# How far a front end's calls are trusted depends on whether the reads overlap, which takes more to see.
_FLOWS_AFTER_FRONT_END = 500_000


def fit_signal_model(subsample: Reads, options: FitOptions) -> EmissionFit:
    """Fit on reads with plain signals.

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
    trained = train(reads, matched.levels, options)
    if method.cautious and not has_peaks(reads, trained.model.levels):
        raise CannotFit(notices.NO_PEAKS())
    if not fits_flow_order(reads, trained.plain_calls):
        raise CannotFit(notices.WRONG_FLOW_ORDER())

    table = _table(method, trained, matched)
    calls = trained.posterior.lengths
    return EmissionFit(
        model=trained.model,
        transitions=trained.chain.transitions,
        peaks=measure_peaks(reads, calls, table),
        shared_noise=round(shared_noise(reads, calls, trained.model.levels), 4),
        summary=_summarise(method, trained, matched, table),
        longest_charged=trained.chain.longest_charged,
    )


def _thinned(reads: Reads, flows: int) -> Reads:
    """Evenly spaced reads with at most about so many flows up to their ends."""
    rows = np.flatnonzero(reads.inserts.end > reads.inserts.first)
    share = min(flows / reads.inserts.end[rows].sum(), 1)
    wanted = int(np.ceil(len(rows) * share))
    return reads[rows[evenly_spaced(len(rows), wanted)]]


def _table(method: Method, trained: Trained, matched: MatchedCounts) -> Thresholds:
    flow_order = trained.reads.flow_order
    if method.thresholds is ThresholdSource.HALFWAY:
        return Thresholds.fixed(flow_order)
    if method.thresholds is ThresholdSource.COUNTS:
        return table_between(flow_order, trained.levels_from_counts, matched.cuts)
    return trained.table_for(trained.posterior.lengths)


def _summarise(method: Method, trained: Trained, matched: MatchedCounts, table: Thresholds) -> FitSummary:
    reads = trained.reads
    valleys = trained.table_for(trained.plain_calls)
    before, after = trained.errors_per_kb(reads.stored_lengths())
    at_valleys, _ = trained.errors_per_kb(valleys.call_batch(reads.signals))
    miscalibration = before / (at_valleys + 0.5)
    return FitSummary(
        requested=method.name,
        method=method.name,
        reason="" if method.calls_by_table else _describe_trust(trained),
        thresholds=table,
        valleys=valleys,
        count_match=matched.course,
        miscalibrated=miscalibration > 2,
        miscalibration=miscalibration,
        errors_before=before,
        errors_after=after,
        warnings=_count_notices(matched) if method.thresholds is ThresholdSource.COUNTS else [],
    )


def _describe_trust(trained: Trained) -> str:
    odds = np.exp(trained.model.trust[:, 0].max())
    if odds < 1.05:
        return "The stored calls add nothing to their signals, so they get no extra weight."
    why = "The stored calls know more than their signals" if trained.stored_know_more else "The run is small"
    return f"{why}, so a stored call is favoured by odds of up to {odds:.2g} to 1."


def _count_notices(matched: MatchedCounts) -> list[Notice]:
    found = []
    if not matched.course.converged:
        found.append(notices.NOT_CONVERGED())
    if not matched.course.in_valley:
        found.append(notices.OUTSIDE_VALLEY())
    return found
