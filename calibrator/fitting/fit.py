"""From a sample of a run to a calibration: counts, then levels, then the signal model, then what to trust."""

from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibrator.calling.decode import decode_chain
from calibrator.calling.evidence import Evidence
from calibrator.calling.levels import Levels
from calibrator.calling.qualities import expected_errors
from calibrator.calling.thresholds import TABLE_LENGTHS, Thresholds
from calibrator.fitting.background import estimate_background
from calibrator.fitting.calibration import Calibration, Context, Peaks
from calibrator.fitting.counts import MatchedCounts, match_counts
from calibrator.fitting.levels import Sample, levels_likelihood, refine_levels
from calibrator.fitting.options import FitOptions
from calibrator.fitting.shared_noise import shared_noise
from calibrator.fitting.signal_fit import SignalFit
from calibrator.fitting.smoothing import FlowSmoother
from calibrator.fitting.summary import FitSummary
from calibrator.fitting.table import table_agreeing_with, table_between
from calibrator.fitting.trust import measure_trust
from calibrator.reads import Reads, encode

FEWEST_READS, FEWEST_FLOWS = 30, 4000  # with an insert, and inside inserts
_MODEL_FLOWS = 600_000  # more would hardly improve the few hundred parameters that matter
_ROUNDS = 7
_DEEP_GAIN = 0.3  # nats a base; k-mers that save less mostly come from duplicates, which share their errors
_HOPELESS = 250.0  # expected errors per kb at which signals show no peaks to calibrate
_OUTSIDE_VALLEY = (
    "the thresholds that match the counts lie outside the valley between 0-mers and 1-mers, so the bases are not "
    "independent and these calls may be worse than the stored ones; use --method auto, or another --background"
)


def fit_calibration(
    sample: Reads, options: FitOptions, least_trust: float = 0.0
) -> tuple[Calibration, FitSummary]:
    """Fit on reads whose signals hold no phasing. ``least_trust`` is in nats, in favour of any stored call.

    The summary is that of the chain on this sample: whether context is used depends on the whole run.
    """
    sizes = sample.inserts.end - sample.inserts.first
    if np.count_nonzero(sizes > 1) < FEWEST_READS or sizes.sum() < FEWEST_FLOWS:
        need = f"{FEWEST_READS} reads with {FEWEST_FLOWS:,} flows in their inserts"
        return uncalibrated(sample, options, f"the run is too small to calibrate (it needs {need})")
    # One thread, because a sum that is split among threads depends on their number.
    with threadpool_limits(1, "blas"):
        return _fit(sample, options, least_trust)


def uncalibrated(sample: Reads, options: FitOptions, why: str) -> tuple[Calibration, FitSummary]:
    method = "fixed" if options.method == "fixed" else "stored"
    outcome = "its signals are rounded" if method == "fixed" else "its stored calls are kept"
    table, message = Thresholds.fixed(sample.flow_order), f"{why}, so {outcome}"
    reason = message[0].upper() + message[1:] + "."
    summary = FitSummary(options.method, method, reason, table, table, None, False, None, None, [message])
    return Calibration(method, sample.key, int(options.max_quality), table), summary


def _thinned(reads: Reads, flows: int) -> Reads:
    """Evenly spaced reads with at most about so many flows up to their ends."""
    rows = np.flatnonzero(reads.inserts.end > reads.inserts.first)
    wanted = int(np.ceil(len(rows) * min(flows / reads.inserts.end[rows].sum(), 1)))
    return reads[rows[np.arange(wanted) * len(rows) // wanted]]


def _fit(sample: Reads, options: FitOptions, least_trust: float) -> tuple[Calibration, FitSummary]:
    reads = _thinned(sample, _MODEL_FLOWS)
    stored, nucleotides = reads.stored_lengths(), encode(reads.flow_order)
    counted = sample if options.method == "ffcm" else reads  # only then do the counts have the last word
    matched = match_counts(counted, counted.stored_lengths(), options.background)
    if matched is None:
        return uncalibrated(sample, options, "the signals do not divide into empty and positive flows")

    smoother, values = FlowSmoother(nucleotides), Sample.of(reads)
    # In amplicons every read is positive on the same flows, so the nominal levels can be the better start.
    starts = [
        refine_levels(values, start, smoother) for start in (matched.levels, Levels.nominal(reads.flows))
    ]
    levels = max(starts, key=lambda start: levels_likelihood(values, start))
    fit = SignalFit(reads, stored, levels, smoother)
    transitions = _train(fit, reads)

    unaided = decode_chain(fit.evidence, nucleotides, reads.inserts.end, transitions)
    model = replace(fit.model, trust=measure_trust(reads, stored, unaided) + least_trust)
    posterior = decode_chain(model.weigh(reads, stored), nucleotides, reads.inserts.end, transitions)
    before, after = expected_errors(posterior, stored, reads.inserts).per_kb()
    if after > _HOPELESS and options.method == "auto":
        return uncalibrated(sample, options, "the signals show no peaks at whole lengths")

    typical = fit.typical_lengths(TABLE_LENGTHS)
    valleys = table_agreeing_with(reads, fit.evidence.plain_calls(), levels, typical, smoother)
    if options.method == "fixed":
        table = Thresholds.fixed(reads.flow_order)
    elif options.method == "ffcm":
        table = table_between(reads.flow_order, starts[0], matched.cuts)
    else:
        table = table_agreeing_with(reads, posterior.lengths, levels, typical, smoother)
    method = "chain" if options.method == "auto" else options.method
    context = None
    if options.method in ("auto", "context"):
        least_gain = _DEEP_GAIN if options.method == "auto" else 0.0
        context = Context(float(options.context_limit), least_gain)
    calibration = Calibration(
        method,
        sample.key,
        int(options.max_quality),
        table,
        model,
        transitions,
        _peaks(reads, table, unaided),
        round(shared_noise(reads, unaided.lengths, levels), 4),
        context,
    )
    # Calls must not depend on whether a calibration was fitted or loaded, so it is rounded as its file will be.
    calibration = Calibration.from_dict(calibration.to_dict())
    at_valleys = expected_errors(posterior, valleys.call_batch(reads.signals), reads.inserts).per_kb()[0]
    summary = FitSummary(
        requested=options.method,
        method=method,
        reason=_describe_trust(model.trust) if method in ("chain", "context") else "",
        thresholds=calibration.thresholds,
        valleys=valleys,
        count_match=matched.course,
        miscalibrated=before > 2 * at_valleys + 1,
        errors_before=before,
        errors_after=after,
        warnings=_count_warnings(matched) if method == "ffcm" else [],
    )
    return calibration, summary


def _train(fit: SignalFit, reads: Reads) -> np.ndarray:
    """Fit and decode in turn. Returns the transitions between bases."""
    nucleotides = encode(reads.flow_order)
    fit.improve(Evidence.certain(fit.evidence.lengths))
    transitions = estimate_background(fit.evidence.lengths, nucleotides, reads.inserts, "markov").transitions
    transitions = np.maximum(transitions, 0.01)  # a few amplicons must not rule out a pair of bases
    for _ in range(_ROUNDS - 1):
        fit.improve(decode_chain(fit.evidence, nucleotides, reads.inserts.end, transitions))
    return transitions


def _peaks(reads: Reads, table: Thresholds, posterior: Evidence) -> Peaks:
    inside = reads.inserts.mask(reads.flows, margin=1) & (posterior.lengths < TABLE_LENGTHS)
    lengths, nominal = posterior.lengths[inside], np.arange(TABLE_LENGTHS)
    residuals = (table.straighten(reads.signals)[inside].clip(min=0) - lengths).clip(-1, 1)
    counts, sums, squares = (np.bincount(lengths, residuals**power, TABLE_LENGTHS) for power in range(3))
    # Lengths that the sample lacks are as wide as the shorter ones suggest.
    growth, borrowed = (1 + 0.3 * nominal) ** 2, 20
    usual = growth * (squares[1:].sum() + 0.01) / (counts[1:] @ growth[1:] + 1)
    offsets = sums / (counts + borrowed)
    spreads = np.sqrt(np.maximum((squares + borrowed * usual) / (counts + borrowed) - offsets**2, 1e-4))
    shares = np.maximum((counts + 0.25**nominal) / (counts + 0.25**nominal).sum(), 1e-6)
    return Peaks(shares, np.maximum(nominal + offsets, 1e-3), spreads)


def _describe_trust(trust: np.ndarray) -> str:
    if not trust.any():
        return "The stored calls add nothing to their signals, so they get no extra weight."
    return (
        "The stored calls know more than their signals, so they are favoured by odds of up to "
        f"{np.exp(trust[:, 0].max()):.2g} to 1."
    )


def _count_warnings(matched: MatchedCounts) -> list[str]:
    unsettled = ["the count optimiser did not converge"] * (not matched.course.converged)
    return unsettled + [_OUTSIDE_VALLEY] * (not matched.course.in_valley)
