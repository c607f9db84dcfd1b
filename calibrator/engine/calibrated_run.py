"""A run together with the calibration that will call it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from calibrator.calibration import Calibration
from calibrator.core.subsample import every_nth
from calibrator.engine.batch import Batch
from calibrator.engine.inputs import InputRun
from calibrator.engine.run import Progress, Run, Stage
from calibrator.engine.survey import Survey
from calibrator.phasing import Phasing
from calibrator.signals.groups import Groups


class Corrected(NamedTuple):
    """What has been through the front end, which is slow, before the first pass that calls."""

    subsample: Batch
    whole_run: Run | None = None  # A small run is corrected at once, so that no read goes through twice.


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
        cls, inputs: InputRun, survey: Survey, calibration: Calibration, corrected: Corrected, threads: int
    ) -> CalibratedRun:
        subsample = corrected.subsample
        run = corrected.whole_run or inputs
        if calibration.phasing and corrected.whole_run is None:
            has_more_passes = bool(calibration.context and not inputs.tiled)
            run = run.then(_front_end_stage(calibration.phasing), threads, spool=has_more_passes)
        calibrated = cls(inputs, survey, calibration, run, subsample, threads)
        if not calibration.groups:
            return calibrated
        groups = calibration.groups.matched_to(inputs.labels_of(subsample))
        return calibrated.then(rescaling_stage(groups, inputs))

    def then(self, stage: Stage, *, spool: bool = False) -> CalibratedRun:
        """The same after a further stage."""
        run = self.run.then(stage, self.threads, spool=spool)
        return replace(self, run=run, subsample=stage.apply(self.subsample, self.threads))


def through_front_end(inputs: InputRun, survey: Survey, front_end: Phasing | None, threads: int) -> Corrected:
    """As much of the subsample as the front end can afford, corrected."""
    drawn = survey.subsample
    if front_end is None:
        return Corrected(drawn)
    stride = every_nth(drawn.reads.signals.size, front_end.subsample_signals)
    stage = _front_end_stage(front_end)
    # The subsample of several inputs has one merged header, so it cannot stand in for their own batches.
    if inputs.tiled or len(inputs.names) > 1 or len(drawn) < survey.reads.total():
        return Corrected(stage.apply(drawn.take(stride), threads))
    whole = stage.apply(drawn, threads)
    whole_run = inputs.enter_context(_RunInMemory(list(stage.pieces(whole)), inputs.progress))
    return Corrected(whole.take(stride), whole_run)


class _RunInMemory(Run):
    def __init__(self, batches: list[Batch], progress: Progress) -> None:
        super().__init__(progress)
        self._batches = batches

    def batches(self, stage: str) -> Iterator[Batch]:
        for number, batch in enumerate(self._batches, 1):
            yield batch
            self.progress(stage, number / len(self._batches))


def rescaling_stage(groups: Groups, inputs: InputRun) -> Stage:
    """The stage that puts each group's signals on the run's scale."""
    return Stage(lambda batch: replace(batch, reads=groups.rescale(inputs.labels_of(batch))))


def _front_end_stage(front_end: Phasing) -> Stage:
    def correct(batch: Batch) -> Batch:
        return replace(batch, reads=front_end.correct(batch.reads), instrument=batch.reads.calls)

    return Stage(correct, front_end.batch_signals)
