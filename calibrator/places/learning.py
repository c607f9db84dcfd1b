"""Learning the places of each sample of a run."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import USUAL_TAIL_FREEDOM, Evidence
from calibrator.core.methods import Method
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.core.threads import in_order
from calibrator.decoding.decode import MarkovPrior
from calibrator.places.collector import Observations, PlaceCollector
from calibrator.places.grid import WidthSums, make_grid
from calibrator.places.layout import Flowgrams, Places
from calibrator.places.likelihood_grid import Grids
from calibrator.places.prior import PlacePrior

logger = logging.getLogger(__name__)

# A sample is deep if other reads cover this share of its homopolymers. Less mostly comes from duplicates.
DEEP_OVERLAP = 0.22
# A subsample makes a pass over the run needless if this share of its homopolymers lie at fitted places, and
# most at places with so many witnesses that a strain of a few percent shows.
_ENOUGH_FITTED = 0.95
_ENOUGH_WITNESSES = 100
_MOST_CHECKED_READS = 2_000
# Reads start alike if the same flows are positive among their first so many. Few enough reads are compared
# that random fragments seldom do.
_START_FLOWS = 48
_MOST_COMPARED_STARTS = 500
# The rate of private lengths starts from one among so many runs.
_PRIOR_RUNS = 1_000
_HIGHEST_PRIVATE_RATE = 1e-3
_CHANCE_DIFFERENCES = 4  # A count up to this lies within two standard errors of none.
# Reads with one of these columns set are called, but say nothing about other reads.
_NO_WITNESS_COLUMNS = ("keep_stored", "no_witness")


class SampleBatch(NamedTuple):
    """Some reads of one sample, and their likelihoods."""

    sample: str
    reads: Reads
    evidence: Evidence


@dataclass(frozen=True)
class SamplePriors:
    """The prior of each sample."""

    chain: MarkovPrior  # This serves the samples that have learned nothing from their own reads.
    learned: dict[str, PlacePrior] = field(default_factory=dict)
    explanation: str = ""  # A sentence for the report about where other reads are used, and why.

    def of(self, sample: str) -> PlacePrior | MarkovPrior:
        return self.learned.get(sample, self.chain)


class _Witnessing(NamedTuple):
    """A batch, and which of its reads are witnesses."""

    batch: Flowgrams
    reads: np.ndarray
    has_signals: bool

    @classmethod
    def of(cls, given: SampleBatch) -> _Witnessing:
        is_witness = np.ones(len(given.reads), bool)
        for name in _NO_WITNESS_COLUMNS:
            if name in given.reads.columns:
                is_witness &= ~given.reads.columns[name].astype(bool)
        batch = Flowgrams.of(given.reads, given.evidence)
        return cls(batch, np.flatnonzero(is_witness), given.evidence.residuals is not None)

    def observations(self, is_padded: bool) -> Observations:
        return Observations.of(self.batch, self.reads, is_padded)

    def flows(self) -> int:
        return int(self.batch.ends.sum())


class _Fitted(NamedTuple):
    """One sample's places. They are None if its reads overlap too little."""

    places: Places | None
    overlap: float


def learn_places(
    subsamples: Iterable[SampleBatch],
    chain: MarkovPrior,
    method: Method,
    *,
    limit: float,
    shared_noise: float,
    tail_freedom: float = USUAL_TAIL_FREEDOM,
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
    drawn = {batch.sample: _Witnessing.of(batch) for batch in subsamples}
    if flows is None:
        flows = {sample: subsample.flows() for sample, subsample in drawn.items()}
    grids = _grids_for(drawn.values(), shared_noise, tail_freedom)
    fit = partial(_fit, grids=grids, least_overlap=DEEP_OVERLAP if method.cautious else 0.0, threads=threads)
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
        places, overlap = fitted[sample]
        logger.debug("sample %r: other reads cover %.3f of its homopolymers", sample, overlap)
        if places is not None:
            deep[sample] = places
    private_rate, floor = _error_rates(deep, drawn, method.is_consensus)
    learned = {
        sample: PlacePrior(places, chain, limit, method.is_consensus, private_rate, floor)
        for sample, places in deep.items()
    }
    highest_overlap = max(each.overlap for each in fitted.values())
    return SamplePriors(chain, learned, _explain(highest_overlap, len(deep), len(fitted)))


def _grids_for(subsamples: Iterable[_Witnessing], shared_noise: float, tail_freedom: float) -> Grids:
    widths = WidthSums()
    has_signals = True
    for subsample in subsamples:
        widths.add(subsample.batch, subsample.reads)
        has_signals = subsample.has_signals
    return Grids.of(make_grid(widths.typical_widths(), shared_noise, tail_freedom), has_signals)


def _are_amplicons(subsamples: Iterable[_Witnessing]) -> bool:
    """Whether most reads start as another read of their sample does."""
    shared = 0
    total = 0
    for batch, reads, _ in subsamples:
        reads = reads[evenly_spaced(len(reads), _MOST_COMPARED_STARTS)]
        flows = np.minimum(batch.firsts[reads, None] + np.arange(_START_FLOWS), len(batch.nucleotides) - 1)
        is_positive = batch.lengths[reads[:, None], flows] > 0
        _, counts = np.unique(is_positive @ 2 ** np.arange(_START_FLOWS), return_counts=True)
        shared += counts[counts > 1].sum()
        total += len(reads)
    logger.debug("%d of %d reads start as another does", shared, total)
    return bool(shared > total / 2)


def _collected(witnessing: _Witnessing, is_padded: bool) -> PlaceCollector:
    observations = witnessing.observations(is_padded)
    collector = PlaceCollector(len(observations.keys), is_padded=is_padded)
    collector.add(observations)
    return collector


def _fit(collector: PlaceCollector, grids: Grids, least_overlap: float, threads: int) -> _Fitted:
    overlap = collector.share_deeper_than(1)
    if collector.names_collide():
        logger.debug("reads that share a place's name disagree on its length, as if by chance")
        overlap = 0.0
    if overlap <= least_overlap:
        return _Fitted(None, overlap)
    return _Fitted(collector.fit(grids, threads), overlap)


def _fit_if_enough(
    subsample: _Witnessing, collector: PlaceCollector, flows: int, fit: Callable[[PlaceCollector], _Fitted]
) -> _Fitted | None:
    """The places of the subsample, unless those of the whole sample, with so many flows, would say more."""
    if subsample.flows() == flows:
        return fit(collector)
    if collector.share_deeper_than(_ENOUGH_WITNESSES) < 0.5:
        return None
    fitted = fit(collector)
    if fitted.places is None:
        return None
    runs, deep_runs, *_ = _agreement(fitted.places, subsample)
    logger.debug("%d of a subsample's %d homopolymers lie at deep places", deep_runs, runs)
    return fitted if deep_runs >= _ENOUGH_FITTED * runs else None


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
        return batch.sample, _Witnessing.of(batch).observations(is_padded)

    for sample, observations in in_order(observe, batches, threads):
        if observations is not None:
            collectors[sample].add(observations)
    return collectors


def _agreement(places: Places, subsample: _Witnessing) -> np.ndarray:
    """The fields of an `Agreement`, over some of the subsample's reads."""
    from calibrator.places.agreement_kernels import count_agreement

    reads = subsample.reads[evenly_spaced(len(subsample.reads), _MOST_CHECKED_READS)]
    return np.array(count_agreement(places, subsample.batch, reads), float)


def _error_rates(
    deep: Mapping[str, Places], subsamples: Mapping[str, _Witnessing], is_consensus: bool
) -> tuple[float, float]:
    """A `PlacePrior`'s private rate and error floor. Both are rare, so all samples are measured together."""
    totals = np.zeros(8)
    for sample, places in deep.items():
        if sample in subsamples:
            totals += _agreement(places, subsamples[sample])
    _, runs, bases, other_lengths, by_noise, substitutions, clean_bases, lone_differences = totals.tolist()
    # A private length can be a base shorter or a base longer.
    private_rate = min((other_lengths + 1) / (runs + _PRIOR_RUNS) / 2, _HIGHEST_PRIVATE_RATE)
    # What noise explains is in the qualities already.
    errors = substitutions if is_consensus else substitutions + max(other_lengths - by_noise, 0)
    # A few differences among the few deep bases of a shallow run must not lower every quality.
    errors = max(errors - _CHANCE_DIFFERENCES, 0)
    # In a community, most differences belong to rare organisms, whose reads have several each. Errors strike
    # independently, so the reads with one, against those with none, give a rate that such reads cannot raise.
    # It is doubled, because about half of all substitutions show as more or less than one difference.
    highest_floor = 2 * (lone_differences + 1) / (clean_bases + 1)
    floor = min(errors / (bases + _PRIOR_RUNS), highest_floor)
    logger.debug(
        "%d clear lengths and %d substitutions differ in %d bases", other_lengths, substitutions, bases
    )
    return private_rate, floor


def _explain(overlap: float, deep: int, samples: int) -> str:
    known = f"other reads cover {overlap:.0%} of a read's homopolymers"
    if samples > 1:
        return f"Context is used for {deep:,} of {samples:,} samples. In the deepest, {known}."
    if deep:
        return f"The run is deep: {known}."
    return f"The run is too shallow for context: {known}."
