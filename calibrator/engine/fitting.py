"""Giving a run its calibration: one that is fitted to it, or a saved one."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from calibrator import notices
from calibrator.calibration import Calibration, ContextLimits
from calibrator.core.methods import CHAIN, CONTEXT, FIXED, STORED, ThresholdSource
from calibrator.core.reads import Reads
from calibrator.engine import checks
from calibrator.engine.batch import Batch
from calibrator.engine.calibrated_run import CalibratedRun, rescaling_stage, through_front_end
from calibrator.engine.inputs import InputRun
from calibrator.engine.suitability import fit_model, unsuited_inputs
from calibrator.engine.survey import survey_run
from calibrator.errors import InputError
from calibrator.notices import Notice
from calibrator.phasing import Phasing, holds_phasing
from calibrator.places.learning import DEEP_OVERLAP, SamplePriors
from calibrator.qc import IndependenceResult, assess_independence
from calibrator.signals.groups import GroupFinding, Groups, compare_groups
from calibrator.signals.options import FitOptions
from calibrator.signals.summary import CannotFit, FitSummary
from calibrator.thresholds.table import Thresholds

logger = logging.getLogger(__name__)

_UNREADABLE = "The signals could not be read as bases, so they say nothing about the sample."
_MIXED = "No one set of thresholds suits all the inputs, and their miscalls would pass for dependence."
_OTHER_KIND = {
    True: "its reads hold flow signals, but the calibration is for Ultima Genomics' probabilities",
    False: "its reads hold Ultima Genomics' probabilities, but the calibration is for flow signals",
}


@dataclass(frozen=True, eq=False)
class Fit:
    """A run with a calibration of its own, and what the fit found."""

    calibrated: CalibratedRun
    summary: FitSummary
    options: FitOptions
    groups: list[GroupFinding]
    mixed: bool  # Whether some input does not belong in one calibration with the others.

    @property
    def calibration(self) -> Calibration:
        return self.calibrated.calibration

    def test_independence(self, alpha: float = 0.05) -> IndependenceResult:
        """Test calls from the signal alone. Others would pass by construction, or inherit their prior."""
        reads = self.calibrated.subsample.fittable().reads
        valleys = self.summary.valleys
        lengths = valleys.call_batch(reads.signals) if valleys else reads.stored_lengths()
        result = assess_independence(reads, lengths, self.options.background, alpha)
        if self.summary.readable and not self.mixed:
            return result
        why = _MIXED if self.mixed else _UNREADABLE
        return IndependenceResult("inconclusive", 1.0, why, alpha, result.background, result.library)

    def describe_groups(self) -> list[dict[str, Any]] | None:
        """How the groups differ, for the report, or None if the run is all one group."""
        reads = self.calibrated.subsample.reads
        table = self.summary.valleys
        if table is None:
            return None
        flows = max(int(reads.inserts.end.mean()), 1)
        threshold = float(table.by_flow(table.cuts)[:flows, 0].mean())
        return [finding.describe(threshold) for finding in self.groups] or None

    def settled(self, priors: SamplePriors | None) -> Fit:
        """The fit with the method that was used, which `AUTO` decides only after it has seen every read."""
        if self.calibration.method is STORED:
            return self
        method = self.options.method
        why = f"The method {method.name} was asked for."
        if method.cautious and priors:
            method = CONTEXT if priors.learned else CHAIN
            why = priors.explanation
        logger.debug("the method is %s. %s", method.name, why)
        summary = replace(self.summary, reason=f"{why} {self.summary.reason}".strip())
        calibrated = replace(self.calibrated, calibration=replace(self.calibration, method=method))
        return replace(self, calibrated=calibrated, summary=summary)


def fit_run(run: InputRun, options: FitOptions, *, will_call: bool = True) -> Fit:
    """Check a run and fit a calibration to it. Without ``will_call``, no notice speaks of new calls."""
    survey = survey_run(run)
    run.progress("fitting", None)
    drawn = survey.subsample.fittable()
    # Merging inputs may have renamed read groups, but the front end will meet each input's own names.
    as_read = replace(drawn.reads, columns=drawn.reads.columns | {"group": drawn.read_groups})
    front_end = Phasing.fit(as_read, options.threads) if _is_phased(as_read) else None
    logger.debug("the front end is %s", "phasing" if front_end else "identity")
    corrected = through_front_end(run, survey, front_end, options.threads)
    subsample = corrected.subsample
    try:
        if front_end and (known_obstacle := front_end.obstacle(as_read)):
            raise CannotFit(known_obstacle, readable=True)
        # A sum that is split among threads depends on their number, so linear algebra gets only one.
        with threadpool_limits(1, "blas"):
            groups, findings, rescaled = _fit_groups(run, subsample.fittable())
            calibration, summary = _fit_model(rescaled.reads, front_end, groups, options)
        if summary.valleys:
            checks.check_changes(rescaled, summary.valleys)
    except CannotFit as obstacle:
        logger.debug("no calibration: %s", obstacle.notice)
        findings = []
        calibration, summary = _uncalibrated(subsample.reads, front_end, options, obstacle, will_call)
    calibration = replace(calibration, fitted_run=survey.fingerprint())
    calibrated = CalibratedRun.of(run, survey, calibration, corrected, options.threads)
    unlike = checks.unlike_inputs(calibrated)
    run.notices.add(*checks.rewritten_inputs(calibrated), *unlike, *summary.warnings)
    # Fixed thresholds ignore the groups, so their calls and all that is said of them stay a mixture.
    ignores_groups = options.method is FIXED and any(finding.own_levels for finding in findings)
    fit = Fit(calibrated, summary, options, findings, mixed=bool(unlike) or ignores_groups)
    rests_on_counts = calibration.method.thresholds is ThresholdSource.COUNTS
    if rests_on_counts and not summary.warnings and fit.test_independence().verdict == "dependent":
        run.notices.add(notices.DEPENDENT_BASES())
    return fit


def use_calibration(run: InputRun, saved: Calibration, name: str, threads: int) -> CalibratedRun:
    """Check a run, and check that a saved calibration suits it. Messages call the calibration ``name``."""
    survey = survey_run(run)
    as_read = survey.subsample.reads
    if as_read.has_signals != (saved.thresholds is not None):
        raise InputError(survey.source, _OTHER_KIND[as_read.has_signals])
    calibration = saved.for_flows(as_read.flow_order, survey.source)
    if as_read.phased and not calibration.phasing:
        cause = "its signals still hold phasing, but the calibration was made without any"
        raise InputError(survey.source, cause)
    if as_read.calls and _is_phased(as_read) != bool(calibration.phasing):
        run.notices.add(notices.OTHER_FRONT_END(survey.source))
    corrected = through_front_end(run, survey, calibration.phasing, threads)
    calibrated = CalibratedRun.of(run, survey, calibration, corrected, threads)
    run.notices.add(*checks.rewritten_inputs(calibrated), *unsuited_inputs(calibrated, name))
    return calibrated


def _is_phased(reads: Reads) -> bool:
    return reads.has_signals and holds_phasing(reads)


def _fit_groups(run: InputRun, subsample: Batch) -> tuple[Groups, list[GroupFinding], Batch]:
    """The groups with levels of their own, what was found for all, and the subsample on the run's scale."""
    if not subsample.reads.has_signals:
        return Groups(), [], subsample
    groupings, findings = compare_groups(run.labels_of(subsample))
    groups = Groups(tuple(groupings))
    if groups:
        subsample = rescaling_stage(groups, run).change(subsample)
    return groups, findings, subsample


def _fit_model(
    reads: Reads, front_end: Phasing | None, groups: Groups, options: FitOptions
) -> tuple[Calibration, FitSummary]:
    trust = front_end.trust_in_calls if front_end else 0.0
    model, thresholds, summary = fit_model(reads, replace(options, trust_in_calls=trust))
    logger.debug("the emission model is %s", model.emission.kind)

    method = options.method
    context = None
    if method.uses_other_reads:
        context = ContextLimits(float(options.context_limit), DEEP_OVERLAP if method.cautious else 0.0)
    calibration = Calibration(
        method=CHAIN if method.cautious else method,
        flow_order=reads.flow_order,
        key=reads.key,
        max_quality=int(options.max_quality),
        phasing=front_end,
        thresholds=thresholds,
        model=model,
        context=context,
        groups=Groups() if method is FIXED else groups,
    )
    # The numbers are rounded as in the file, so that a fitted calibration and a loaded one call alike.
    calibration = replace(Calibration.from_dict(calibration.to_dict()), phasing=front_end)
    return calibration, replace(summary, reason=front_end.explanation) if front_end else summary


def _uncalibrated(
    reads: Reads, front_end: Phasing | None, options: FitOptions, obstacle: CannotFit, will_call: bool
) -> tuple[Calibration, FitSummary]:
    method = FIXED if options.method is FIXED else STORED
    notice: Notice = obstacle.notice
    if method is FIXED or reads.calls is None:
        fallback = notices.Fallback.ROUNDING
    elif front_end and notice.code != notices.TOO_SMALL_FOR_PHASING.code:
        fallback = notices.Fallback.FRONT_END
    else:
        fallback = notices.Fallback.STORED
    if will_call:
        notice = notices.with_fallback(notice, fallback)
    table = Thresholds.fixed(reads.flow_order)
    summary = FitSummary(
        reason=f"{notice[0].upper()}{notice[1:]}.",
        valleys=table,
        count_match=None,
        miscalibrated=False,
        errors_before=None,
        errors_after=None,
        warnings=[notice],
        readable=obstacle.readable,
    )
    highest = int(options.max_quality)
    return Calibration(method, reads.flow_order, reads.key, highest, front_end, table), summary
