"""Reads on their way through the engine: a batch, and the way to form others from it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibrator.core.columns import Columns
from calibrator.core.evidence import Evidence
from calibrator.core.reads import Calls, Reads
from calibrator.core.subsample import ceil_div

_WAITING_SAMPLES = 4  # The reads that wait in `rebatch` are at most enough for this number of samples.


class InputReads(NamedTuple):
    """A batch as an input gives it."""

    reads: Reads
    input: int
    done: float | None  # The share of the pass that is then done.
    are_parts: bool = False


@dataclass(frozen=True, eq=False)
class Batch:
    """Reads that have the columns of a run, and what its stages have left beside them."""

    reads: Reads
    instrument: Calls | None = None  # The calls that the reads came with, if a stage has replaced them.
    likelihoods: Evidence | None = None  # These spare the emission model, if a stage has run it already.
    is_cut: bool = False  # A sheet has cut the inserts, and the likelihoods stop where those now end.
    are_parts: bool = False  # The rows are no reads, and only carry records: see `io.bam.sorted_file`.

    @classmethod
    def concatenate(cls, parts: Sequence[Batch]) -> Batch:
        if len(parts) == 1:
            return parts[0]
        instruments = [part.instrument for part in parts if part.instrument]
        likelihoods = [part.likelihoods for part in parts if part.likelihoods]
        return replace(
            parts[0],
            reads=Reads.concatenate([part.reads for part in parts]),
            instrument=Calls.concatenate(instruments) if instruments else None,
            likelihoods=Evidence.concatenate(likelihoods) if likelihoods else None,
        )

    def __len__(self) -> int:
        return len(self.reads)

    @property
    def columns(self) -> Columns:
        return self.reads.columns

    def with_columns(self, **columns: np.ndarray) -> Batch:
        return replace(self, reads=self.reads.with_columns(**columns))

    @property
    def sample(self) -> str:
        """The sample of a batch that holds only one."""
        return self.columns.destination[0]

    def as_given(self) -> Reads:
        """The reads with the calls that the user had before."""
        if self.instrument is None:
            return self.reads
        return replace(self.reads, calls=self.instrument)

    def fittable(self) -> Batch:
        """Without the reads that keep their stored calls, unless there are no others."""
        kept = self.reads.columns.keep_stored
        return self if kept.all() else self.take(~kept)

    def take(self, rows: slice | np.ndarray) -> Batch:
        """Some of the reads, by a slice, a mask or rising row numbers."""
        chosen = np.arange(len(self))[rows]
        if len(chosen) == len(self):
            return self
        return replace(
            self,
            reads=self.reads[chosen],
            likelihoods=self.likelihoods.take(chosen) if self.likelihoods else None,
            instrument=self.instrument.take(chosen) if self.instrument else None,
        )

    def pieces(self, most_reads: int) -> Iterator[Batch]:
        """Equal parts of at most ``most_reads`` reads."""
        count = ceil_div(len(self), max(most_reads, 1))
        return map(self.take, np.array_split(np.arange(len(self)), count))

    def by_sample(self) -> dict[str, Batch]:
        """A batch for each sample, in the order of their first reads."""
        return {sample: self.take(rows) for sample, rows in rows_by_name(self.columns.destination).items()}

    def by_pool(self) -> dict[str, Batch]:
        """Likewise, without the reads that are in no pool."""
        return {pool: self.take(rows) for pool, rows in rows_by_name(self.columns.pool).items()}


def rows_by_name(names: np.ndarray) -> dict[str, np.ndarray]:
    """The rows that have each name other than None."""
    # Most batches hold one name, and numpy finds that out far sooner than a loop.
    if len(names) and names[0] is not None and (names == names[0]).all():
        return {names[0]: np.arange(len(names))}
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        rows.setdefault(name, []).append(row)
    return {name: np.array(own) for name, own in rows.items() if name is not None}


def input_of(batch: Batch) -> int:
    """The number of the input that a batch of a pass comes from."""
    return int(batch.columns.input[0])


def rebatch(
    batches: Iterable[Batch],
    *,
    enough: float = 0,
    most: float = math.inf,
    kind: Callable[[Batch], Hashable] = input_of,
    divide: Callable[[Batch], dict[str, Batch]] = Batch.by_sample,
) -> Iterator[Batch]:
    """The reads in batches of one sample each, or as ``divide`` says. Each sample's reads keep their order.

    A batch of a few dozen reads costs more to handle than its reads do. So a sample's reads may wait until
    they have ``enough`` signals. They are never joined beyond ``most`` signals, or across batches that differ
    in ``kind``.
    """
    waiting: dict[str, list[Batch]] = {}
    signals: Counter[str] = Counter()

    def release(samples: Iterable[str]) -> Iterator[Batch]:
        for sample in list(samples):
            del signals[sample]
            yield Batch.concatenate(waiting.pop(sample))

    previous = None
    for batch in batches:
        if kind(batch) != previous or signals.total() + len(batch) * batch.reads.flows > most:
            yield from release(waiting)
        previous = kind(batch)
        for sample, piece in divide(batch).items():
            waiting.setdefault(sample, []).append(piece)
            signals[sample] += len(piece) * piece.reads.flows
            if signals[sample] >= enough:
                yield from release([sample])
        if signals.total() >= _WAITING_SAMPLES * enough:
            yield from release(waiting)
    yield from release(waiting)
