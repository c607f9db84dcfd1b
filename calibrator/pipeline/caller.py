"""Calling batches with a calibration: the one path that every input, method and output shares."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from calibrator.calling.decode import decode_chain, decode_context
from calibrator.calling.evidence import Evidence
from calibrator.calling.kmers import TUNING_BASES, KmerModel
from calibrator.calling.qualities import ExpectedErrors, expected_errors, flow_qualities
from calibrator.calling.rewrite import signals_for
from calibrator.fitting.calibration import Calibration
from calibrator.pipeline.run import Batch, Run
from calibrator.pipeline.threads import in_order
from calibrator.reads import Reads, encode


@dataclass(frozen=True, eq=False)
class Called:
    """A batch's new calls. Each form that they can take is worked out only when asked for."""

    calibration: Calibration
    reads: Reads  # as they came
    stored: np.ndarray  # their lengths
    posterior: Evidence  # around the new calls
    given: np.ndarray  # the lengths that the user had before, which differ from those after a phasing stage

    def lengths(self) -> np.ndarray:
        """The call on every flow. The model stops at the end of the insert, and the table goes on from there."""
        if self.calibration.model is None or self.calibration.method in ("fixed", "ffcm"):
            return self.posterior.lengths
        beyond = (
            self.stored
            if self.calibration.phasing
            else self.calibration.thresholds.call_batch(self.reads.signals)
        )
        return np.where(self._modelled(), self.posterior.lengths, beyond)

    def signals(self, lengths: np.ndarray) -> np.ndarray:
        """Signals that round to ``lengths``."""
        straightened = self.calibration.thresholds.straighten(self.reads.signals)
        return signals_for(
            lengths, straightened, self.posterior if self.calibration.method in ("chain", "context") else None
        )

    def as_reads(self, *, flowgrams: bool) -> Reads:
        """With new bases and qualities. Only with ``flowgrams`` are the signals and clipped ends redone too."""
        lengths = self.lengths() if flowgrams else self.posterior.lengths
        highest = self.calibration.max_quality
        if self.calibration.model is not None:
            reads = self.reads.with_lengths(
                lengths,
                flow_qualities(
                    self.posterior,
                    self.reads.inserts.end,
                    self.calibration.model,
                    self.calibration.shared_noise,
                    highest,
                ),
            )
        else:
            reads = self.reads if self.calibration.method == "stored" else self.reads.with_lengths(lengths)
            calls = reads.stored_calls()
            reads = replace(reads, calls=replace(calls, qualities=np.minimum(calls.qualities, highest)))
        return replace(reads, signals=self.signals(lengths)) if flowgrams else reads

    def expected_errors(self) -> ExpectedErrors:
        return expected_errors(self.posterior, self.given, self.reads.inserts)

    def _modelled(self) -> np.ndarray:
        return np.arange(self.reads.flows) < self.reads.inserts.end[:, None]


class Caller:
    """Calls the batches of one run, whose signals hold no phasing or have been through that stage."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.kmers: dict[str, KmerModel] = {}  # of the samples that are deep enough
        self.gain = 0.0  # the most that any sample's k-mers save, in nats a base
        self._nucleotides = encode(calibration.flow_order)

    def count_kmers(self, run: Run, flows: Counter[str], threads: int) -> None:
        """Go through the run once, if the calibration uses context. ``flows`` sizes each sample."""
        context = self.calibration.context
        if context is None:
            return
        kmers = {sample: KmerModel(size, size / max(flows.total(), 1)) for sample, size in flows.items()}
        held_out: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {sample: [] for sample in flows}

        def count(batch: Batch) -> tuple[str, np.ndarray, np.ndarray]:
            lengths, ends = (
                self._weigh(batch.reads, batch.reads.stored_lengths()).plain_calls(),
                batch.reads.inserts.end,
            )
            kmers[batch.sample].add(lengths, self._nucleotides, ends)
            stride = max(flows[batch.sample] // (2 * TUNING_BASES), 1)
            rows = slice(-batch.start % stride, None, stride)
            return batch.sample, lengths[rows].copy(), ends[rows].copy()

        for sample, lengths, ends in in_order(count, run.batches("counting k-mers"), threads):
            held_out[sample].append((lengths, ends))
        for sample, model in kmers.items():
            lengths, ends = map(np.concatenate, zip(*held_out[sample], strict=True))
            if len(ends) > 1:  # a single read has no others to learn from
                model.tune(lengths, self._nucleotides, ends)
            self.gain = max(self.gain, model.gain)
            if model.gain > context.least_gain:
                self.kmers[sample] = model

    def call(self, batch: Batch) -> Called:
        calibration, reads, stored = self.calibration, batch.reads, batch.reads.stored_lengths()
        given = batch.instrument.lengths(reads.flows) if batch.instrument else stored
        by_table = calibration.method in ("fixed", "ffcm")
        if calibration.transitions is None:
            lengths = calibration.thresholds.call_batch(reads.signals) if by_table else stored
            return Called(calibration, reads, stored, Evidence.certain(lengths), given)
        chain = self._weigh(reads, stored), self._nucleotides, reads.inserts.end, calibration.transitions
        if calibration.context and batch.sample in self.kmers:
            posterior = decode_context(
                *chain, self.kmers[batch.sample], calibration.context.limit, calibration.shared_noise
            )
        else:
            posterior = decode_chain(*chain)
        if by_table:
            posterior = posterior.centred_on(calibration.thresholds.call_batch(reads.signals))
        return Called(calibration, reads, stored, posterior, given)

    def _weigh(self, reads: Reads, stored: np.ndarray) -> Evidence:
        assert self.calibration.model is not None
        return self.calibration.model.weigh(reads, stored)
