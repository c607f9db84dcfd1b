"""Whether a saved calibration suits the run that it is applied to."""

import logging
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from calibrator.core.methods import CHAIN, FIXED
from calibrator.core.subsample import evenly_spaced
from calibrator.decoding.qualities import expected_errors
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.calling import call_batch
from calibrator.engine.checks import inputs_off_levels
from calibrator.notices import Notice
from calibrator.notices.fitting import OTHER_LEVELS, OTHER_NOISE
from calibrator.places.markov import MarkovPrior
from calibrator.signals.interface import CannotFit
from calibrator.signals.options import FitOptions

logger = logging.getLogger(__name__)

_FEWEST_FLOWS = 40_000  # A fit to fewer is too rough to judge another by, and too slow beside calling them.
_MOST_FLOWS = 150_000
# A fit always favours its own calls, so a calibration has to be clearly worse before that counts.
_CLEARLY_MORE = 1.3
_ERRORS_PER_KB = 0.5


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
    options = FitOptions(CHAIN, trust_in_calls=calibration.front_end.trust_in_calls)
    try:
        with threadpool_limits(1, "blas"):
            fit = type(calibration.model.emission).fit(reads, options)
    except CannotFit:
        return None
    # Both are compared under the chain, so that it does not matter what other reads would add.
    applied = call_batch(batch, replace(calibration, method=CHAIN))
    posterior = MarkovPrior(fit.transitions).posterior(fit.model.evidence(reads, applied.stored), reads)

    def errors_per_kb(lengths: np.ndarray) -> float:
        return expected_errors(posterior, lengths, reads.inserts).per_kb()[0]

    return (
        errors_per_kb(applied.given_lengths()),
        errors_per_kb(applied.posterior.lengths),
        errors_per_kb(posterior.lengths),
    )
