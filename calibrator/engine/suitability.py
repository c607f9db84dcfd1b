"""Whether a saved calibration suits the run that it is applied to."""

import logging
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibrator.core.methods import CHAIN, FIXED
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.decoding.decode import MarkovPrior
from calibrator.decoding.qualities import expected_errors
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.calling import call_batch
from calibrator.engine.checks import inputs_off_levels
from calibrator.notices import OTHER_LEVELS, OTHER_NOISE, Notice
from calibrator.signals.model import Model
from calibrator.signals.options import FitOptions
from calibrator.signals.stored_probabilities.fit import fit_probability_model
from calibrator.signals.student_t.fit import fit_signal_model
from calibrator.signals.summary import CannotFit, FitSummary
from calibrator.thresholds.table import Thresholds

logger = logging.getLogger(__name__)

_FEWEST_FLOWS = 40_000  # A fit to fewer is too rough to judge another by, and too slow beside calling them.
_MOST_FLOWS = 150_000
# A fit always favours its own calls, so a calibration has to be clearly worse before that counts.
_CLEARLY_MORE = 1.3
_ERRORS_PER_KB = 0.5


def fit_model(reads: Reads, options: FitOptions) -> tuple[Model, Thresholds | None, FitSummary]:
    return fit_signal_model(reads, options) if reads.has_signals else fit_probability_model(reads, options)


def unsuited_inputs(calibrated: CalibratedRun, name: str) -> list[Notice]:
    """Notices if the run would be called much better by a calibration of its own than by ``name``."""
    if sources := inputs_off_levels(calibrated):
        return [OTHER_LEVELS(source, calibration=name) for source in sources]
    calibration = calibrated.calibration
    if calibration.method is FIXED or calibration.fitted_run == calibrated.survey.fingerprint():
        return []
    errors = _errors_under_own_fit(calibrated)
    if errors is None:
        return []
    stored, applied, refitted = errors
    logger.debug("errors per kb: %.2f stored, %.2f with %s, %.2f if fitted", stored, applied, name, refitted)
    is_clearly_worse = applied > _CLEARLY_MORE * refitted + _ERRORS_PER_KB
    loses_half_the_gain = applied > (stored + refitted) / 2
    if not (is_clearly_worse and loses_half_the_gain):
        return []
    source = calibrated.survey.source
    return [OTHER_NOISE(source, calibration=name, errors=applied, stored=stored, refitted=refitted)]


def _errors_under_own_fit(calibrated: CalibratedRun) -> tuple[float, float, float] | None:
    """Fit a part of the run afresh. By that fit: the errors per kb as stored, as applied, and its own."""
    calibration = calibrated.calibration
    subsample = calibrated.subsample.fittable()
    flows = int(subsample.reads.inserts.end.sum())
    if calibration.model is None or flows < _FEWEST_FLOWS:
        return None
    batch = subsample.take(evenly_spaced(len(subsample), len(subsample) * _MOST_FLOWS // flows))
    reads = batch.reads
    options = FitOptions(
        CHAIN, trust_in_calls=calibration.phasing.trust_in_calls if calibration.phasing else 0.0
    )
    try:
        with threadpool_limits(1, "blas"):
            model, _, _ = fit_model(reads, options)
    except CannotFit:
        return None
    # Both are compared under the chain, so that it does not matter what other reads would add.
    applied = call_batch(batch, replace(calibration, method=CHAIN))
    posterior = MarkovPrior(model.chain.transitions).posterior(
        model.emission.evidence(reads, applied.stored), reads
    )

    def errors_per_kb(lengths: np.ndarray) -> float:
        return expected_errors(posterior, lengths, reads.inserts).per_kb()[0]

    return (
        errors_per_kb(applied.given_lengths()),
        errors_per_kb(applied.posterior.lengths),
        errors_per_kb(posterior.lengths),
    )
