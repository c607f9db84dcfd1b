"""Pairing each batch with its priors: those of the whole run, or those that its tile has learned."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.limits import batch_size
from calibrator.core.threads import in_order
from calibrator.decoding.decode import MarkovPrior
from calibrator.engine.batch import Batch
from calibrator.engine.calibrated_run import CalibratedRun
from calibrator.engine.spool import Spool
from calibrator.engine.survey import Survey, survey_batches
from calibrator.engine.tiles import Tile, Tiler, numbered
from calibrator.places.interface import Site
from calibrator.places.learning import SamplePriors

if TYPE_CHECKING:
    from calibrator.engine.sorted_inputs import SortedInputs

Learn = Callable[[Calibration, Survey, Batch, Iterable[Batch], int], SamplePriors | None]

_FEWEST_READS = 5  # Fewer cannot outvote a signal, and a sparse run has very many such tiles.
_MOST_LEARNERS = 3  # So many threads keep up with the one that reads, and each more holds another tile.
_WRITERS_COLUMNS = ("record", "zm")


class Informed(NamedTuple):
    """Reads of one sample, or else parts, and the priors to call them with."""

    batch: Batch
    priors: SamplePriors | None


class _Learned(NamedTuple):
    """One tile's priors, and the sites of each sample that is deep in it."""

    priors: SamplePriors | None
    sites: dict[str, list[Site]]


@dataclass(frozen=True)
class TiledPriors(SamplePriors):
    """What is left of the priors of a tiled run, or of a region of it, once it has been called."""

    reads: int = 0
    reads_in_deep_tiles: int = 0

    @classmethod
    def of_counts(cls, alone: MarkovPrior, learned: dict[str, Any], reads: int, deep: int) -> TiledPriors:
        found = "none is deep enough for context"
        if deep:
            found = f"{deep / reads:.0%} of its reads lie in deep ones"
        explanation = f"The run was called in tiles of the reference, and {found}."
        return cls(alone, learned, explanation, reads, deep)


def plan_priors(calibrated: CalibratedRun, learn: Learn) -> _RunPriors | _TilePriors:
    tiled = calibrated.inputs.tiled
    return _TilePriors(calibrated, tiled, learn) if tiled else _RunPriors(calibrated, learn)


class _RunPriors:
    """All reads of a run that is not tiled inform each other, even if only a region is called."""

    def __init__(self, calibrated: CalibratedRun, learn: Learn) -> None:
        self._calibrated = calibrated
        batches = calibrated.run.sample_batches("finding places")
        self._priors = learn(
            calibrated.calibration, calibrated.survey, calibrated.subsample, batches, calibrated.threads
        )

    def informed(self) -> Iterator[Informed]:
        """One pass over the run, or over its region."""
        inputs = self._calibrated.inputs
        for batch in self._calibrated.run.sample_batches("calling"):
            inside = inputs.aligned.inside(batch) if inputs.aligned else batch
            is_part = inside.are_parts()
            if not is_part.all():
                yield Informed(inside.take(~is_part), self._priors)
            if inputs.needs_parts and is_part.any():
                yield Informed(inside.take(is_part), self._priors)

    def summary(self) -> SamplePriors | None:
        return self._priors


class _TilePriors:
    """Learns the priors of one tile after another, and keeps what the report needs of them."""

    def __init__(self, calibrated: CalibratedRun, inputs: SortedInputs, learn: Learn) -> None:
        self._calibrated = calibrated
        self._inputs = inputs
        self._learn = learn
        model = calibrated.calibration.model
        self._alone = SamplePriors(model.chain) if model else None
        self._sites: dict[str, Spool[list[Site]]] = {}
        self._reads = 0
        self._reads_in_deep_tiles = 0
        self._pass = self._by_tile()

    def informed(self) -> Iterator[Informed]:
        """One pass over the run, or over its region."""
        return _joined(self._pass)

    def summary(self) -> SamplePriors | None:
        """The samples that are deep in any tile, with the sites of all their tiles."""
        for _ in self._pass:  # This learns the tiles if nobody has asked for their reads.
            pass
        if self._alone is None:
            return None
        alone = self._alone.chain
        learned: dict[str, Any] = {
            sample: SitesOfTiles(partial(_items_of, spool)) for sample, spool in self._sites.items()
        }
        return TiledPriors.of_counts(alone, learned, self._reads, self._reads_in_deep_tiles)

    def _by_tile(self) -> Iterator[Informed]:
        threads = self._calibrated.threads
        learners = min(threads, _MOST_LEARNERS)
        with closing(Tiler()) as tiler:
            for item, learned in in_order(self._learn_ahead, self._tiles_and_parts(tiler), learners):
                if isinstance(item, Batch):
                    yield from (Informed(batch, self._alone) for batch in item.by_sample())
                    continue
                with item as tile:
                    yield from self._of_tile(tile, learned or self._learn_tile(tile, threads))

    def _tiles_and_parts(self, tiler: Tiler) -> Iterator[Tile | Batch]:
        for mixed in numbered(self._calibrated.run.batches("calling")):
            positions = self._inputs.positions(mixed.reads)
            yield from tiler.complete(int(positions[0]))
            is_part = mixed.are_parts()
            tiler.add(mixed.take(~is_part), positions[~is_part])
            if is_part.any():
                yield self._inputs.inside(mixed.take(is_part))
        yield from tiler.complete()

    def _learn_ahead(self, item: Tile | Batch) -> tuple[Tile | Batch, _Learned | None]:
        """Each thread learns a tile of its own. Pile-ups need too much memory, so they take turns."""
        if isinstance(item, Batch) or item.is_pile_up:
            return item, None
        return item, self._learn_tile(item, threads=1)

    def _learn_tile(self, tile: Tile, threads: int) -> _Learned:
        if tile.size < _FEWEST_READS or not self._calibrated.calibration.requested_method.uses_other_reads:
            return _Learned(self._alone, {})
        # A tile that has only margins, or lies outside the region, need not be learned.
        if not any(map(len, map(self._inputs.inside, tile.own_batches()))):
            return _Learned(self._alone, {})
        survey = survey_tile(self._calibrated, tile.batches("sampling"))
        batches = tile.sample_batches("finding places")
        priors = self._learn(self._calibrated.calibration, survey, survey.subsample, batches, threads)
        if priors is None or not priors.learned:
            return _Learned(self._alone, {})
        return _Learned(priors, {sample: list(prior.sites()) for sample, prior in priors.learned.items()})

    def _of_tile(self, tile: Tile, learned: _Learned) -> Iterator[Informed]:
        for sample, sites in learned.sites.items():
            if sample not in self._sites:
                self._sites[sample] = self._calibrated.inputs.enter_context(closing(Spool[list[Site]]()))
            self._sites[sample].add(sites)
        for mixed in map(self._inputs.inside, tile.own_batches()):
            for batch in mixed.by_sample():
                self._reads += len(batch)
                if batch.sample in learned.sites:
                    self._reads_in_deep_tiles += len(batch)
                yield Informed(batch, learned.priors)


def survey_tile(calibrated: CalibratedRun, batches: Iterable[Batch]) -> Survey:
    survey = survey_batches(map(_for_learning, batches), calibrated.survey.source)
    # The reads that a sheet leaves unassigned have no flows, so that they never inform each other.
    if "" not in calibrated.survey.flows:
        del survey.flows[""]
    return survey


def _for_learning(batch: Batch) -> Batch:
    """Without the large columns that only writers need, since a subsample is a copy."""
    columns = {name: values for name, values in batch.reads.columns.items() if name not in _WRITERS_COLUMNS}
    return replace(batch, reads=replace(batch.reads, columns=columns))


class SitesOfTiles:
    """What is left of one sample's priors once their tiles are done. ``by_tile`` gives each one's sites."""

    def __init__(self, by_tile: Callable[[], Iterable[list[Site]]]) -> None:
        self.by_tile = by_tile

    def sites(self) -> Iterator[Site]:
        """Neighbouring tiles both find the sites in their margins, and the first one's account stands."""
        latest: set[tuple[str, str, str]] = set()
        for found in self.by_tile():
            yield from (site for site in found if _name_of(site) not in latest)
            latest = set(map(_name_of, found))


def _items_of(spool: Spool[list[Site]]) -> Iterator[list[Site]]:
    return (sites for sites, _ in spool)


def _name_of(site: Site) -> tuple[str, str, str]:
    return site.left, site.base, site.right


def _joined(stream: Iterable[Informed]) -> Iterator[Informed]:
    """Neighbours that are called alike, as full batches. A batch of a few reads costs as much as hundreds."""
    held: list[Informed] = []
    size = 0
    for informed in stream:
        batch = informed.batch
        size += len(batch)
        full = batch_size(batch.reads.flows, batch.reads.has_signals)
        if held and (size > full or not _are_alike(held[0], informed)):
            yield _as_one(held)
            held = []
            size = len(batch)
        held.append(informed)
    if held:
        yield _as_one(held)


def _are_alike(first: Informed, second: Informed) -> bool:
    return first.priors is second.priors and _kind_of(first.batch) == _kind_of(second.batch)


def _kind_of(batch: Batch) -> tuple[int, str, bool]:
    return batch.inputs[0], batch.sample, batch.are_parts()[0]


def _as_one(held: list[Informed]) -> Informed:
    if len(held) == 1:
        return held[0]
    batches = [informed.batch for informed in held]
    numbers = np.concatenate([batch.numbers for batch in batches])
    return Informed(replace(Batch.concatenate(batches), numbers=numbers), held[0].priors)
