"""The report of a fitted run: what is tried out on its subsample, its content, and its files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.stored_json import to_json
from calibrator.core.subsample import every_nth
from calibrator.decoding.qualities import expected_errors
from calibrator.engine.call import Called, Depth, call_batch
from calibrator.engine.fit import BackgroundChoice, Fit, judge_independence
from calibrator.engine.inputs import file_label
from calibrator.engine.run import Run
from calibrator.errors import OutputError, UsageError
from calibrator.qc import RunCounters, assess_drift
from calibrator.report import MULTIQC_FILES, build_report, multiqc_files, render_html
from calibrator.report.build import Preview, TrimmingTrial
from calibrator.samples.trimming import Trimming
from calibrator.sinks.reads import Written
from calibrator.sinks.totals import RunTotals, count_called, without_left_out
from calibrator.theory import Background

_FLOWS = 1_500_000  # These show a drift of half a per cent, and take little time beside the fit.
_TRIAL_FLOWS = 400_000
_TRIAL_QUALITIES = (10, 15, 20, 25, 30)
_TRIAL_MIN_LENGTH = 50  # Shorter reads seldom map to one place.


class ReportFiles:
    """Opens its files at once, so that a folder which cannot be written stops a job before it starts.

    ``others`` are the names of further files in the folder, which the job writes through `streams`.
    """

    def __init__(
        self, outputs: io.Outputs, folder: str | os.PathLike[str], others: Sequence[str] = ()
    ) -> None:
        self.folder = Path(folder)
        if os.fspath(folder) == "-":
            raise UsageError("this command writes a folder, so its output cannot be standard output (-)")
        if os.path.isfile(self.folder):  # noqa: PTH113  Unlike the method of Path, this never raises.
            raise OutputError(folder, "it is a file, but a folder is needed")
        outputs.claim(folder)
        own = ["report.html", "report.json", *MULTIQC_FILES]
        self.streams = {name: outputs.add(self.folder / name) for name in [*own, *others]}
        self.names = [*others, *own]

    def write(self, report: dict[str, Any]) -> None:
        self.streams["report.json"].write(to_json(report))
        # A name that comes from the folder stays out of report.json, which is the same wherever it is put.
        name = report["name"] or self._run_name(report["inputs"][0])
        self.streams["report.html"].write(render_html(report, name).encode(errors="replace"))
        for file, content in multiqc_files(report, name).items():
            self.streams[file].write(to_json(content))

    def _run_name(self, first_input: str) -> str:
        """Runs are often all called run.sff or 1.wells, so the folder's name is needed to tell them apart."""
        label = file_label(first_input)
        folder = self.folder.resolve().name
        return label if label == folder else f"{folder}-{label}"


def report_of(
    run: Run, fit: Fit, totals: RunTotals, written: Written, depth: Depth, **findings: Any
) -> dict[str, Any]:
    """The content of report.json. ``findings`` are the other attributes of `Findings`."""
    calibration = fit.calibration
    return build_report(
        independence=judge_independence(run, fit),
        preview=_preview(run, calibration),
        inputs=run.inputs.names,
        subsample=run.subsample.reads,
        fit=fit.summary,
        requested_method=fit.options.method.name,
        thresholds=calibration.thresholds,
        counters=totals.counters,
        reads_input=written.reads,
        reads_written=written.written,
        left_out=written.left_out,
        warnings=list(run.notices),
        phasing=calibration.phasing.rates if calibration.phasing else None,
        chip=totals.chip.to_dict(),
        raw_wells=run.raw_wells,
        mixed=fit.mixed,
        groups=_describe_groups(run, fit),
        platform=None if run.subsample.reads.has_signals else "ultima",
        pools=[
            {"name": pool, "differences_per_kb": depth.differences_per_kb(pool)} for pool in run.samples.pools
        ],
        offsets=fit.summary.offsets,
        **findings,
    )


def _describe_groups(run: Run, fit: Fit) -> list[dict[str, Any]] | None:
    """How the groups differ, or None if the run is all one group."""
    table = fit.summary.valleys
    if table is None:
        return None
    flows = max(int(run.subsample.reads.inserts.end.mean()), 1)
    threshold = float(table.by_flow(table.cuts)[:flows, 0].mean())
    return [finding.describe(threshold) for finding in fit.groups] or None


def _preview(run: Run, calibration: Calibration) -> Preview:
    """Call some of the subsample, each read by itself, for the report's plots and advice."""
    if calibration.model is None:
        return Preview()
    subsample = run.subsample
    called = call_batch(
        subsample.take(every_nth(len(subsample) * subsample.reads.flows, _FLOWS)), calibration
    )
    stored = None if run.raw_wells else called.given_lengths()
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


def describe_background(choice: BackgroundChoice) -> str:
    return "given" if isinstance(choice, Background) else os.fspath(choice)


def background_files(choice: BackgroundChoice) -> list[BackgroundChoice]:
    """The file that a background is read from, if there is one. No output may replace it."""
    if isinstance(choice, Background) or choice in ("iid", "markov"):
        return []
    return [choice]
