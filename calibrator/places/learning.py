"""Learning the places of each sample of a run."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.core.subsample import evenly_spaced
from calibrator.places.collector import Observations, PlaceCollector
from calibrator.places.grid import WidthSums, make_grid
from calibrator.places.interface import Prior, PriorSettings, RunEvidence, SampleBatch, SamplePriors
from calibrator.places.layout import Flowgrams, Places
from calibrator.places.likelihood_grid import Grids
from calibrator.places.markov import MarkovPrior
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
        batch = Flowgrams.of(given.reads, given.evidence, given.residuals)
        return cls(batch, np.flatnonzero(is_witness), given.residuals is not None)

    def observations(self, is_padded: bool) -> Observations:
        return Observations.of(self.batch, self.reads, is_padded)

    def flows(self) -> int:
        return int(self.batch.ends.sum())


class _Fitted(NamedTuple):
    """One sample's places. They are None if its reads overlap too little."""

    places: Places | None
    overlap: float


def learn_places(run: RunEvidence, settings: PriorSettings) -> SamplePriors:
    """Each sample's places, from its subsample where that is enough, or else from a pass over the run."""
    subsamples = {batch.sample: _Witnessing.of(batch) for batch in run.subsamples()}
    grids = _grids_for(subsamples.values(), settings)
    is_padded = _are_amplicons(subsamples.values())
    fitted = {}
    for sample, subsample in subsamples.items():
        collector = _collected(subsample, is_padded)
        enough = _fit_if_enough(subsample, collector, run.flows[sample], grids, settings)
        if enough:
            fitted[sample] = enough
    collectors = _collect(run, [sample for sample in run.flows if sample not in fitted], is_padded)
    for sample in list(collectors):
        fitted[sample] = _fit(collectors.pop(sample), grids, settings)

    deep = {}
    for sample in run.flows:
        places, overlap = fitted[sample]
        logger.debug("sample %r: other reads cover %.3f of its homopolymers", sample, overlap)
        if places is not None:
            deep[sample] = places
    chain = MarkovPrior(settings.transitions, settings.longest_charged)
    learned: dict[str, Prior] = dict(_priors(deep, subsamples, settings))
    highest_overlap = max(each.overlap for each in fitted.values())
    return SamplePriors(chain, learned, _explain(highest_overlap, len(deep), len(fitted)))


def learn_consensus(run: RunEvidence, settings: PriorSettings) -> SamplePriors:
    return learn_places(run, settings._replace(consensus=True))


def learn_from_batch(
    reads: Reads, evidence: Evidence, residuals: np.ndarray | None, settings: PriorSettings
) -> PlacePrior | None:
    """The places of reads that are all in memory, or None if they overlap too little."""
    witnessing = _Witnessing.of(SampleBatch("", 0, reads, evidence, residuals))
    collector = _collected(witnessing, _are_amplicons([witnessing]))
    places, _ = _fit(collector, _grids_for([witnessing], settings), settings)
    if places is None:
        return None
    return _priors({"": places}, {"": witnessing}, settings)[""]


def _grids_for(subsamples: Iterable[_Witnessing], settings: PriorSettings) -> Grids:
    widths = WidthSums()
    has_signals = True
    for subsample in subsamples:
        widths.add(subsample.batch, subsample.reads)
        has_signals = subsample.has_signals
    grid = make_grid(widths.typical_widths(), settings.shared_noise, settings.tail_freedom)
    return Grids.of(grid, has_signals)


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


def _fit(collector: PlaceCollector, grids: Grids, settings: PriorSettings) -> _Fitted:
    overlap = collector.share_deeper_than(1)
    if collector.names_collide():
        logger.debug("reads that share a place's name disagree on its length, as if by chance")
        overlap = 0.0
    if overlap <= (DEEP_OVERLAP if settings.cautious else 0.0):
        return _Fitted(None, overlap)
    return _Fitted(collector.fit(grids, settings.threads), overlap)


def _fit_if_enough(
    subsample: _Witnessing, collector: PlaceCollector, flows: int, grids: Grids, settings: PriorSettings
) -> _Fitted | None:
    """The places of the subsample, unless those of the whole sample, with so many flows, would say more."""
    if subsample.flows() == flows:
        return _fit(collector, grids, settings)
    if collector.share_deeper_than(_ENOUGH_WITNESSES) < 0.5:
        return None
    fitted = _fit(collector, grids, settings)
    if fitted.places is None:
        return None
    runs, deep_runs, *_ = _agreement(fitted.places, subsample)
    logger.debug("%d of a subsample's %d homopolymers lie at deep places", deep_runs, runs)
    return fitted if deep_runs >= _ENOUGH_FITTED * runs else None


def _collect(run: RunEvidence, samples: list[str], is_padded: bool) -> dict[str, PlaceCollector]:
    """Go through the run once. The samples share the memory by their sizes."""
    if not samples:
        return {}
    total = sum(run.flows[sample] for sample in samples) + 1
    collectors = {
        sample: PlaceCollector(run.flows[sample], run.flows[sample] / total, is_padded) for sample in samples
    }

    def observe(batch: SampleBatch) -> tuple[str, Observations | None]:
        if batch.sample not in collectors:
            return batch.sample, None
        return batch.sample, _Witnessing.of(batch).observations(is_padded)

    for sample, observations in run.map("finding places", observe):
        if observations is not None:
            collectors[sample].add(observations)
    return collectors


def _agreement(places: Places, subsample: _Witnessing) -> np.ndarray:
    """The fields of an `Agreement`, over some of the subsample's reads."""
    from calibrator.places.agreement_kernels import count_agreement

    reads = subsample.reads[evenly_spaced(len(subsample.reads), _MOST_CHECKED_READS)]
    return np.array(count_agreement(places, subsample.batch, reads), float)


def _priors(
    deep: Mapping[str, Places], subsamples: Mapping[str, _Witnessing], settings: PriorSettings
) -> dict[str, PlacePrior]:
    """How often clear signals disagree with their places is measured over all samples, as it is rare."""
    totals = np.zeros(8)
    for sample, places in deep.items():
        if sample in subsamples:
            totals += _agreement(places, subsamples[sample])
    _, runs, bases, other_lengths, by_noise, substitutions, clean_bases, lone_differences = totals.tolist()
    # A private length can be a base shorter or a base longer.
    private_rate = min((other_lengths + 1) / (runs + _PRIOR_RUNS) / 2, _HIGHEST_PRIVATE_RATE)
    # What noise explains is in the qualities already.
    errors = substitutions if settings.consensus else substitutions + max(other_lengths - by_noise, 0)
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
    return {sample: PlacePrior(places, settings, private_rate, floor) for sample, places in deep.items()}


def _explain(overlap: float, deep: int, samples: int) -> str:
    known = f"other reads cover {overlap:.0%} of a read's homopolymers"
    if samples > 1:
        return f"Context is used for {deep:,} of {samples:,} samples. In the deepest, {known}."
    if deep:
        return f"The run is deep: {known}."
    return f"The run is too shallow for context: {known}."
