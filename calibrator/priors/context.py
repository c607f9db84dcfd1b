"""The prior that lets the overlapping reads of a sample inform each other, through their k-mers."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.decoding.decode import decode_context
from calibrator.priors.interface import Prior, PriorSettings, RunEvidence, SampleBatch, SamplePriors
from calibrator.priors.kmers import DEEP_GAIN, ORDERS, TUNING_BASES, KmerModel
from calibrator.priors.markov import MarkovPrior

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class KmerPrior(Prior):
    kmers: KmerModel
    settings: PriorSettings

    def posterior(self, evidence: Evidence, reads: Reads, residuals: np.ndarray | None = None) -> Evidence:
        return decode_context(
            evidence,
            encode(reads.flow_order),
            reads.inserts.end,
            self.settings.transitions,
            self.kmers,
            self.settings.limit,
            self.settings.shared_noise,
        )


class _TuningReads(NamedTuple):
    """Evenly spaced reads of one batch, on which the counts are tuned."""

    sample: str
    nucleotides: np.ndarray
    lengths: np.ndarray
    ends: np.ndarray


def learn_context(run: RunEvidence, settings: PriorSettings) -> SamplePriors:
    """Count each sample's k-mers in one pass.

    Counts of plain calls hold their errors, which then pass for variants. So the k-mers of the subsample
    first correct the calls that are counted.
    """
    shares = {sample: _memory_share(flows, run) for sample, flows in run.flows.items()}
    orders: dict[str, tuple[int, ...]] = dict.fromkeys(run.flows, ORDERS)
    first_priors = {}
    for batch in run.subsamples():
        flows = int(batch.reads.inserts.end.sum())
        model = KmerModel(flows, shares[batch.sample] / 4)
        _tune({batch.sample: model}, [_count(batch, model, None, flows)], settings)
        if model.gain > DEEP_GAIN:
            first_priors[batch.sample] = KmerPrior(model, settings)
            orders[batch.sample] = model.orders_for_more_reads()

    models = {sample: KmerModel(flows, shares[sample], orders[sample]) for sample, flows in run.flows.items()}

    def count(batch: SampleBatch) -> _TuningReads:
        return _count(batch, models[batch.sample], first_priors.get(batch.sample), run.flows[batch.sample])

    _tune(models, run.map("counting k-mers", count), settings)
    least_gain = DEEP_GAIN if settings.cautious else 0.0
    learned: dict[str, Prior] = {}
    for sample, model in models.items():
        logger.debug("sample %r: k-mers gain %.3f, and are used above %g", sample, model.gain, least_gain)
        if model.gain > least_gain:
            learned[sample] = KmerPrior(model, settings)
    return SamplePriors(MarkovPrior(settings.transitions), learned, _explain(models, len(learned)))


def _memory_share(flows: int, run: RunEvidence) -> float:
    """Tables come in powers of two, so shares are rounded down to one, or together they could take double."""
    share = (flows + 1) / (sum(run.flows.values()) + 1)
    return 2.0 ** math.floor(math.log2(share))


def _count(batch: SampleBatch, model: KmerModel, prior: Prior | None, sample_flows: int) -> _TuningReads:
    if prior is None:
        lengths = batch.evidence.plain_calls()
    else:
        lengths = prior.posterior(batch.evidence, batch.reads).lengths
    nucleotides = encode(batch.reads.flow_order)
    ends = batch.reads.inserts.end
    model.add(lengths, nucleotides, ends)
    stride = max(sample_flows // (2 * TUNING_BASES), 1)
    rows = slice(-batch.start % stride, None, stride)
    return _TuningReads(batch.sample, nucleotides, lengths[rows].copy(), ends[rows].copy())


def _tune(models: dict[str, KmerModel], parts: Iterable[_TuningReads], settings: PriorSettings) -> None:
    by_sample: dict[str, list[_TuningReads]] = {}
    for part in parts:
        if len(part.ends):
            by_sample.setdefault(part.sample, []).append(part)
    for sample, own in by_sample.items():
        lengths = np.concatenate([part.lengths for part in own])
        ends = np.concatenate([part.ends for part in own])
        models[sample].tune(lengths, own[0].nucleotides, ends, settings.transitions)


def _explain(models: dict[str, KmerModel], deep: int) -> str:
    gain = max(model.gain for model in models.values())
    known = f"the other reads' k-mers remove {gain:.0%} of the uncertainty about a read's next base"
    if len(models) > 1:
        return f"Context is used for {deep:,} of {len(models):,} samples. In the deepest, {known}."
    if deep:
        return f"The run is deep: {known}."
    return f"The run is too shallow for context: {known}."
