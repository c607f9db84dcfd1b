"""Notices about inputs that can be called, but probably not as their user meant."""

from collections.abc import Mapping

import numpy as np

from calibrator.core.methods import FIXED
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.survey import Survey
from calibrator.notices import Notice
from calibrator.notices.fitting import OTHER_LEVELS, UNLIKE_INPUT
from calibrator.notices.jobs import FEW_WELLS

_FEW_KEPT = 0.05  # Even a poorly loaded chip gives reads from a larger share of its wells.


def unsuited_inputs(calibrated: CalibratedRun, name: str) -> list[Notice]:
    """A notice for each input that a saved calibration, called ``name``, does not suit."""
    return [OTHER_LEVELS(source, calibration=name) for source in _inputs_off_levels(calibrated)]


def unlike_inputs(calibrated: CalibratedRun) -> list[Notice]:
    """A notice for each input that does not belong in one calibration with the others."""
    if len(np.unique(calibrated.subsample.inputs)) < 2:
        return []
    return [UNLIKE_INPUT(source) for source in _inputs_off_levels(calibrated)]


def few_wells(survey: Survey, left_out: Mapping[str, int]) -> list[Notice]:
    """A notice if hardly any raw well gave a read."""
    wells = survey.reads.total()
    kept = wells - sum(left_out.values())
    if not survey.raw_wells or kept >= _FEW_KEPT * wells:
        return []
    return [FEW_WELLS(survey.source, kept=kept, wells=wells)]


def _inputs_off_levels(calibrated: CalibratedRun) -> list[str]:
    calibration = calibrated.calibration
    # A front end that calls reads scales each by itself, and fixed thresholds belong to no run.
    if calibration.model is None or calibration.front_end.calls_reads or calibration.method is FIXED:
        return []
    subsample = calibrated.subsample
    sources = []
    for number in np.unique(subsample.inputs):
        reads = subsample.take(subsample.inputs == number).reads
        if not calibration.model.emission.suits(reads):
            sources.append(calibrated.inputs.source(number))
    return sources
