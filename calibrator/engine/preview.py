"""Trying out calling and trimming on the subsample, for the report's plots and advice."""

from __future__ import annotations

from calibrator.core.subsample import every_nth
from calibrator.decoding.qualities import expected_errors
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.called import Called
from calibrator.engine.calling import call_batch
from calibrator.engine.totals import count_called, without_left_out
from calibrator.qc import RunCounters, assess_drift
from calibrator.report.build import Preview, TrimmingTrial
from calibrator.samples.trimming import Trimming

_FLOWS = 1_500_000  # These show a drift of half a per cent, and take little time beside the fit.
_TRIAL_FLOWS = 400_000
_TRIAL_QUALITIES = (10, 15, 20, 25, 30)
_TRIAL_MIN_LENGTH = 50  # Shorter reads seldom map to one place.


def preview_run(calibrated: CalibratedRun) -> Preview:
    """Call some of the subsample, each read by itself."""
    calibration = calibrated.calibration
    if calibration.model is None:
        return Preview()
    subsample = calibrated.subsample
    called = call_batch(
        subsample.take(every_nth(len(subsample) * subsample.reads.flows, _FLOWS)), calibration
    )
    stored = None if calibrated.survey.raw_wells else called.given_lengths()
    return Preview(
        counters=count_called(called),
        drift=assess_drift(called.reads, stored, called.posterior.lengths),
        trimming=_try_trimming(called),
    )


def _try_trimming(called: Called) -> list[TrimmingTrial]:
    rows = every_nth(called.stored.size, _TRIAL_FLOWS)
    reads = called.inserts_as_reads()[rows]
    posterior = called.decoded.take(rows).copy()
    untrimmed = RunCounters.of(reads, reads)
    trials = []
    for quality in _TRIAL_QUALITIES:
        kept = without_left_out(Trimming(quality, _TRIAL_MIN_LENGTH).apply(reads))
        counters = RunCounters.of(kept, kept)
        if not counters.bases:
            break
        _, errors_per_kb = expected_errors(posterior, posterior.lengths, kept.inserts).per_kb()
        trial = TrimmingTrial(
            quality=quality,
            min_length=_TRIAL_MIN_LENGTH,
            reads_kept=counters.filled_inserts / untrimmed.filled_inserts,
            bases_kept=counters.bases / untrimmed.bases,
            mean_length=counters.mean_length,
            expected_errors_per_kb=errors_per_kb,
            q20_share=counters.q20_share,
        )
        trials.append(trial)
    return trials
