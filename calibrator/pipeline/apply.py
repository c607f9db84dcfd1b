"""Calling runs with a saved calibration."""

from __future__ import annotations

import os

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order, thread_count
from calibrator.frontends.ion_phasing import holds_phasing
from calibrator.pipeline.cautions import unsuited_inputs
from calibrator.pipeline.run import Batch, Progress, RunInFiles, Runs
from calibrator.pipeline.stages import prepare_caller
from calibrator.pipeline.survey import survey_run
from calibrator.pipeline.writing import Destinations, Written


def apply(
    calibration: str | os.PathLike[str],
    runs: Runs,
    output: str | os.PathLike[str],
    *,
    format: str | None = None,
    threads: int | None = None,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    progress: Progress | None = None,
) -> Written:
    """Call runs with a calibration.json and write them to one file, named as for `convert`.

    K-mers belong to a sample, so they are counted afresh from these runs.
    """
    threads, saved = thread_count(threads), Calibration.load(calibration)
    run = RunInFiles(runs, progress=progress, dataset=dataset, flow_order=flow_order, key=key)
    with run, io.Outputs([*run.sources, calibration]) as outputs:
        destinations = Destinations(outputs, run.warn)
        destinations.add(output, format)
        survey = survey_run(run)
        if holds_phasing(survey.sample) != bool(saved.phasing) and not survey.sample.phased:
            run.warn(
                f"{survey.source}: it seems to differ from the calibration's run in whether it holds phasing"
            )
        if saved.method == "stored":
            run.warn(f"{calibration}: its run could not be calibrated, so the stored calls are kept")
        caller, corrected = prepare_caller(saved, run, survey, threads)
        run.warn(*unsuited_inputs(survey, caller.calibration, str(calibration), "calibrate this run itself"))

        def call(batch: Batch) -> Reads:
            return caller.call(batch).as_reads(flowgrams=destinations.flowgrams)

        for reads in in_order(call, corrected.batches("calling"), threads):
            destinations.write(reads)
        return destinations.close(run.warnings)
