"""Notices about inputs that can be called, but probably not as their user meant."""

import logging
from collections.abc import Mapping

import numpy as np

from calibrator.core.headers import POSTERIORS_NOTE, lines_of
from calibrator.core.methods import FIXED
from calibrator.core.subsample import evenly_spaced
from calibrator.engine.batch import Batch
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.survey import Survey
from calibrator.notices import (
    ALREADY_CALIBRATED,
    FEW_WELLS,
    HOLDS_POSTERIORS,
    IMPLAUSIBLE_CHANGES,
    UNLIKE_INPUT,
    Notice,
)
from calibrator.signals.summary import CannotFit
from calibrator.thresholds.table import Thresholds

logger = logging.getLogger(__name__)

# Bases on the wrong flows give about 0.4, and the noisiest runs that can still be read stay under 0.1.
_MOST_UNEXPLAINED = 0.15
_SIGNALS_TO_LOOK_AT = 1_000_000
_PILE = 30  # Rewritten signals pile up this many hundredths from their calls.
_FEW_KEPT = 0.05  # Even a poorly loaded chip gives reads from a larger share of its wells.


def check_changes(subsample: Batch, valleys: Thresholds) -> None:
    """Raise `CannotFit` if the stored bases do not seem to belong to the signals at all.

    Drift moves the 0|1 threshold one way, so it turns empty flows positive or positive flows empty. Bases
    that lie on the wrong flows need as many changes of the one kind as of the other.
    """
    given = subsample.as_given()
    inside = given.inserts.mask(given.flows, margin=1)
    was_positive = given.stored_lengths() > 0
    is_positive = valleys.call_batch(subsample.reads.signals) > 0
    raised = np.count_nonzero(inside & is_positive & ~was_positive, axis=1)
    lowered = np.count_nonzero(inside & was_positive & ~is_positive, axis=1)
    share = 2 * np.minimum(raised, lowered).sum() / max(np.count_nonzero(inside), 1)
    logger.debug("%.2f%% of flows would change in ways that cancel", 100 * share)
    if share > _MOST_UNEXPLAINED:
        raise CannotFit(IMPLAUSIBLE_CHANGES(share=float(share)))


def rewritten_inputs(calibrated: CalibratedRun) -> list[Notice]:
    """A notice for each input that is our own output."""
    subsample = calibrated.survey.subsample
    found = []
    if any(POSTERIORS_NOTE in line for line in lines_of(subsample.reads.header, "PG")):
        # The headers of several inputs have been merged, so it is not known which one said that.
        found.append(HOLDS_POSTERIORS(calibrated.survey.source if len(calibrated.inputs.names) == 1 else ""))
    for number in np.unique(subsample.inputs):
        rows = np.flatnonzero(subsample.inputs == number)
        rows = rows[evenly_spaced(len(rows), _SIGNALS_TO_LOOK_AT // subsample.reads.flows + 1)]
        if _looks_rewritten(subsample.reads.signals[rows]):
            found.append(ALREADY_CALIBRATED(calibrated.inputs.source(number)))
    return found


def unlike_inputs(calibrated: CalibratedRun) -> list[Notice]:
    """A notice for each input that does not belong in one calibration with the others."""
    if len(np.unique(calibrated.subsample.inputs)) < 2:
        return []
    return [UNLIKE_INPUT(source) for source in inputs_off_levels(calibrated)]


def few_wells(survey: Survey, left_out: Mapping[str, int]) -> list[Notice]:
    """A notice if hardly any raw well gave a read."""
    wells = survey.reads.total()
    kept = wells - sum(left_out.values())
    if not survey.raw_wells or kept >= _FEW_KEPT * wells:
        return []
    return [FEW_WELLS(survey.source, kept=kept, wells=wells)]


def _looks_rewritten(signals: np.ndarray) -> bool:
    """Rewriting keeps settled signals clear of n.50, which piles them up at one distance from their call."""
    distances = np.rint(100 * np.abs(signals - np.rint(signals))).astype(np.uint8)
    counts = np.bincount(distances.ravel(), minlength=51)
    # Signals that were stored in coarser steps leave hundredths empty, so every other one may be a pile.
    before = counts[_PILE - 10 : _PILE]
    usual = max(before[-4:].mean(), counts[_PILE + 1 : _PILE + 5].max())
    pile = counts[_PILE]
    return bool(before.all() and pile > 2 * usual + 4 * np.sqrt(usual + 1))


def inputs_off_levels(calibrated: CalibratedRun) -> list[str]:
    """The inputs whose signals do not lie at the calibration's levels, even on the run's scale."""
    calibration = calibrated.calibration
    # A front end that calls reads scales each by itself, and fixed thresholds belong to no run.
    if calibration.model is None or calibration.phasing or calibration.method is FIXED:
        return []
    subsample = calibrated.subsample.fittable()
    sources = []
    for number in np.unique(subsample.inputs):
        reads = subsample.take(subsample.inputs == number).reads
        if not calibration.model.emission.suits(reads):
            sources.append(calibrated.inputs.source(number))
    return sources
