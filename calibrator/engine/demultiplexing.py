"""The stage that gives each read its sample by a sheet, and cuts its barcodes and primers."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.evidence import IMPOSSIBLE, Evidence
from calibrator.core.headers import read_groups_of
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div, every_nth
from calibrator.engine.batch import Batch, rebatch
from calibrator.engine.call import Depth, call_batch, with_kept_calls
from calibrator.engine.run import Run, Stage
from calibrator.errors import UsageError
from calibrator.io.source import Openable
from calibrator.io.text.lines import listed
from calibrator.notices import SAMPLES_POOLED, Notices
from calibrator.samples.assignment import Demultiplexer, Outcome, known_base_errors
from calibrator.samples.discovery import barcode_notices, diagnose
from calibrator.samples.matching import plain_evidence
from calibrator.samples.sheet import UNASSIGNED, SampleSheet
from calibrator.samples.trimming import clipped_to, fill_from, leave_out, with_inserts

logger = logging.getLogger(__name__)

IGNORED = "ignored by the sheet"
_REASONS = np.array([outcome.reason for outcome in Outcome], object)
_READS_TO_CHECK = 1000  # For whether the sheet fits the run at all.
_READS_FOR_KNOWN_BASES = 3000
_LISTED = 3
_GATHERED_SIGNALS = 2_000_000  # A sample's reads wait until they make a batch of this size.


def read_sheet(sheet: Openable | None, keep_primers: bool, *, split: bool = False) -> Demultiplexing | None:
    """Read and check the sheet, if there is one."""
    if sheet is None:
        if keep_primers:
            raise UsageError("--keep-primers needs a sheet of primers: give it with --samples")
        return None
    if split:
        raise UsageError("--samples and --split both say what the samples are: give only one")
    return Demultiplexing(SampleSheet.read(sheet), keep_primers)


def notice_barcodes(run: Run, depth: Depth | None = None) -> None:
    """Warn if a run that is taken as one sample seems to hold several."""
    if set(run.flows) == {""}:
        informed = bool(depth and depth.sites)
        notices = barcode_notices(run.subsample.reads, reads_inform_each_other=informed)
        run.notices.add(*notices)
        names = _stated_samples(run.subsample.reads)
        if informed and len(names) > 1:
            run.notices.add(SAMPLES_POOLED(count=len(names), names=listed(names, _LISTED)))


def _stated_samples(reads: Reads) -> list[str]:
    """The different values of SM in the read groups that these reads belong to."""
    used = set(reads.columns.group)
    groups = [group for group in read_groups_of(reads.header) if group["ID"] in used]
    return sorted({group["SM"] for group in groups if group.get("SM")})


class Demultiplexing:
    """Divides runs into the samples of one sheet."""

    def __init__(self, sheet: SampleSheet, keep_primers: bool) -> None:
        self.sheet = sheet
        self._demultiplexer = Demultiplexer(sheet.constructs, keep_primers=keep_primers)
        # The construct of an unassigned read is -1, so its entries come last.
        names = [UNASSIGNED if each.is_ignored else each.sample for each in sheet.constructs]
        self._samples = np.array([*names, UNASSIGNED], object)
        self._is_ignored = np.array([*(each.is_ignored for each in sheet.constructs), False])

    def add_to(self, run: Run, calibration: Calibration) -> None:
        """Give a run its samples, by the calibration's likelihoods.

        Each pass assigns the reads again, which threads can share. To keep them on disk takes longer.
        """
        self._check(run.subsample, calibration, run.notices)
        run.add_stage(Stage(partial(self._assign, calibration)))
        run.flows = _estimated_flows(run, self.sheet.samples)
        run.gathered_signals = _GATHERED_SIGNALS

    def of_stored_calls(self, batches: Iterable[Batch], notices: Notices) -> Iterator[Batch]:
        """Batches of one sample each, for a run that has no calibration and is read only once."""

        def assign_each() -> Iterator[Batch]:
            for number, batch in enumerate(batches):
                if number == 0:
                    self._check(batch, None, notices)
                yield self._assign(None, batch)

        return rebatch(assign_each(), enough=_GATHERED_SIGNALS)

    def known_bases(self, uncut: Batch, calibration: Calibration, raw_wells: bool) -> dict[str, Any] | None:
        """The errors in the barcodes and primers of a subsample that has not been through this stage.

        Each read is called by itself, since the other reads of its sample would give its barcode away.
        """
        batch = uncut.take(every_nth(len(uncut), _READS_FOR_KNOWN_BASES))
        called = call_batch(batch, calibration)
        evidence, _ = _evidence(batch, calibration)
        assignment = self._demultiplexer.assign(batch.reads, evidence)
        before = None if raw_wells else called.given_lengths()
        after = called.posterior.lengths
        return known_base_errors(self.sheet.constructs, batch.reads, assignment, before, after)

    def _assign(self, calibration: Calibration | None, batch: Batch) -> Batch:
        """The reads with their samples and cuts. The column ``unassigned`` says why a read has no sample."""
        evidence, likelihoods = _evidence(batch, calibration)
        assignment = self._demultiplexer.assign(batch.reads, evidence)
        reads = with_inserts(batch.reads, assignment.inserts)
        reads = reads.with_columns(unassigned=_REASONS[assignment.outcomes])
        if self._is_ignored.any():
            reads = leave_out(reads, self._is_ignored[assignment.constructs], IGNORED)
        if likelihoods:
            _clear_from(likelihoods, assignment.inserts.end)
        return replace(
            batch,
            reads=reads,
            samples=self._samples[assignment.constructs],
            instrument=clipped_to(batch.instrument, assignment.inserts) if batch.instrument else None,
            likelihoods=likelihoods,
        )

    def _check(self, batch: Batch, calibration: Calibration | None, notices: Notices) -> None:
        """Warn of what is wrong with the sheet. Empty wells have no say in that."""
        batch.reads.require_signals("--samples")
        notices.add(*self.sheet.notices())
        rows = np.flatnonzero(batch.reads.inserts.end > batch.reads.inserts.first)
        if len(rows) == 0:
            return
        some = batch.take(rows[every_nth(len(rows), _READS_TO_CHECK)])
        evidence, _ = _evidence(some, calibration)
        share = float(np.mean(self._demultiplexer.assign(some.reads, evidence).constructs >= 0))
        logger.debug("%.1f%% of %d reads match %s", 100 * share, len(some), self.sheet.name)
        notices.add(*diagnose(self.sheet, some.reads, evidence, share))


def _evidence(batch: Batch, calibration: Calibration | None) -> tuple[Evidence, Evidence | None]:
    """What reads are assigned by, and what the emission model said, if the calibration has one."""
    if calibration is None or calibration.model is None:
        return plain_evidence(batch.reads), None
    likelihoods = calibration.model.emission.evidence(batch.reads, batch.reads.stored_lengths())
    evidence = likelihoods.tempered(calibration.phasing.odds_power) if calibration.phasing else likelihoods
    return with_kept_calls(evidence, batch), likelihoods


def _clear_from(evidence: Evidence, ends: np.ndarray) -> None:
    """Forget the flows beyond each read's new end, of which the emission model would say nothing."""
    fill_from(evidence.lengths, ends, 0)
    fill_from(evidence.shorter, ends, IMPOSSIBLE)
    fill_from(evidence.longer, ends, IMPOSSIBLE)
    if evidence.residuals is not None:
        fill_from(evidence.residuals.view(np.uint8), ends, 0)


def _estimated_flows(run: Run, samples: list[str]) -> Counter[str]:
    """Each sample's size, estimated from the subsample. That only shares out memory, and spares a pass.

    Unassigned reads come from many samples, so they get no flows, and no prior is learned from them.
    """
    subsample = run.subsample
    ends = subsample.reads.inserts.end.tolist()
    flows: Counter[str] = Counter()
    for sample, end in zip(subsample.samples.tolist(), ends, strict=True):
        flows[sample] += end
    total = run.reads.total()
    # A sample that the subsample missed may have reads all the same.
    spare = max(ends) if len(subsample) < total or not run.is_counted else 0
    estimates = {sample: ceil_div((flows[sample] + spare) * total, len(subsample)) for sample in samples}
    return Counter({sample: size for sample, size in estimates.items() if size})
