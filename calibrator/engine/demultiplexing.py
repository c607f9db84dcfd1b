"""The stage that gives each read its sample and its pool, and cuts the barcodes and primers of a sheet.

Three things set reads apart: their origin, a barcode that was discovered, and their sample in a sheet.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.evidence import IMPOSSIBLE, Evidence
from calibrator.core.subsample import ceil_div, every_nth
from calibrator.engine.batch import Batch, rebatch, rows_by_name
from calibrator.engine.call import call_batch, weigh, with_kept_calls
from calibrator.engine.inputs import distinct
from calibrator.engine.origins import Origins
from calibrator.engine.run import GATHERED_SIGNALS, Run, Stage
from calibrator.errors import UsageError
from calibrator.io.source import Openable
from calibrator.notices import Notices
from calibrator.samples.assignment import Demultiplexer, Outcome, SheetDemultiplexer, known_base_errors
from calibrator.samples.discovery import diagnose, find_barcodes
from calibrator.samples.matching import plain_evidence
from calibrator.samples.sheet import UNASSIGNED, Construct, SampleSheet
from calibrator.samples.tables import SampleList
from calibrator.samples.trimming import clipped_to, fill_from, leave_out, with_inserts

logger = logging.getLogger(__name__)

IGNORED = "ignored by the sheet"
_REASONS = np.array([outcome.reason for outcome in Outcome], object)
_READS_TO_CHECK = 1000  # For whether the sheet fits the run at all.
_READS_FOR_KNOWN_BASES = 3000

# A read's origin, its discovered barcode and its sample in the sheet. A part that does not apply is "", and
# one that should have been found in the read, but was not, is None.
_Parts = tuple[str, str | None, str | None]


class Demultiplexing:
    """Divides runs as the options ``samples``, ``keep_primers``, ``split`` and ``pool`` say."""

    def __init__(
        self,
        sheet: Openable | None = None,
        keep_primers: bool = False,
        split: bool = False,
        pool: bool = False,
    ) -> None:
        if keep_primers and sheet is None:
            raise UsageError("--keep-primers needs a sheet of primers: give it with --samples")
        self.sheet = None if sheet is None else SampleSheet.read(sheet)
        self.sheet_name = self.sheet.name if self.sheet else None
        self.split = split
        self.pool = pool
        self._cutter = _Cutter(self.sheet, keep_primers) if self.sheet else None

    @property
    def has_sample_files(self) -> bool:
        return bool(self.sheet or self.split)

    def add_to(self, run: Run, calibration: Calibration | None) -> None:
        """Give a run that has been surveyed its samples and pools, by the calibration's likelihoods.

        Each pass assigns the reads again, which threads can share. To keep them on disk takes longer.
        """
        if self._cutter:
            self._cutter.check(run.subsample, calibration, run.notices)
            if calibration and calibration.model:
                run.add_weighing(partial(weigh, calibration.model))
            run.add_stage(Stage(partial(self._cutter.assign, calibration)))
        division = _Division(run, self)
        run.samples = division.listed(run.name)
        if self.has_sample_files or list(run.samples.pools) != [""]:
            run.add_stage(Stage(division.apply))
            run.flows = _estimated_flows(run)

    def of_stored_calls(self, batches: Iterable[Batch], run: Run) -> Iterator[Batch]:
        """A pass that has yet to start, in batches of one sample each. Only a split needs a survey."""
        if self.split:
            run.survey()
            self.add_to(run, None)
            return rebatch(batches, enough=GATHERED_SIGNALS)
        cutter = self._cutter
        if cutter is None:
            return iter(batches)
        run.samples = SampleList(cutter.sheet.barcodes(), cutter.sheet.name, are_read=True)

        def assign_each() -> Iterator[Batch]:
            for number, batch in enumerate(batches):
                if number == 0:
                    cutter.check(batch, None, run.notices)
                yield cutter.assign(None, batch)

        return rebatch(assign_each(), enough=GATHERED_SIGNALS)

    def known_bases(self, uncut: Batch, calibration: Calibration, raw_wells: bool) -> dict[str, Any] | None:
        """With a sheet, the errors in the barcodes and primers of a subsample that has not been cut."""
        return self._cutter.known_bases(uncut, calibration, raw_wells) if self._cutter else None


class _Division:
    """Names the samples and the pools of one run. Its reads have their samples by the sheet already."""

    def __init__(self, run: Run, options: Demultiplexing) -> None:
        self._options = options
        self._origins = Origins(run.inputs)
        self._sheet_barcodes = options.sheet.barcodes() if options.sheet else {"": []}
        self._finders: dict[str, Demultiplexer] = {}  # For each origin that holds several barcodes.
        if not any(self._sheet_barcodes.values()):
            for origin, rows in rows_by_name(self._origins.of(run.subsample)).items():
                if found := find_barcodes(run.subsample.take(rows).reads):
                    self._finders[origin] = Demultiplexer([Construct(each, 0, each) for each in found.counts])
        every: list[_Parts] = [
            (origin, *rest)
            for origin in self._origins.names
            for rest in product(self._barcodes_in(origin) or [""], self._sheet_barcodes)
        ]
        self._names = dict(zip(every, distinct([self._joined(parts) for parts in every]), strict=True))

    def listed(self, run_name: str) -> SampleList:
        sheet = self._options.sheet
        barcodes = self._sheet_barcodes if sheet else {}
        if self._options.split:
            barcodes = {
                name: [barcode] if barcode else self._sheet_barcodes[sample or ""]
                for (_, barcode, sample), name in self._names.items()
            }
        pools = [self._pool_of(parts) or "" for parts in self._names if parts[0] in self._origins.used]
        discovered = [barcode for origin in self._finders for barcode in self._barcodes_in(origin)]
        return SampleList(
            barcodes,
            source=sheet.name if sheet and not self._options.split else run_name,
            are_read=bool(sheet or self._finders),
            pools=list(dict.fromkeys(pools)),
            discovered=list(dict.fromkeys(discovered)),
        )

    def apply(self, batch: Batch) -> Batch:
        origins = self._origins.of(batch)
        barcodes = self._barcodes_of(batch, origins)
        in_sheet = [
            (sample or None) if self._options.sheet else "" for sample in batch.columns.destination.tolist()
        ]
        reads = list(zip(origins.tolist(), barcodes.tolist(), in_sheet, strict=True))
        pool_of = {parts: self._pool_of(parts) for parts in set(reads)}
        pools = np.array([pool_of[parts] for parts in reads], object)
        pools[batch.reads.columns.has_molecular_tag] = None
        if not self._options.split:
            return batch.with_columns(pool=pools)
        samples = np.array([self._name_of(parts) or UNASSIGNED for parts in reads], object)
        reasons = batch.reads.columns.unassigned.copy()
        reasons[(samples == UNASSIGNED) & (reasons == "")] = Outcome.NO_BARCODE.reason
        explained = batch.with_columns(unassigned=reasons) if self._finders else batch
        return explained.with_columns(destination=samples, pool=pools)

    def _barcodes_in(self, origin: str) -> list[str]:
        return [each.barcode for each in self._finders[origin].constructs] if origin in self._finders else []

    def _barcodes_of(self, batch: Batch, origins: np.ndarray) -> np.ndarray:
        barcodes = np.full(len(batch), "", object)
        if self._options.pool and not self._options.split:
            return barcodes
        for origin, rows in rows_by_name(origins).items():
            if finder := self._finders.get(origin):
                reads = batch.take(rows).reads
                # The construct of a read that has none is -1.
                choices = np.array([*self._barcodes_in(origin), None], object)
                barcodes[rows] = choices[finder.assign(reads, plain_evidence(reads)).constructs]
        return barcodes

    def _pool_of(self, parts: _Parts) -> str | None:
        """Reads that have no sample are a mixture of all, and must not inform each other."""
        return parts[2] if self._options.pool else self._name_of(parts)

    def _name_of(self, parts: _Parts) -> str | None:
        if None in parts:
            return None
        return self._names.get(parts) or self._joined(parts)

    def _joined(self, parts: _Parts) -> str:
        """A name of only those parts that tell the run's reads apart."""
        origin, barcode, sample = parts
        has_origins = self._origins.names != [origin]
        telling = [origin if has_origins else "", barcode, sample if len(self._sheet_barcodes) > 1 else ""]
        return ".".join(filter(None, telling)) or (origin if self._options.split else sample or "")


class _Cutter:
    """Finds the samples of one sheet in reads, and cuts their barcodes and primers."""

    def __init__(self, sheet: SampleSheet, keep_primers: bool) -> None:
        self.sheet = sheet
        self._demultiplexer = SheetDemultiplexer(sheet, keep_primers=keep_primers)
        constructs = self._demultiplexer.constructs
        # The construct of an unassigned read is -1, so its entries come last.
        names = [UNASSIGNED if each.is_ignored else each.sample for each in constructs]
        self._samples = np.array([*names, UNASSIGNED], object)
        self._is_ignored = np.array([*(each.is_ignored for each in constructs), False])
        self._is_turned = np.array([*(each.is_turned for each in constructs), False])

    def known_bases(self, uncut: Batch, calibration: Calibration, raw_wells: bool) -> dict[str, Any] | None:
        """Each read is called by itself, since the other reads of its sample would give its barcode away."""
        batch = uncut.take(every_nth(len(uncut), _READS_FOR_KNOWN_BASES))
        called = call_batch(batch, calibration)
        evidence, _ = _evidence(batch, calibration)
        assignment = self._demultiplexer.assign(batch.reads, evidence)
        before = None if raw_wells else called.given_lengths()
        after = called.posterior.lengths
        return known_base_errors(self._demultiplexer.constructs, batch.reads, assignment, before, after)

    def assign(self, calibration: Calibration | None, batch: Batch) -> Batch:
        """The reads with their samples and cuts. The column ``unassigned`` says why a read has no sample."""
        evidence, likelihoods = _evidence(batch, calibration)
        assignment = self._demultiplexer.assign(batch.reads, evidence)
        reads = with_inserts(batch.reads, assignment.inserts)
        reads = reads.with_columns(
            unassigned=_REASONS[assignment.outcomes], destination=self._samples[assignment.constructs]
        )
        if self._is_turned.any():
            reads = reads.with_columns(is_turned=self._is_turned[assignment.constructs])
        if self._is_ignored.any():
            reads = leave_out(reads, self._is_ignored[assignment.constructs], IGNORED)
        return replace(
            batch,
            reads=reads,
            instrument=clipped_to(batch.instrument, assignment.inserts) if batch.instrument else None,
            likelihoods=_cleared_from(likelihoods, assignment.inserts.end) if likelihoods else None,
            is_cut=True,
        )

    def check(self, batch: Batch, calibration: Calibration | None, notices: Notices) -> None:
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
    likelihoods = weigh(calibration.model, batch)
    evidence = likelihoods.tempered(calibration.phasing.odds_power) if calibration.phasing else likelihoods
    return with_kept_calls(evidence, batch), likelihoods


def _cleared_from(whole: Evidence, ends: np.ndarray) -> Evidence:
    """Forget the flows beyond each read's new end, of which the emission model would say nothing."""
    evidence = Evidence(*(values.copy() for values in whole if values is not None))
    fill_from(evidence.lengths, ends, 0)
    fill_from(evidence.shorter, ends, IMPOSSIBLE)
    fill_from(evidence.longer, ends, IMPOSSIBLE)
    if evidence.residuals is not None:
        fill_from(evidence.residuals.view(np.uint8), ends, 0)
    return evidence


def _estimated_flows(run: Run) -> Counter[str]:
    """Each pool's size, estimated from the subsample. That only shares out memory, and spares a pass."""
    subsample = run.subsample
    ends = subsample.reads.inserts.end
    flows = Counter(
        {pool: int(ends[rows].sum()) for pool, rows in rows_by_name(subsample.columns.pool).items()}
    )
    # A pool that the subsample missed may have reads all the same, unless the survey found none in any pool.
    spare = int(ends.max()) if run.flows and (len(subsample) < run.reads or not run.is_counted) else 0
    sizes = {pool: ceil_div((flows[pool] + spare) * run.reads, len(subsample)) for pool in run.samples.pools}
    return Counter({pool: size for pool, size in sizes.items() if size})
