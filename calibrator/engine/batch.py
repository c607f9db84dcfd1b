"""Reads on their way through the engine: a batch, the way to form others from it, and where they wait."""

from __future__ import annotations

import math
import pickle
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import BinaryIO, Generic, TypeVar

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Calls, Reads
from calibrator.core.subsample import ceil_div
from calibrator.errors import OutputError
from calibrator.io.streams import temporary_file

Item = TypeVar("Item")

_WAITING_SAMPLES = 8  # The reads that wait in `rebatch` are at most enough for this number of samples.


@dataclass(frozen=True, eq=False)
class Batch:
    reads: Reads
    inputs: np.ndarray  # For each read, the number of its input.
    read_groups: np.ndarray  # For each read, its read group's ID in that input, or "".
    samples: np.ndarray  # For each read, the name of its sample, which is "" unless the run is split.
    numbers: np.ndarray  # For each read, a number by which it can be put back in the order of the inputs.
    instrument: Calls | None = None  # The calls that the reads came with, if a stage has replaced them.
    likelihoods: Evidence | None = None  # These spare the emission model, if a stage has run it already.

    @classmethod
    def concatenate(cls, parts: Sequence[Batch]) -> Batch:
        if len(parts) == 1:
            return parts[0]
        instruments = [part.instrument for part in parts if part.instrument]
        likelihoods = [part.likelihoods for part in parts if part.likelihoods]
        return cls(
            Reads.concatenate([part.reads for part in parts]),
            np.concatenate([part.inputs for part in parts]),
            np.concatenate([part.read_groups for part in parts]),
            np.concatenate([part.samples for part in parts]),
            np.concatenate([part.numbers for part in parts]),
            Calls.concatenate(instruments) if instruments else None,
            likelihoods=Evidence.concatenate(likelihoods) if likelihoods else None,
        )

    def __len__(self) -> int:
        return len(self.reads)

    @property
    def sample(self) -> str:
        """The sample of a batch that holds only one."""
        return self.samples[0]

    def as_given(self) -> Reads:
        """The reads with the calls that the user had before."""
        if self.instrument is None:
            return self.reads
        return replace(self.reads, calls=self.instrument)

    def keeps_stored(self) -> np.ndarray:
        """Which reads keep their stored calls, because their reader found that those fit no signals."""
        kept = self.reads.columns.get("keep_stored")
        return np.zeros(len(self), bool) if kept is None else kept.astype(bool)

    def are_parts(self) -> np.ndarray:
        """Which rows are no reads, and only carry secondary or supplementary records to aligned output."""
        return self.reads.columns.get("is_part", np.zeros(len(self), bool))

    def fittable(self) -> Batch:
        """Without the reads that keep their stored calls, unless there are no others."""
        kept = self.keeps_stored()
        return self if kept.all() else self.take(~kept)

    def take(self, rows: slice | np.ndarray) -> Batch:
        """Some of the reads, by a slice, a mask or rising row numbers."""
        chosen = np.arange(len(self))[rows]
        if len(chosen) == len(self):
            return self
        return replace(
            self,
            reads=self.reads[chosen],
            inputs=self.inputs[chosen],
            read_groups=self.read_groups[chosen],
            samples=self.samples[chosen],
            likelihoods=self.likelihoods.take(chosen) if self.likelihoods else None,
            numbers=self.numbers[chosen],
            instrument=self.instrument.take(chosen) if self.instrument else None,
        )

    def pieces(self, most_reads: int) -> Iterator[Batch]:
        """Equal parts of at most ``most_reads`` reads."""
        count = ceil_div(len(self), max(most_reads, 1))
        return map(self.take, np.array_split(np.arange(len(self)), count))

    def by_sample(self) -> Iterator[Batch]:
        """A batch for each sample, in the order of their first reads."""
        return map(self.take, self.rows_by_sample().values())

    def rows_by_sample(self) -> dict[str, np.ndarray]:
        # Most batches hold one sample, and numpy finds that out far sooner than a loop.
        if len(self) and (self.samples == self.sample).all():
            return {self.sample: np.arange(len(self))}
        rows: dict[str, list[int]] = {}
        for row, sample in enumerate(self.samples.tolist()):
            rows.setdefault(sample, []).append(row)
        return {sample: np.array(own) for sample, own in rows.items()}


def input_of(batch: Batch) -> int:
    """The number of the input that a batch of a pass comes from."""
    return int(batch.inputs[0])


def rebatch(
    batches: Iterable[Batch],
    *,
    enough: float = 0,
    most: float = math.inf,
    kind: Callable[[Batch], Hashable] = input_of,
) -> Iterator[Batch]:
    """The same reads in batches of one sample each. Each sample's reads keep their order.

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
        for piece in batch.by_sample():
            waiting.setdefault(piece.sample, []).append(piece)
            signals[piece.sample] += len(piece) * piece.reads.flows
            if signals[piece.sample] >= enough:
                yield from release([piece.sample])
        if signals.total() >= _WAITING_SAMPLES * enough:
            yield from release(waiting)
    yield from release(waiting)


class Spool(Generic[Item]):
    """A list that waits in a temporary file. One that starts ``in_memory`` moves there with `spill`."""

    def __init__(self, *, in_memory: bool = False) -> None:
        self._held: list[Item] = []
        self._file: BinaryIO | None = None if in_memory else temporary_file()
        self._count = 0

    def add(self, item: Item) -> None:
        self._held.append(item)
        self._count += 1
        if self._file is not None:
            self.spill()

    def spill(self) -> None:
        if self._file is None:
            self._file = temporary_file()
        while self._held:
            # Given a file, pickle passes large arrays to it and back without copying them.
            pickle.dump(self._held.pop(0), self._file, pickle.HIGHEST_PROTOCOL)

    def __iter__(self) -> Iterator[Item]:
        if self._file is None:
            yield from self._held
            return
        self._file.seek(0)
        for _ in range(self._count):
            yield pickle.load(self._file)

    def with_progress(self) -> Iterator[tuple[Item, float]]:
        """Each item, with the share of them that is then done."""
        return ((item, number / self._count) for number, item in enumerate(self, 1))

    def close(self) -> None:
        if self._file is not None:
            with suppress(OutputError):  # A full disk has been reported already.
                self._file.close()
