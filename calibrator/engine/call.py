"""Calling a run: learn each sample's prior, decode every batch, and hand the calls to sinks."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.cut_ends import with_all_signals, with_context, with_cut_starts
from calibrator.core.evidence import Evidence
from calibrator.core.headers import RECALLED
from calibrator.core.limits import batch_size
from calibrator.core.methods import FIXED, STORED
from calibrator.core.reads import Calls, Reads
from calibrator.core.threads import in_order, read_ahead
from calibrator.decoding.qualities import ExpectedErrors, expected_errors, flow_qualities
from calibrator.decoding.rewrite import signals_for
from calibrator.engine.batch import Batch, input_of, rebatch, rows_by_name
from calibrator.engine.run import GATHERED_SIGNALS, Run, draw_subsample
from calibrator.engine.tiles import Tile, Tiler
from calibrator.notices import FEW_WELLS
from calibrator.places.learning import SampleBatch, SamplePriors, learn_places
from calibrator.places.prior import PlacePrior
from calibrator.samples.trimming import NO_TRIMMING, Trimming
from calibrator.signals.model import Model

if TYPE_CHECKING:
    from calibrator.engine.sorted_inputs import SortedInputs

# Reads of one sample, or else parts, and the priors to call them with. Without a model there are none.
_Informed = tuple[Batch, SamplePriors | None]

_FEW_KEPT = 0.05  # Even a poorly loaded chip gives reads from a larger share of its wells.
_FEWEST_IN_TILE = 5  # Fewer cannot outvote a signal, and a sparse run has very many such tiles.
_NO_POOLS = "Each read is called by itself, as it has a molecular tag or no sample."
_MOST_LEARNERS = 3  # These threads keep up with the one that reads, and each more holds another tile.


class Sink(Protocol):
    """Something that takes every called batch, such as the files of reads or the report's counters."""

    def prepare(self, called: Called) -> Any:
        """Do the slow work on a batch. This runs on several threads, so it must not change the sink."""

    def add(self, prepared: Any) -> None:
        """Take the result of `prepare`. This runs on one thread, in the run's order."""


@dataclass
class Depth:
    """What is left of a run's priors once it has been called: which pools are deep, and how clean."""

    is_deep: bool = False  # Whether any pool is, or any tile of one.
    reason: str | None = None  # It is None for a tiled run, of which the two counts below tell.
    reads: int = 0
    reads_in_deep_tiles: int = 0
    # For each deep pool: some of its bases at deep places, and the clear ones among them that differ.
    deep_bases: Counter[str] = field(default_factory=Counter)
    differences: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, priors: SamplePriors | None) -> Depth:
        """For a run that has no tiles."""
        if priors is None:
            return cls(reason="")
        depth = cls(reason=priors.explanation)
        depth.count_differences(priors)
        return depth

    def count_differences(self, priors: SamplePriors) -> None:
        self.is_deep |= bool(priors.learned)
        for pool, prior in priors.learned.items():
            self.deep_bases[pool] += prior.deep_bases
            self.differences[pool] += round(prior.differences)

    def differences_per_kb(self, pool: str) -> float | None:
        """How often a pool's clear bases differ from their places, or None if it has no deep ones."""
        return 1000 * self.differences[pool] / self.deep_bases[pool] if self.deep_bases[pool] else None

    @property
    def explanation(self) -> str:
        """A sentence for the report about where other reads are used, and why."""
        if self.reason is not None:
            return self.reason
        found = "none is deep enough for context"
        if self.reads_in_deep_tiles:
            found = f"{self.reads_in_deep_tiles / self.reads:.0%} of its reads lie in deep ones"
        return f"The run was called in tiles of the reference, and {found}."


def call_run(
    run: Run,
    calibration: Calibration,
    sinks: Sequence[Sink],
    trimming: Trimming = NO_TRIMMING,
    part_sinks: Sequence[Sink] = (),
) -> Depth:
    """Call every read of the run, or of its region.

    ``part_sinks`` get the secondary and supplementary records that travel apart from their reads.
    """
    stream, depth = _with_priors(run, calibration)
    rejections = _Rejections()
    sinks = [*sinks, rejections]

    def prepare(informed: _Informed) -> list[tuple[Sink, Any]]:
        batch, priors = informed
        called = replace(call_batch(batch, calibration, priors), trimming=trimming)
        takers = part_sinks if batch.are_parts else sinks
        return [(sink, sink.prepare(called)) for sink in takers]

    for results in in_order(prepare, stream, run.threads):
        for sink, prepared in results:
            sink.add(prepared)
    notice_few_wells(run, rejections.by_reason)
    return depth


class _Rejections:
    """The sink that counts the reads that a stage has left out."""

    def __init__(self) -> None:
        self.by_reason: Counter[str] = Counter()

    def prepare(self, called: Called) -> list[str]:
        return list(filter(None, called.reads.columns.left_out))

    def add(self, prepared: list[str]) -> None:
        self.by_reason.update(prepared)


def notice_few_wells(run: Run, left_out: Counter[str]) -> None:
    """Warn if hardly any raw well gave a read."""
    wells = run.reads
    kept = wells - left_out.total()
    if run.raw_wells and kept < _FEW_KEPT * wells:
        run.notices.add(FEW_WELLS(run.name, kept=kept, wells=wells))


def call_batch(batch: Batch, calibration: Calibration, priors: SamplePriors | None = None) -> Called:
    """Call some reads. Without ``priors``, each read is called by itself."""
    reads = batch.reads
    stored = reads.stored_lengths()
    by_table = calibration.calls_by_table
    model = calibration.model
    if model is None:
        lengths = calibration.table.call_batch(reads.signals) if by_table else stored
        certain = Evidence.certain(lengths)
        return Called(
            calibration, batch, stored, evidence=certain, alone=certain, decoded=certain, posterior=certain
        )

    decodable = with_cut_starts(_decodable(batch))
    evidence = batch.likelihoods or model.emission.evidence(with_all_signals(reads), stored)
    alone = model.chain.posterior(evidence, decodable)
    places = _places_by_rows(batch, priors)
    decoded = _informed(places, evidence, decodable, alone)
    if calibration.phasing:
        decoded = decoded.tempered(calibration.phasing.odds_power)
    decoded = with_kept_calls(decoded, batch)
    posterior = decoded
    if by_table:
        table_calls = calibration.table.call_batch(reads.signals)
        posterior = with_kept_calls(decoded.centred_on(table_calls, reads.inserts.end), batch)
    return Called(calibration, batch, stored, evidence, alone, decoded, posterior, places)


def weigh(model: Model, batch: Batch) -> Evidence:
    """The likelihoods of a batch's flows."""
    reads = batch.reads
    return batch.likelihoods or model.emission.evidence(with_all_signals(reads), reads.stored_lengths())


def _places_by_rows(batch: Batch, priors: SamplePriors | None) -> list[tuple[PlacePrior, np.ndarray]]:
    """The prior of each deep pool in a batch, with the rows of its reads."""
    if not (priors and priors.learned):
        return []
    by_pool = rows_by_name(batch.columns.pool)
    return [(priors.learned[pool], rows) for pool, rows in by_pool.items() if pool in priors.learned]


def _informed(
    places: Sequence[tuple[PlacePrior, np.ndarray]], evidence: Evidence, reads: Reads, alone: Evidence
) -> Evidence:
    """Each read's posterior under the places of its own pool, if that has any."""
    if not places:
        return alone
    prior, rows = places[0]
    if len(rows) == len(reads):
        return prior.posterior(evidence, reads, alone)
    decoded = alone.copy()
    for prior, rows in places:
        own = prior.posterior(evidence.take(rows), reads[rows], alone.take(rows))
        for whole, part in zip(decoded[:3], own[:3], strict=True):
            whole[rows] = part
    return decoded


def _decodable(batch: Batch) -> Reads:
    """What a sheet has cut from a read is no part of the sample, so it is no context either."""
    return batch.reads if batch.is_cut else with_context(batch.reads)


def with_kept_calls(evidence: Evidence, batch: Batch) -> Evidence:
    """The signals of a read that keeps its stored calls say nothing, so those calls count as certain."""
    kept = batch.reads.columns.keep_stored
    if not kept.any():
        return evidence
    certain = Evidence.certain(batch.as_given().stored_lengths())
    lengths, shorter, longer = (
        np.where(kept[:, None], *pair) for pair in zip(certain[:3], evidence[:3], strict=True)
    )
    return Evidence(lengths, shorter, longer, evidence.residuals)


@dataclass(frozen=True, eq=False)
class Called:
    """A batch's new calls. Each form that they can take is worked out only when asked for."""

    calibration: Calibration
    batch: Batch  # The reads as they went into the emission model.
    stored: np.ndarray  # Their lengths then.
    evidence: Evidence  # The likelihoods, before any prior.
    alone: Evidence  # The posteriors of each read by itself.
    decoded: Evidence  # The posteriors around the model's own calls.
    posterior: Evidence  # The posteriors around the new calls, which differ where a table makes those.
    places: Sequence[tuple[PlacePrior, np.ndarray]] = ()  # Each with the rows that it has informed.
    trimming: Trimming = NO_TRIMMING
    _spelled: dict[bool, Reads] = field(default_factory=dict)

    @property
    def reads(self) -> Reads:
        return self.batch.reads

    def decodable(self) -> Reads:
        """The reads with the inserts that were decoded, which may reach beyond those that are written."""
        return _decodable(self.batch)

    def shifts(self) -> np.ndarray:
        """Reads × flows: how far the group of each flow is shifted at its place."""
        shifts = np.zeros(self.stored.shape, np.float32)
        reads = with_cut_starts(self.decodable())
        for prior, rows in self.places:
            shifts[rows] = prior.findings(self.evidence.take(rows), reads[rows]).shifts
        return shifts

    def given_lengths(self) -> np.ndarray:
        """The lengths that the user had before, which the phasing stage may have changed since."""
        instrument = self.batch.instrument
        return instrument.lengths(self.reads.flows) if instrument else self.stored

    def lengths(self) -> np.ndarray:
        """The call on every flow. The model stops at the end of the insert, and the table takes over."""
        if not self._is_decoded():
            return self.posterior.lengths
        if self.calibration.phasing or not self.reads.has_signals:
            beyond = self.stored
        else:
            beyond = self.calibration.table.call_batch(self.reads.signals)
        modelled = np.arange(self.reads.flows) < self.reads.inserts.end[:, None]
        return np.where(modelled, self.posterior.lengths, beyond)

    def signals(self, lengths: np.ndarray) -> np.ndarray:
        """Signals that round to ``lengths``."""
        self.reads.require_signals("rewriting signals")
        straightened = self.calibration.table.straighten(self.reads.signals)
        return signals_for(lengths, straightened, self.posterior if self._is_decoded() else None)

    def as_reads(self, *, flowgrams: bool) -> Reads:
        """With new bases and qualities. With ``flowgrams``, the signals and clipped ends are redone too."""
        if flowgrams not in self._spelled:
            lengths = self.lengths() if flowgrams else self.posterior.lengths
            reads = self._with_bases(lengths)
            if flowgrams:
                reads = self._with_flow_values(reads, lengths)
            reads = self._with_kept_reads(reads.without_columns("instrument_signals"))
            self._spelled[flowgrams] = self.trimming.apply(reads)
        return self._spelled[flowgrams]

    def inserts_as_reads(self) -> Reads:
        """The quickest form with the right inserts: whichever has been worked out already."""
        return self.as_reads(flowgrams=True in self._spelled)

    def expected_errors(self) -> ExpectedErrors:
        inserts = self.inserts_as_reads().inserts if self.trimming else self.reads.inserts
        errors = expected_errors(self.decoded, self.given_lengths(), inserts)
        if self.posterior is self.decoded:
            return errors
        in_table_calls = expected_errors(self.decoded, self.posterior.lengths, inserts)
        return errors._replace(after=in_table_calls.before)

    def _with_flow_values(self, called: Reads, lengths: np.ndarray) -> Reads:
        """With the signals or the probabilities that go with the new calls."""
        model = self.calibration.model
        if called.has_signals:
            is_calibrated = model is not None and self.calibration.method is not FIXED
            header = called.header | {RECALLED: True} if is_calibrated else called.header
            return replace(called, signals=self.signals(lengths), header=header)
        if model is None:
            return called
        # A variant caller weighs the reads against each other itself, so it gets each read's own odds.
        return model.emission.with_posterior(called, self.stored, self.alone, self.calibration.max_quality)

    def _with_kept_reads(self, called: Reads) -> Reads:
        """Put back, as they were given, the reads that must keep their stored calls."""
        kept = self.batch.reads.columns.keep_stored
        if not kept.any():
            return called
        given = self.batch.as_given()
        both = Calls.concatenate([called.stored_calls(), given.stored_calls()])
        calls = both.take(np.arange(len(kept)) + len(kept) * kept)
        return replace(called, calls=calls, signals=np.where(kept[:, None], given.signals, called.signals))

    def _is_decoded(self) -> bool:
        return self.calibration.model is not None and not self.calibration.calls_by_table

    def _with_bases(self, lengths: np.ndarray) -> Reads:
        model = self.calibration.model
        highest = self.calibration.max_quality
        if model is not None:
            odds = model.emission.error_odds()
            ends = self.reads.inserts.end
            qualities = flow_qualities(self.posterior, ends, odds, model.shared_noise, highest)
            return self.reads.with_lengths(lengths, qualities)
        reads = self.reads if self.calibration.method is STORED else self.reads.with_lengths(lengths)
        calls = reads.stored_calls()
        return replace(reads, calls=replace(calls, qualities=np.minimum(calls.qualities, highest)))


def estimate_depth(run: Run, calibration: Calibration) -> Depth:
    """Enough to tell which samples are deep, without calling. For a tiled run, its subsample shows that."""
    if not run.inputs.tiled:
        return Depth.of(_learn_from_run(run, calibration, run.batches))
    return Depth.of(_learn_apart(calibration, lambda: [run.subsample], run.threads))


def _with_priors(run: Run, calibration: Calibration) -> tuple[Iterator[_Informed], Depth]:
    """One pass that pairs each batch with its priors. A tiled run's depth is complete only after the pass."""
    if run.inputs.tiled:
        depth = Depth()
        return _in_full_batches(run, _by_tile(run, calibration, run.inputs.tiled, depth)), depth
    priors = _learn_from_run(run, calibration, partial(_first_of_two_passes, run, calibration))
    return _untiled(run, priors), Depth.of(priors)


def _learn_from_run(
    run: Run, calibration: Calibration, start_pass: Callable[[str], Iterator[Batch]]
) -> SamplePriors | None:
    def batches() -> Iterator[Batch]:
        """Nothing is opened until it is needed."""
        yield from start_pass("finding places")

    # A single read has no others to learn from.
    return _learn(calibration, run.subsample, run.flows if run.reads > 1 else {}, batches(), run.threads)


def _first_of_two_passes(run: Run, calibration: Calibration, label: str) -> Iterator[Batch]:
    assert calibration.model is not None
    run.add_weighing(partial(weigh, calibration.model))
    return run.batches(label, is_last=False)


def _learn(
    calibration: Calibration,
    subsample: Batch,
    flows: Mapping[str, int],
    batches: Iterable[Batch],
    threads: int,
) -> SamplePriors | None:
    """The priors of the pools in ``flows``. ``batches`` is read only if the subsample is too small."""
    model = calibration.model
    if model is None:
        return None
    if calibration.context is None:
        return SamplePriors()
    if not flows:
        return SamplePriors(explanation=_NO_POOLS if len(subsample) > 1 else "")

    def weighed(batch: Batch) -> SampleBatch:
        return SampleBatch(
            batch.columns.pool[0], _decodable(batch), with_kept_calls(weigh(model, batch), batch)
        )

    pooled = rebatch(batches, enough=GATHERED_SIGNALS if len(flows) > 1 else 0, divide=Batch.by_pool)
    return learn_places(
        (weighed(batch) for pool, batch in subsample.by_pool().items() if pool in flows),
        model.chain,
        calibration.requested_method,
        limit=calibration.context.limit,
        trust=model.emission.trust_in_stored_calls(),
        shared_noise=model.shared_noise,
        flows=flows,
        batches=(partial(weighed, batch) for batch in pooled if batch.columns.pool[0] in flows),
        threads=threads,
    )


def _learn_apart(
    calibration: Calibration, batches: Callable[[], Iterable[Batch]], threads: int
) -> SamplePriors | None:
    """The priors that some of a run's reads give each other, such as those of one tile."""
    subsample, reads, flows = draw_subsample(map(_for_learning, batches()))
    return _learn(calibration, subsample, flows if reads > 1 else {}, batches(), threads)


def _for_learning(batch: Batch) -> Batch:
    """Without the large columns that only writers need, since a subsample is a copy."""
    return replace(batch, reads=batch.reads.without_columns("record", "zm"))


def _untiled(run: Run, priors: SamplePriors | None) -> Iterator[_Informed]:
    """All reads of a pool that is not tiled inform each other, even if only a region is called."""
    inputs = run.inputs
    for batch in run.sample_batches("calling"):
        for inside in inputs.aligned.inside(batch) if inputs.aligned else [batch]:
            if inputs.needs_parts or not inside.are_parts:
                yield inside, priors


def _by_tile(run: Run, calibration: Calibration, inputs: SortedInputs, depth: Depth) -> Iterator[_Informed]:
    """Learn the priors of one tile after another, and add to ``depth`` what the report needs of them."""
    alone = SamplePriors() if calibration.model else None

    def own_batches(tile: Tile) -> Iterator[Batch]:
        return chain.from_iterable(map(inputs.inside, tile.batches(margins=False)))

    def learn(tile: Tile, threads: int) -> SamplePriors | None:
        is_useful = tile.size >= _FEWEST_IN_TILE and calibration.requested_method.uses_other_reads
        # A tile that has only margins, or lies outside the region, need not be learned.
        if is_useful and any(own_batches(tile)):
            priors = _learn_apart(calibration, partial(tile.batches, margins=True), threads)
            if priors and priors.learned:
                return priors
        return alone

    def learn_ahead(item: Tile | Batch) -> tuple[Tile | Batch, SamplePriors | None]:
        """Each thread learns a tile of its own. Pile-ups need too much memory, so they take turns."""
        return item, None if isinstance(item, Batch) or item.is_pile_up else learn(item, threads=1)

    with closing(Tiler()) as tiler:
        items = _tiles_and_parts(run, inputs, tiler)
        for item, learned in in_order(learn_ahead, items, min(run.threads, _MOST_LEARNERS)):
            if isinstance(item, Batch):
                yield from ((batch, alone) for batch in item.by_sample().values())
                continue
            with closing(item) as tile:
                priors = learn(tile, run.threads) if tile.is_pile_up else learned
                depth.count_differences(priors or SamplePriors())
                for batch in rebatch(own_batches(tile)):
                    depth.reads += len(batch)
                    depth.reads_in_deep_tiles += sum(len(rows) for _, rows in _places_by_rows(batch, priors))
                    yield batch, priors


def _tiles_and_parts(run: Run, inputs: SortedInputs, tiler: Tiler) -> Iterator[Tile | Batch]:
    batches = run.batches("calling")
    # Reading and writing would be too much for one thread, and leave the others waiting.
    for batch in read_ahead(batches) if run.threads > 1 else batches:
        positions = inputs.positions(batch.reads)
        yield from tiler.complete(int(positions[0]))
        if batch.are_parts:
            yield from inputs.inside(batch)
        else:
            tiler.add(batch, positions)
    yield from tiler.complete()


def _in_full_batches(run: Run, stream: Iterable[_Informed]) -> Iterator[_Informed]:
    """Join neighbours that are called alike, since a sparse run has very many tiles of a few reads."""
    reads = run.subsample.reads
    full = batch_size(reads.flows, reads.kind) * reads.flows
    for priors, alike in groupby(stream, itemgetter(1)):
        for batch in rebatch(map(itemgetter(0), alike), enough=math.inf, most=full, kind=_kind_of):
            yield batch, priors


def _kind_of(batch: Batch) -> tuple[int, str, bool]:
    return input_of(batch), batch.sample, batch.are_parts
