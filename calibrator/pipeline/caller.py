"""Calling batches with a calibration: the one path that every input, method and output shares."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.defaults import TABLE_METHODS
from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order
from calibrator.decoding.decode import decode_chain, decode_context
from calibrator.pipeline.called import Called
from calibrator.pipeline.run import Batch, Run
from calibrator.priors.kmers import DEEP_GAIN, ORDERS, TUNING_BASES, KmerModel

# The phasing stage fits each read to its own calls, so its signals look surer than they are. This power of
# the odds gives true qualities in simulation.
_AFTER_PHASING = 2 / 3


class Caller:
    """Calls the batches of one run, whose signals hold no phasing or have been through that stage."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.kmers: dict[str, KmerModel] = {}  # of the samples that are deep enough
        self.gain = 0.0  # the highest of any sample's k-mers
        self._nucleotides = encode(calibration.flow_order)

    def count_kmers(self, run: Run, drawn: dict[str, Reads], flows: Counter[str], threads: int) -> None:
        """Go through the run once. Each sample has so many ``flows``, and some of its reads may be ``drawn``.

        Counts of plain calls hold their errors, which then pass for variants. So the k-mers of the drawn
        reads first mend the calls that are counted.
        """
        assert self.calibration.context is not None
        # Tables come in powers of two, so shares are rounded down to one, or together they could take double.
        share = {
            sample: 2.0 ** math.floor(math.log2((size + 1) / (flows.total() + 1)))
            for sample, size in flows.items()
        }
        orders: dict[str, tuple[int, ...]] = dict.fromkeys(flows, ORDERS)
        for sample, reads in drawn.items():
            size = int(reads.inserts.end.sum())
            model = KmerModel(size, share[sample] / 4)
            self._count([Batch("", sample, 0, reads)], {sample: model}, {sample: size}, 1)
            if model.gain > DEEP_GAIN:
                self.kmers[sample], orders[sample] = model, model.orders_for_more_reads()
        models = {sample: KmerModel(size, share[sample], orders[sample]) for sample, size in flows.items()}
        self._count(run.batches("counting k-mers"), models, flows, threads)
        self.gain = max(model.gain for model in models.values())
        least_gain = self.calibration.context.least_gain
        self.kmers = {sample: model for sample, model in models.items() if model.gain > least_gain}

    def _count(
        self, batches: Iterable[Batch], models: dict[str, KmerModel], flows: Mapping[str, int], threads: int
    ) -> None:
        """Count each sample's reads into its model, and tune that on evenly spaced ones."""

        def count(batch: Batch) -> tuple[str, np.ndarray, np.ndarray]:
            evidence, ends = self._weigh(batch.reads, batch.reads.stored_lengths()), batch.reads.inserts.end
            can_mend = batch.sample in self.kmers
            lengths = (
                self._decode(evidence, ends, batch.sample).lengths if can_mend else evidence.plain_calls()
            )
            models[batch.sample].add(lengths, self._nucleotides, ends)
            stride = max(flows[batch.sample] // (2 * TUNING_BASES), 1)
            rows = slice(-batch.start % stride, None, stride)
            return batch.sample, lengths[rows].copy(), ends[rows].copy()

        assert self.calibration.transitions is not None
        held: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {sample: [] for sample in models}
        for sample, lengths, ends in in_order(count, batches, threads):
            if len(ends):
                held[sample].append((lengths, ends))
        for sample, model in models.items():
            lengths, ends = map(np.concatenate, zip(*held.pop(sample), strict=True))
            model.tune(lengths, self._nucleotides, ends, self.calibration.transitions)

    def call(self, batch: Batch) -> Called:
        calibration, reads, stored = self.calibration, batch.reads, batch.reads.stored_lengths()
        given = batch.instrument.lengths(reads.flows) if batch.instrument else stored
        by_table = calibration.method in TABLE_METHODS
        if calibration.transitions is None:
            lengths = calibration.thresholds.call_batch(reads.signals) if by_table else stored
            certain = Evidence.certain(lengths)
            return Called(calibration, reads, stored, certain, certain, given)
        decoded = posterior = self._decode(self._weigh(reads, stored), reads.inserts.end, batch.sample)
        if calibration.phasing:
            decoded = posterior = decoded.tempered(_AFTER_PHASING)
        if by_table:
            posterior = decoded.centred_on(
                calibration.thresholds.call_batch(reads.signals), reads.inserts.end
            )
        return Called(calibration, reads, stored, posterior, decoded, given)

    def _weigh(self, reads: Reads, stored: np.ndarray) -> Evidence:
        assert self.calibration.model is not None
        return self.calibration.model.weigh(reads, stored)

    def _decode(self, evidence: Evidence, ends: np.ndarray, sample: str) -> Evidence:
        calibration = self.calibration
        assert calibration.transitions is not None
        chain = evidence, self._nucleotides, ends, calibration.transitions
        if calibration.context is None or sample not in self.kmers:
            return decode_chain(*chain)
        return decode_context(*chain, self.kmers[sample], calibration.context.limit, calibration.shared_noise)
