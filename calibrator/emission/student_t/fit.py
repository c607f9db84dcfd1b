"""From a sample of a run to a calibration: counts, then levels, then the signal model, then what to trust."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibrator.calibration import Calibration, Context
from calibrator.core.defaults import TABLE_METHODS
from calibrator.core.reads import Reads
from calibrator.emission.checks import fits_flow_order, has_peaks
from calibrator.emission.ffcm.optimiser import MatchedCounts, match_counts
from calibrator.emission.options import FitOptions
from calibrator.emission.peaks import measure_peaks
from calibrator.emission.student_t.shared_noise import shared_noise
from calibrator.emission.student_t.table import table_between
from calibrator.emission.student_t.training import Trained, train
from calibrator.emission.summary import FitSummary
from calibrator.emission.thresholds import Thresholds
from calibrator.priors.kmers import DEEP_GAIN

FEWEST_READS, FEWEST_FLOWS = 30, 4000  # with an insert, and inside inserts
_MODEL_FLOWS = 500_000  # more would hardly improve the few hundred parameters that matter
_OUTSIDE_VALLEY = (
    "the thresholds that match the counts lie outside the valley between 0-mers and 1-mers, so the "
    "bases are not independent and these calls may be worse than the stored ones; use --method auto, "
    "or another --background"
)


def fit_calibration(sample: Reads, options: FitOptions) -> tuple[Calibration, FitSummary]:
    """Fit on reads whose signals hold no phasing.

    The summary is that of the chain on this sample: whether context is used depends on the whole run.
    """
    sizes = sample.inserts.end - sample.inserts.first
    if np.count_nonzero(sizes > 1) < FEWEST_READS or sizes.sum() < FEWEST_FLOWS:
        need = f"{FEWEST_READS} reads with {FEWEST_FLOWS:,} flows in their inserts"
        return uncalibrated(sample, options, f"the run is too small to calibrate (it needs {need})")
    # One thread, because a sum that is split among threads depends on their number.
    with threadpool_limits(1, "blas"):
        return _fit(sample, options)


def uncalibrated(sample: Reads, options: FitOptions, why: str) -> tuple[Calibration, FitSummary]:
    method = "fixed" if options.method == "fixed" else "stored"
    if method == "fixed" or sample.calls is None:
        outcome = "the reads are called by rounding"
    elif options.after_phasing:
        outcome = "the reads are called with a model of their phasing alone"
    else:
        outcome = "the stored calls are kept"
    table, message = Thresholds.fixed(sample.flow_order), f"{why}, so {outcome}"
    reason = message[0].upper() + message[1:] + "."
    summary = FitSummary(options.method, method, reason, table, table, None, False, None, None, [message])
    return Calibration(method, sample.key, int(options.max_quality), table), summary


def _illegible(sample: Reads, options: FitOptions, why: str) -> tuple[Calibration, FitSummary]:
    calibration, summary = uncalibrated(sample, options, why)
    return calibration, replace(summary, legible=False)


def _thinned(reads: Reads, flows: int) -> Reads:
    """Evenly spaced reads with at most about so many flows up to their ends."""
    rows = np.flatnonzero(reads.inserts.end > reads.inserts.first)
    wanted = int(np.ceil(len(rows) * min(flows / reads.inserts.end[rows].sum(), 1)))
    return reads[rows[np.arange(wanted) * len(rows) // wanted]]


def _fit(sample: Reads, options: FitOptions) -> tuple[Calibration, FitSummary]:
    reads = _thinned(sample, _MODEL_FLOWS // 2 if options.method in TABLE_METHODS else _MODEL_FLOWS)
    counted = sample if options.method == "ffcm" else reads  # only then do the counts have the last word
    matched = match_counts(counted, counted.stored_lengths(), options.background)
    if matched is None:
        return _illegible(sample, options, "the signals do not divide into empty and positive flows")
    trained = train(reads, matched.levels, options)
    if options.method == "auto" and not has_peaks(reads, trained.model.levels):
        return _illegible(sample, options, "the signals show no peaks at whole lengths")
    if not fits_flow_order(reads, trained.plain_calls):
        return _illegible(sample, options, "the signals do not fit the flow order (check --flow-order)")

    valleys = trained.table_for(trained.plain_calls)
    if options.method == "fixed":
        table = Thresholds.fixed(reads.flow_order)
    elif options.method == "ffcm":
        table = table_between(reads.flow_order, trained.levels_from_counts, matched.cuts)
    else:
        table = trained.table_for(trained.posterior.lengths)
    least_gain = {"auto": DEEP_GAIN, "context": 0.0}.get(options.method)
    calibration = Calibration(
        method="chain" if options.method == "auto" else options.method,
        key=sample.key,
        max_quality=int(options.max_quality),
        thresholds=table,
        model=trained.model,
        transitions=trained.transitions,
        peaks=measure_peaks(reads, trained.posterior.lengths, table),
        shared_noise=round(shared_noise(reads, trained.posterior.lengths, trained.model.levels), 4),
        context=None if least_gain is None else Context(float(options.context_limit), least_gain),
    )
    # Rounded as in its file, so that a fitted calibration and a loaded one give the same calls.
    calibration = Calibration.from_dict(calibration.to_dict())
    before, after = trained.errors_per_kb(reads.stored_lengths())
    at_valleys = trained.errors_per_kb(valleys.call_batch(reads.signals))[0]
    summary = FitSummary(
        requested=options.method,
        method=calibration.method,
        reason="" if options.method in TABLE_METHODS else _describe_trust(trained),
        thresholds=calibration.thresholds,
        valleys=valleys,
        count_match=matched.course,
        miscalibrated=before > 2 * at_valleys + 1,
        errors_before=before,
        errors_after=after,
        warnings=_count_warnings(matched) if options.method == "ffcm" else [],
    )
    return calibration, summary


def _describe_trust(trained: Trained) -> str:
    odds = np.exp(trained.model.trust[:, 0].max())
    if odds < 1.05:
        return "The stored calls add nothing to their signals, so they get no extra weight."
    why = "The stored calls know more than their signals" if trained.stored_know_more else "The run is small"
    return f"{why}, so a stored call is favoured by odds of up to {odds:.2g} to 1."


def _count_warnings(matched: MatchedCounts) -> list[str]:
    unsettled = ["the count optimiser did not converge"] * (not matched.course.converged)
    return unsettled + [_OUTSIDE_VALLEY] * (not matched.course.in_valley)
