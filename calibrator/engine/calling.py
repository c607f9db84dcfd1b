"""Calling a run: learn each sample's prior, decode every batch, and hand the calls to sinks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.cut_ends import with_all_signals, with_context, with_cut_starts
from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order
from calibrator.engine.batch import Batch
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.called import Called
from calibrator.engine.checks import few_wells
from calibrator.engine.survey import Survey
from calibrator.engine.tile_priors import Informed, plan_priors, survey_tile
from calibrator.places.learning import SampleBatch, SamplePriors, learn_places
from calibrator.samples.trimming import NO_TRIMMING, Trimming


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
    if not calibrated.inputs.tiled:
        return learn_priors(calibrated)
    survey = survey_tile(calibrated, [calibrated.subsample])
    batches = calibrated.subsample.by_sample()
    return _learn(calibrated.calibration, survey, survey.subsample, batches, calibrated.threads)


def _learn(
    calibration: Calibration, survey: Survey, subsample: Batch, batches: Iterable[Batch], threads: int
) -> SamplePriors | None:
    model = calibration.model
    if model is None:
        return None
    # A single read has no others to learn from.
    if calibration.context is None or survey.reads.total() == 1 or not survey.flows:
        return SamplePriors(model.chain)

    def weigh(batch: Batch) -> SampleBatch:
        evidence = batch.likelihoods or model.emission.evidence(
            with_all_signals(batch.reads), batch.reads.stored_lengths()
        )
        return SampleBatch(batch.sample, _decodable(batch), with_kept_calls(evidence, batch))

    # Reads that a sheet leaves unassigned are a mixture of samples, and must not inform each other.
    return learn_places(
        (weigh(batch) for batch in subsample.by_sample() if batch.sample in survey.flows),
        model.chain,
        calibration.requested_method,
        limit=calibration.context.limit,
        shared_noise=model.shared_noise,
        tail_freedom=model.emission.tail_freedom(),
        flows=survey.flows,
        batches=(partial(weigh, batch) for batch in batches if batch.sample in survey.flows),
        threads=threads,
    )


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
    evidence = batch.likelihoods or model.emission.evidence(with_all_signals(reads), stored)
    prior = priors.of(batch.sample) if priors else model.chain
    decoded = prior.posterior(evidence, decodable)
    if calibration.phasing:
        decoded = decoded.tempered(calibration.phasing.odds_power)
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
    lengths, shorter, longer = (
        np.where(kept[:, None], *pair) for pair in zip(certain[:3], evidence[:3], strict=True)
    )
    return Evidence(lengths, shorter, longer, evidence.residuals)
