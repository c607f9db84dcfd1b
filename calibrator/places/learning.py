"""Learning the places of each sample of a run."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.methods import Method
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.core.threads import in_order
from calibrator.decoding.decode import MarkovPrior
from calibrator.places.calls import MIXED, UNKNOWN
from calibrator.places.collector import Observations, PlaceCollector
from calibrator.places.noise import measure_noise
from calibrator.places.prior import PlacePrior
from calibrator.places.table import CLEAR, Flowgrams

logger = logging.getLogger(__name__)

# A sample is deep if other reads cover this share of its homopolymers. Less mostly comes from duplicates.
DEEP_OVERLAP = 0.22
# A place that is known only from a subsample may have missed an allele of the run. It needs so many reads
# that a strain of a few percent shows. Unless this share of the homopolymers lie at such places, the whole
# run is collected.
_ENOUGH_READS = 100
_ENOUGH_FITTED = 0.95
_MOST_CHECKED_FLOWS = 1_000_000
# Reads start alike if the same flows are positive among their first so many. Few enough reads are compared
# that random fragments seldom do.
_START_FLOWS = 48
_MOST_COMPARED_STARTS = 500
# The rate of private lengths starts from one among so many runs.
_PRIOR_RUNS = 1_000
_HIGHEST_PRIVATE_RATE = 1e-3
_LARGEST_SHIFT = 0.25  # A group with a larger one has clear signals at the wrong lengths.


class SampleBatch(NamedTuple):
    """Some reads of one sample, and their likelihoods."""

    sample: str
    reads: Reads
    evidence: Evidence

    def flowgrams(self) -> Flowgrams:
        return Flowgrams.of(self.reads, self.evidence)

    def informing(self) -> np.ndarray:
        """The rows that speak about other reads. The rest are only called."""
        return np.flatnonzero(~(self.reads.columns.keep_stored | self.reads.columns.no_witness))

    def observations(self, is_padded: bool) -> Observations:
        return Observations.of(self.flowgrams(), self.informing(), is_padded)

    def flows(self) -> int:
        return int(self.reads.inserts.end.sum())


@dataclass(frozen=True)
class SamplePriors:
    """The places of each sample that is deep."""

    learned: dict[str, PlacePrior] = field(default_factory=dict)
    explanation: str = ""  # A sentence for the report about where other reads are used, and why.


class _Fitted(NamedTuple):
    """One sample's places. They are None if its reads overlap too little."""

    prior: PlacePrior | None
    overlap: float


class _Agreement(NamedTuple):
    """How some reads agree with their places."""

    runs: int = 0
    deep_runs: int = 0
    deep_bases: int = 0
    other_lengths: int = 0  # The clear signals at deep places whose length the place does not have.
    substitutions: float = 0


def learn_places(
    subsamples: Iterable[SampleBatch],
    chain: MarkovPrior,
    method: Method,
    *,
    limit: float,
    shared_noise: float,
    trust: tuple[float, ...] = (0.0,),
    flows: Mapping[str, int] | None = None,
    batches: Iterable[Callable[[], SampleBatch]] = (),
    threads: int = 1,
) -> SamplePriors:
    """Each sample's places, from its subsample where that is enough, or else from all its reads.

    ``subsamples`` has one batch for each sample. If those are not all the reads, ``flows`` gives each
    sample's flows up to the ends of its inserts, and ``batches`` gives all the reads. It is gone through once
    at most, and each of its items is a function that makes a batch, so that the threads share that work.
    ``limit`` is the highest odds in favour of a read's own call that other reads may overrule.
    """
    drawn = {batch.sample: batch for batch in subsamples}
    if flows is None:
        flows = {sample: subsample.flows() for sample, subsample in drawn.items()}
    noise = measure_noise(
        ((each.flowgrams(), each.informing()) for each in drawn.values()),
        chain.longest_charged,
        shared_noise,
    )

    def fit(collector: PlaceCollector) -> _Fitted:
        overlap = collector.share_deeper_than(1)
        if overlap <= (DEEP_OVERLAP if method.cautious else 0.0):
            return _Fitted(None, overlap)
        places = collector.fit(noise, method.is_consensus, threads)
        return _Fitted(PlacePrior(places, chain, limit, trust, method.is_consensus), overlap)

    is_padded = _are_amplicons(drawn.values())
    fitted = {}
    for sample, subsample in drawn.items():
        if enough := _fit_if_enough(subsample, _collected(subsample, is_padded), flows[sample], fit):
            fitted[sample] = enough
    unfitted = {sample: size for sample, size in flows.items() if sample not in fitted}
    collectors = _collect(batches, unfitted, is_padded, threads)
    for sample in list(collectors):
        fitted[sample] = fit(collectors.pop(sample))

    deep = {}
    for sample in flows:
        prior, overlap = fitted[sample]
        logger.debug("sample %r: other reads cover %.3f of its homopolymers", sample, overlap)
        if prior is not None:
            deep[sample] = _with_rates(prior, drawn[sample]) if sample in drawn else prior
    highest_overlap = max(each.overlap for each in fitted.values())
    return SamplePriors(deep, _explain(highest_overlap, len(deep), len(fitted)))


def places_of(
    reads: Reads,
    evidence: Evidence,
    chain: MarkovPrior,
    limit: float,
    shared_noise: float = 0.0,
    threads: int = 1,
) -> PlacePrior | None:
    """The places that these reads give each other, for a model to learn from. None if they hardly overlap."""
    batch = SampleBatch("", reads, evidence)
    collector = _collected(batch, _are_amplicons([batch]))
    if collector.share_deeper_than(1) <= DEEP_OVERLAP:
        return None
    noise = measure_noise([(batch.flowgrams(), batch.informing())], chain.longest_charged, shared_noise)
    return PlacePrior(collector.fit(noise, threads=threads), chain, limit)


def _are_amplicons(subsamples: Iterable[SampleBatch]) -> bool:
    """Whether most reads start as another read of their sample does."""
    shared = 0
    total = 0
    for subsample in subsamples:
        batch, reads = subsample.flowgrams(), subsample.informing()
        reads = reads[evenly_spaced(len(reads), _MOST_COMPARED_STARTS)]
        flows = np.minimum(batch.firsts[reads, None] + np.arange(_START_FLOWS), len(batch.nucleotides) - 1)
        is_positive = batch.lengths[reads[:, None], flows] > 0
        _, counts = np.unique(is_positive @ 2 ** np.arange(_START_FLOWS), return_counts=True)
        shared += counts[counts > 1].sum()
        total += len(reads)
    logger.debug("%d of %d reads start as another does", shared, total)
    return bool(shared > total / 2)


def _collected(batch: SampleBatch, is_padded: bool) -> PlaceCollector:
    observations = batch.observations(is_padded)
    collector = PlaceCollector(len(observations.keys), is_padded=is_padded)
    collector.add(observations)
    return collector


def _fit_if_enough(
    subsample: SampleBatch, collector: PlaceCollector, flows: int, fit: Callable[[PlaceCollector], _Fitted]
) -> _Fitted | None:
    """The places of the subsample, unless those of the whole sample, with so many flows, would say more."""
    if subsample.flows() == flows:
        return fit(collector)
    if collector.share_deeper_than(_ENOUGH_READS) < 0.5:
        return None
    prior, overlap = fit(collector)
    if prior is None:
        return None
    prior = replace(prior, fewest_others=_ENOUGH_READS)
    runs, deep_runs, *_ = _agreement(prior, subsample)
    logger.debug("%d of a subsample's %d homopolymers lie at deep places", deep_runs, runs)
    return _Fitted(prior, overlap) if deep_runs >= _ENOUGH_FITTED * runs else None


def _collect(
    batches: Iterable[Callable[[], SampleBatch]], flows: Mapping[str, int], is_padded: bool, threads: int
) -> dict[str, PlaceCollector]:
    """Go through the batches for the samples in ``flows``, which share the memory by their sizes."""
    if not flows:
        return {}
    total = sum(flows.values()) + 1
    collectors = {sample: PlaceCollector(size, size / total, is_padded) for sample, size in flows.items()}

    def observe(make_batch: Callable[[], SampleBatch]) -> tuple[str, Observations | None]:
        batch = make_batch()
        if batch.sample not in collectors:
            return batch.sample, None
        return batch.sample, batch.observations(is_padded)

    for sample, observations in in_order(observe, batches, threads):
        if observations is not None:
            collectors[sample].add(observations)
    return collectors


def _agreement(prior: PlacePrior, subsample: SampleBatch) -> _Agreement:
    rows = subsample.informing()
    reads = subsample.reads.without_columns("record", "zm")
    some = rows[evenly_spaced(len(rows), max(_MOST_CHECKED_FLOWS // reads.flows, 1))]
    evidence = subsample.evidence.take(some)
    held, shifts, substitutions = prior.findings(evidence, reads[some])
    is_run = evidence.lengths > 0
    is_deep = held != UNKNOWN
    is_clear = is_deep & (np.minimum(evidence.shorter, evidence.longer) > CLEAR)
    differs = is_clear & (held != MIXED) & (held != evidence.lengths) & (np.abs(shifts) <= _LARGEST_SHIFT)
    return _Agreement(
        runs=(is_run & reads.inserts.take(some).mask(reads.flows, margin=1)).sum(),
        deep_runs=(is_run & is_deep).sum(),
        deep_bases=evidence.lengths.sum(where=is_deep, dtype=np.int64),
        other_lengths=differs.sum(),
        substitutions=substitutions.sum(),
    )


def _with_rates(prior: PlacePrior, subsample: SampleBatch) -> PlacePrior:
    """The prior with how often the sample's molecules differ from their places."""
    _, runs, bases, other_lengths, substitutions = _agreement(prior, subsample)
    logger.debug("%d lengths and %d substitutions differ in %d bases", other_lengths, substitutions, bases)
    return replace(
        prior,
        # A private length can be a base shorter or a base longer.
        private_rate=min((other_lengths + 1) / (runs + _PRIOR_RUNS) / 2, _HIGHEST_PRIVATE_RATE),
        deep_bases=int(bases),
        differences=float(other_lengths + substitutions),
    )


def _explain(overlap: float, deep: int, samples: int) -> str:
    known = f"other reads cover {overlap:.0%} of a read's homopolymers"
    if samples > 1:
        return f"Context is used for {deep:,} of {samples:,} samples. In the deepest, {known}."
    if deep:
        return f"The run is deep: {known}."
    return f"The run is too shallow for context: {known}."
