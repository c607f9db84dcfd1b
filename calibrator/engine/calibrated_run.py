"""A run together with the calibration that will call it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from calibrator.calibration import Calibration
from calibrator.core.subsample import every_nth
from calibrator.engine.batch import Batch
from calibrator.engine.inputs import InputRun
from calibrator.engine.run import Run, Stage
from calibrator.engine.survey import Survey
from calibrator.frontends import FrontEnd
from calibrator.groups.stored import Groups


@dataclass(frozen=True, eq=False)
class CalibratedRun:
    """Both ``run`` and ``subsample`` have been through every stage that comes before the emission model."""

    inputs: InputRun
    survey: Survey
    calibration: Calibration
    run: Run
    subsample: Batch
    threads: int

    @classmethod
    def of(
        cls, inputs: InputRun, survey: Survey, calibration: Calibration, subsample: Batch, threads: int
    ) -> CalibratedRun:
        """``subsample`` has been through the front end, which is slow, but through nothing else."""
        run: Run = inputs
        if calibration.front_end.changes_reads:
            has_more_passes = bool(calibration.model and calibration.model.context and not inputs.tiled)
            run = run.then(_front_end_stage(calibration.front_end), threads, spool=has_more_passes)
        calibrated = cls(inputs, survey, calibration, run, subsample, threads)
        if not calibration.groups:
            return calibrated
        groups = calibration.groups.matched_to(inputs.labels_of(subsample))
        return calibrated.then(rescaling_stage(groups, inputs))

    def then(self, stage: Stage, *, spool: bool = False) -> CalibratedRun:
        """The same after a further stage."""
        run = self.run.then(stage, self.threads, spool=spool)
        return replace(self, run=run, subsample=stage.apply(self.subsample, self.threads))


def through_front_end(subsample: Batch, front_end: FrontEnd, threads: int) -> Batch:
    """As much of the subsample as the front end can afford, corrected."""
    if not front_end.changes_reads:
        return subsample
    stride = every_nth(subsample.reads.signals.size, front_end.subsample_signals)
    return _front_end_stage(front_end).apply(subsample.take(stride), threads)


def rescaling_stage(groups: Groups, inputs: InputRun) -> Stage:
    """The stage that puts each group's signals on the run's scale."""
    return Stage(lambda batch: replace(batch, reads=groups.rescale(inputs.labels_of(batch))))


def _front_end_stage(front_end: FrontEnd) -> Stage:
    def correct(batch: Batch) -> Batch:
        return replace(batch, reads=front_end.correct(batch.reads), instrument=batch.reads.calls)

    return Stage(correct, front_end.batch_signals)
