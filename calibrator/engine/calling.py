"""Calling a run: learn each sample's prior, decode every batch, and hand the calls to sinks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from calibrator.calibration import Calibration, RunModel
from calibrator.core.cut_ends import with_all_signals, with_context, with_cut_starts
from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order
from calibrator.engine.batch import Batch
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.called import Called
from calibrator.engine.checks import few_wells
from calibrator.engine.tile_priors import Informed, plan_priors, subsample_as_tile
from calibrator.places.interface import PriorSettings, SampleBatch, SamplePriors
from calibrator.places.markov import MarkovPrior
from calibrator.places.registry import PRIORS
from calibrator.samples.trimming import NO_TRIMMING, Trimming

Result = TypeVar("Result")


class Sink(Protocol):
    """Something that takes every called batch, such as the files of reads or the report's counters."""

    def prepare(self, called: Called) -> Any:
        """Do the slow work on a batch. This runs on several threads, so it must not change the sink."""

    def add(self, prepared: Any) -> None:
        """Take the result of `prepare`. This runs on one thread, in the run's order."""


def call_run(
    calibrated: CalibratedRun,
    sinks: Sequence[Sink],
    trimming: Trimming = NO_TRIMMING,
    part_sinks: Sequence[Sink] = (),
) -> SamplePriors | None:
    """Call every read. The result is the priors that were used, if the calibration has a model.

    ``part_sinks`` get the records that travel apart from their reads: see `calibrator.io.bam.parts`.
    """
    plan = plan_priors(calibrated, _learn)
    rejections = _Rejections()
    sinks = [*sinks, rejections]

    def prepare(informed: Informed) -> list[tuple[Sink, Any]]:
        batch, priors = informed
        called = replace(call_batch(batch, calibrated.calibration, priors), trimming=trimming)
        takers = part_sinks if batch.are_parts().any() else sinks
        return [(sink, sink.prepare(called)) for sink in takers]

    for results in in_order(prepare, plan.informed(), calibrated.threads):
        for sink, prepared in results:
            sink.add(prepared)
    calibrated.inputs.notices.add(*few_wells(calibrated.survey, rejections.by_reason))
    return plan.summary()


class _Rejections:
    """The sink that counts the reads that a stage has left out."""

    def __init__(self) -> None:
        self.by_reason: Counter[str] = Counter()

    def prepare(self, called: Called) -> list[str]:
        return [reason for reason in called.reads.columns.get("left_out", ()) if reason]

    def add(self, prepared: list[str]) -> None:
        self.by_reason.update(prepared)


def learn_priors(calibrated: CalibratedRun) -> SamplePriors | None:
    """Each sample's prior. Reads belong to a sample and not to a calibration, so no prior is ever saved."""
    return plan_priors(calibrated, _learn).summary()


def judge_depth(calibrated: CalibratedRun) -> SamplePriors | None:
    """Priors that show which samples are deep. For a tiled run, its subsample is enough to tell."""
    return _learn(subsample_as_tile(calibrated) if calibrated.inputs.tiled else calibrated)


def _learn(calibrated: CalibratedRun) -> SamplePriors | None:
    model = calibrated.calibration.model
    if model is None:
        return None
    # A single read has no others to learn from.
    if model.context is None or calibrated.survey.reads.total() == 1 or not calibrated.survey.flows:
        return SamplePriors(MarkovPrior(model.transitions, model.longest_charged))
    method = calibrated.calibration.requested_method
    settings = PriorSettings(
        model.transitions,
        model.shared_noise,
        model.context.limit,
        method.cautious,
        model.longest_charged,
        tail_freedom=model.emission.tail_freedom(),
        threads=calibrated.threads,
    )
    return PRIORS[method.prior](_RunEvidence(calibrated, model), settings)


def call_batch(batch: Batch, calibration: Calibration, priors: SamplePriors | None = None) -> Called:
    """Call reads of one sample. Without ``priors``, each read is called by itself."""
    reads = batch.reads
    stored = reads.stored_lengths()
    by_table = calibration.calls_by_table
    model = calibration.model
    if model is None:
        lengths = calibration.table.call_batch(reads.signals) if by_table else stored
        certain = Evidence.certain(lengths)
        return Called(calibration, batch, stored, evidence=certain, decoded=certain, posterior=certain)

    decodable = with_cut_starts(_decodable(batch))
    evidence, residuals = batch.likelihoods or model.emission.evidence_and_residuals(
        with_all_signals(reads), stored
    )
    prior = priors.of(batch.sample) if priors else MarkovPrior(model.transitions, model.longest_charged)
    decoded = prior.posterior(evidence, decodable, residuals)
    if calibration.front_end.odds_power != 1:
        decoded = decoded.tempered(calibration.front_end.odds_power)
    decoded = with_kept_calls(decoded, batch)
    posterior = decoded
    if by_table:
        table_calls = calibration.table.call_batch(reads.signals)
        posterior = with_kept_calls(decoded.centred_on(table_calls, reads.inserts.end), batch)
    return Called(calibration, batch, stored, evidence, decoded, posterior, prior.error_floor, prior.tie_odds)


def _decodable(batch: Batch) -> Reads:
    """Likelihoods that a stage has left stop at the ends of the inserts, so nothing beyond can be decoded."""
    return batch.reads if batch.likelihoods else with_context(batch.reads)


def with_kept_calls(evidence: Evidence, batch: Batch) -> Evidence:
    """The signals of a read that keeps its stored calls say nothing, so those calls count as certain."""
    kept = batch.keeps_stored()
    if not kept.any():
        return evidence
    certain = Evidence.certain(batch.as_given().stored_lengths())
    return Evidence(*(np.where(kept[:, None], *pair) for pair in zip(certain, evidence, strict=True)))


@dataclass(frozen=True, eq=False)
class _RunEvidence:
    """The `RunEvidence` that priors learn from."""

    calibrated: CalibratedRun
    model: RunModel

    @property
    def flows(self) -> Mapping[str, int]:
        return self.calibrated.survey.flows

    def subsamples(self) -> Iterator[SampleBatch]:
        return map(self._with_evidence, filter(self._has_sample, self.calibrated.subsample.by_sample()))

    def map(self, stage: str, work: Callable[[SampleBatch], Result]) -> Iterator[Result]:
        batches = filter(self._has_sample, self.calibrated.run.sample_batches(stage))
        return in_order(lambda batch: work(self._with_evidence(batch)), batches, self.calibrated.threads)

    def _has_sample(self, batch: Batch) -> bool:
        """Reads that a sheet leaves unassigned are a mixture of samples, and must not inform each other."""
        return batch.sample in self.flows

    def _with_evidence(self, batch: Batch) -> SampleBatch:
        reads = _decodable(batch)
        evidence, residuals = batch.likelihoods or self.model.emission.evidence_and_residuals(
            with_all_signals(batch.reads), reads.stored_lengths()
        )
        return SampleBatch(batch.sample, batch.start, reads, with_kept_calls(evidence, batch), residuals)
