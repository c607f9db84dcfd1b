"""Giving a run its calibration: one that is fitted to it, or a saved one that is checked against it."""

from __future__ import annotations

import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from calibrator import io, notices
from calibrator.calibration import Calibration, ContextLimits
from calibrator.core.methods import CHAIN, CONTEXT, FIXED, STORED, Method, ThresholdSource
from calibrator.core.reads import Reads
from calibrator.engine import suitability
from calibrator.engine.batch import Batch
from calibrator.engine.call import Depth
from calibrator.engine.demultiplexing import Demultiplexing
from calibrator.engine.rehearsals import Rehearsals
from calibrator.engine.run import Run, Stage
from calibrator.errors import InputError, UsageError
from calibrator.notices import IMPLAUSIBLE_CHANGES, Notice
from calibrator.phasing import Phasing, holds_phasing
from calibrator.places.learning import DEEP_OVERLAP
from calibrator.qc import IndependenceResult, assess_independence
from calibrator.signals.group_comparison import GroupFinding, compare_groups
from calibrator.signals.groups import Groups
from calibrator.signals.model import CannotFit, FitOptions, FitSummary
from calibrator.signals.stored_probabilities.fit import fit_probability_model
from calibrator.signals.student_t.fit import fit_signal_model
from calibrator.theory import Background
from calibrator.thresholds.table import Thresholds

logger = logging.getLogger(__name__)

BackgroundChoice = str | os.PathLike[str] | Background

_UNREADABLE = "The signals could not be read as bases, so they say nothing about the sample."
_MIXED = "No one set of thresholds suits all the groups, and their miscalls would pass for dependence."
_ALREADY_CALIBRATED = "These reads have been calibrated before, so they keep their calls."
_OTHER_KIND = {
    True: "its reads hold flow signals, but the calibration is for Ultima Genomics' probabilities",
    False: "its reads hold Ultima Genomics' probabilities, but the calibration is for flow signals",
}
# Bases on the wrong flows give about 0.4, and the noisiest runs that can still be read stay under 0.1.
_MOST_UNEXPLAINED = 0.15


@dataclass(frozen=True, eq=False)
class Fit:
    """What a fit found. It holds no reads, so it can be sent to other machines."""

    calibration: Calibration
    summary: FitSummary
    options: FitOptions
    groups: list[GroupFinding]
    mixed: bool  # Whether the calls ignore that some groups have levels of their own.
    known_bases: dict[str, Any] | None  # With a sheet, the errors in the barcodes and primers.

    def method_used(self, depth: Depth) -> tuple[Method, str]:
        """The method, and the reason for it. `AUTO` decides only once it has seen how deep the run is."""
        if self.calibration.method is STORED:
            return STORED, self.summary.reason
        method = self.options.method
        why = f"The method {method.name} was asked for."
        if method.cautious:
            method = CONTEXT if depth.is_deep else CHAIN
            why = depth.explanation
        logger.debug("the method is %s. %s", method.name, why)
        return method, f"{why} {self.summary.reason}".strip()


def fit_run(
    run: Run, options: FitOptions, demultiplexing: Demultiplexing | None = None, *, will_call: bool = True
) -> Fit:
    """Check a run, fit a calibration to it, and add the stages that calling it needs.

    Without ``will_call``, no notice speaks of new calls.
    """
    run.enter_context(Rehearsals(options.method, run.threads))
    run.survey()
    run.inputs.progress("fitting", None)
    own = suitability.own_outputs(run)
    run.notices.add(*own.values())
    is_fresh = ~np.isin(run.subsample.columns.input, list(own))
    findings: list[GroupFinding] = []
    if is_fresh.any():
        as_read = run.subsample.take(is_fresh).fittable().reads
        phasing = Phasing.fit(as_read, options.threads) if _is_phased(as_read) else None
        logger.debug("the signals %s", "need the phasing stage" if phasing else "are plain")
        _add_phasing(run, phasing)
        suitability.spare_inputs(run, own)
        try:
            if phasing and (known_obstacle := phasing.obstacle(as_read)):
                raise CannotFit(known_obstacle, readable=True)
            # A sum that is split among threads depends on their number, so linear algebra gets only one.
            with threadpool_limits(1, "blas"):
                calibration, summary, findings = _fit_with_groups(run, phasing, options)
        except CannotFit as obstacle:
            logger.debug("no calibration: %s", obstacle.notice)
            calibration, summary = _uncalibrated(run.subsample.reads, phasing, options, obstacle, will_call)
    else:
        suitability.spare_inputs(run, own)
        calibration = _without_model(run.subsample.reads, STORED, options.max_quality)
        summary = _summary_without_model(calibration, _ALREADY_CALIBRATED, [], readable=True)
    calibration = replace(calibration, fitted_run=run.fingerprint)

    run.notices.add(*summary.warnings)
    # Fixed thresholds ignore the groups, so their calls and all that is said of them stay a mixture.
    ignores_groups = options.method is FIXED and any(finding.own_levels for finding in findings)
    fit = Fit(calibration, summary, options, findings, ignores_groups, known_bases=None)
    rests_on_counts = calibration.method.thresholds is ThresholdSource.COUNTS
    if rests_on_counts and not summary.warnings and judge_independence(run, fit).verdict == "dependent":
        run.notices.add(notices.DEPENDENT_BASES())
    if demultiplexing is None:
        return fit
    uncut = run.subsample
    demultiplexing.add_to(run, calibration)
    return replace(fit, known_bases=demultiplexing.known_bases(uncut, calibration, run.raw_wells))


def resume_fit(run: Run, fit: Fit, demultiplexing: Demultiplexing) -> None:
    """Bring a run to where `fit_run` left it in another process. The same subsample is drawn again."""
    run.survey()
    if run.fingerprint != fit.calibration.fitted_run:
        raise InputError(run.name, "it has changed since it was fitted; fit it again")
    _use(run, fit.calibration, "its calibration", force=False)
    demultiplexing.add_to(run, fit.calibration)


def use_calibration(run: Run, saved: Calibration, name: str, *, force: bool = False) -> Calibration:
    """Check that a saved calibration suits a run, and add its stages. Messages call it ``name``.

    The result is the calibration to call the run with. With ``force`` it is used even where it does harm.
    """
    run.inputs.expected_flow_order = saved.flow_order
    run.survey()
    return _use(run, saved, name, force)


def _use(run: Run, saved: Calibration, name: str, force: bool) -> Calibration:
    as_read = run.subsample.reads
    if as_read.has_signals != (saved.thresholds is not None):
        raise InputError(run.name, _OTHER_KIND[as_read.has_signals])
    calibration = saved.for_flows(as_read.flow_order, run.name)
    own = suitability.own_outputs(run)
    run.notices.add(*own.values())
    if np.isin(run.subsample.columns.input, list(own)).all():
        suitability.spare_inputs(run, own)
        return _without_model(as_read, STORED, calibration.max_quality)
    if as_read.phased and not calibration.phasing:
        raise InputError(run.name, "its signals still hold phasing, but the calibration was made without any")
    is_checked = not force and calibration.fitted_run != run.fingerprint
    if is_checked and as_read.calls:
        suitability.check_phasing(run, calibration.phasing, _is_phased(as_read), name)
    _add_phasing(run, calibration.phasing)
    suitability.spare_inputs(run, own)
    _add_rescaling(run, calibration)
    suitability.confine_offsets(run, calibration)
    harmed = [] if force else suitability.harmed_sources(run, calibration)
    if is_checked:
        suitability.check_foreign_run(run, calibration, harmed, name)
    suitability.spare_sources(run, harmed)
    return calibration


def judge_independence(run: Run, fit: Fit, alpha: float = 0.05) -> IndependenceResult:
    """Test calls from the signal alone. Others would pass by construction, or inherit their prior."""
    reads = run.subsample.fittable().reads
    valleys = fit.summary.valleys
    lengths = valleys.call_batch(reads.signals) if valleys else reads.stored_lengths()
    result = assess_independence(reads, lengths, fit.options.background, alpha)
    if fit.summary.readable and not fit.mixed:
        return result
    why = _MIXED if fit.mixed else _UNREADABLE
    return IndependenceResult("inconclusive", 1.0, why, alpha, result.background, result.library)


def resolve_background(choice: BackgroundChoice) -> str | Background:
    """``"iid"`` and ``"markov"`` are estimated from the run. Any other text names a FASTA file."""
    if isinstance(choice, Background):
        return choice
    if choice in ("iid", "markov"):
        return str(choice)
    if not isinstance(choice, str | os.PathLike):
        raise UsageError(f"the background must be iid, markov or a FASTA file, not {choice!r}")
    try:
        return Background.from_sequences(bases for _, bases, _ in io.read_sequences(choice))
    except UsageError as error:
        raise InputError(choice, str(error)) from None


def _is_phased(reads: Reads) -> bool:
    return reads.has_signals and holds_phasing(reads)


def _add_phasing(run: Run, phasing: Phasing | None) -> None:
    if phasing is None:
        return

    def correct(batch: Batch) -> Batch:
        return replace(batch, reads=phasing.correct(batch.reads), instrument=batch.reads.calls)

    run.add_slow_stage(Stage(correct, phasing.batch_signals), phasing.subsample_signals)


def _add_rescaling(run: Run, calibration: Calibration) -> None:
    """Add the stage for the groups' levels, which is the last that a calibration needs."""
    if calibration.groups:
        run.add_stage(_rescaling(run, calibration.groups.matched_to(run.inputs.labels_of(run.subsample))))


def _rescaling(run: Run, groups: Groups) -> Stage:
    """The stage that puts each group's signals on the run's scale."""
    return Stage(lambda batch: replace(batch, reads=groups.rescale(run.inputs.labels_of(batch))))


def _fit_with_groups(
    run: Run, phasing: Phasing | None, options: FitOptions
) -> tuple[Calibration, FitSummary, list[GroupFinding]]:
    """Fit the groups and the model, and add their stages. `CannotFit` leaves the run as it was."""
    groups, findings, rescaled = _fit_groups(run, run.subsample.fittable())
    calibration, summary = _fit_calibration(rescaled.reads, phasing, groups, options)
    if summary.valleys:
        _check_changes(rescaled, summary.valleys)
    _add_rescaling(run, calibration)
    suitability.confine_offsets(run, calibration)
    harmed = suitability.harmed_sources(run, calibration)
    if harmed and (is_suited := ~suitability.are_from(harmed, rescaled)).any():
        # Reads that the model does not suit have bent it, at the cost of the others.
        with suppress(CannotFit):
            calibration, summary = _fit_calibration(rescaled.take(is_suited).reads, phasing, groups, options)
            harmed = suitability.harmed_sources(run, calibration)
    suitability.spare_sources(run, harmed)
    return calibration, summary, findings


def _fit_groups(run: Run, subsample: Batch) -> tuple[Groups, list[GroupFinding], Batch]:
    """The groups with levels of their own, what was found for all, and the subsample on the run's scale."""
    if not subsample.reads.has_signals:
        return Groups(), [], subsample
    groupings, findings = compare_groups(run.inputs.labels_of(subsample))
    groups = Groups(tuple(groupings))
    if groups:
        subsample = _rescaling(run, groups).change(subsample)
    return groups, findings, subsample


def _fit_calibration(
    reads: Reads, phasing: Phasing | None, groups: Groups, options: FitOptions
) -> tuple[Calibration, FitSummary]:
    fit_model = fit_signal_model if reads.has_signals else fit_probability_model
    model, thresholds, summary = fit_model(reads, replace(options, after_phasing=bool(phasing)))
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
        phasing=phasing,
        thresholds=thresholds,
        model=model,
        context=context,
        groups=Groups() if method is FIXED else groups,
    )
    # The numbers are rounded as in the file, so that a fitted calibration and a loaded one call alike.
    calibration = replace(Calibration.from_dict(calibration.to_dict()), phasing=phasing)
    return calibration, replace(summary, reason=phasing.explanation) if phasing else summary


def _uncalibrated(
    reads: Reads, phasing: Phasing | None, options: FitOptions, obstacle: CannotFit, will_call: bool
) -> tuple[Calibration, FitSummary]:
    method = FIXED if options.method is FIXED else STORED
    notice: Notice = obstacle.notice
    if method is FIXED or reads.calls is None:
        fallback = notices.Fallback.ROUNDING
    elif phasing and notice.code != notices.TOO_SMALL_FOR_PHASING.code:
        fallback = notices.Fallback.PHASING
    else:
        fallback = notices.Fallback.STORED
    if will_call:
        notice = notices.with_fallback(notice, fallback)
    calibration = _without_model(reads, method, options.max_quality, phasing)
    reason = f"{notice[0].upper()}{notice[1:]}."
    return calibration, _summary_without_model(calibration, reason, [notice], obstacle.readable)


def _without_model(
    reads: Reads, method: Method, max_quality: int, phasing: Phasing | None = None
) -> Calibration:
    table = Thresholds.fixed(reads.flow_order) if reads.has_signals else None
    return Calibration(method, reads.flow_order, reads.key, int(max_quality), phasing, table)


def _summary_without_model(
    calibration: Calibration, reason: str, warnings: list[Notice], readable: bool
) -> FitSummary:
    return FitSummary(
        reason=reason,
        valleys=calibration.thresholds,
        count_match=None,
        miscalibrated=False,
        errors_before=None,
        errors_after=None,
        warnings=warnings,
        readable=readable,
    )


def _check_changes(subsample: Batch, valleys: Thresholds) -> None:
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
