"""Reads on their way through the engine, with where each came from and where it goes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Calls, Reads
from calibrator.core.subsample import ceil_div


@dataclass(frozen=True, eq=False)
class Batch:
    reads: Reads
    inputs: np.ndarray  # For each read, the number of its input.
    read_groups: np.ndarray  # For each read, its read group's ID in that input, or "".
    samples: np.ndarray  # For each read, the name of its sample, which is "" unless the run is split.
    instrument: Calls | None = None  # The calls that the reads came with, if a stage has replaced them.
    start: int = 0  # In a batch of one sample, the number of that sample's reads before these.
    numbers: np.ndarray | None = None  # Each read's number in the run, if a sheet has changed their order.
    likelihoods: Evidence | None = None  # These spare the emission model, if a stage has run it already.

    @classmethod
    def concatenate(cls, parts: Sequence[Batch]) -> Batch:
        instruments = [part.instrument for part in parts if part.instrument]
        numbers = [part.numbers for part in parts if part.numbers is not None]
        likelihoods = [part.likelihoods for part in parts if part.likelihoods]
        return cls(
            Reads.concatenate([part.reads for part in parts]),
            np.concatenate([part.inputs for part in parts]),
            np.concatenate([part.read_groups for part in parts]),
            np.concatenate([part.samples for part in parts]),
            Calls.concatenate(instruments) if instruments else None,
            numbers=np.concatenate(numbers) if numbers else None,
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
            numbers=None if self.numbers is None else self.numbers[chosen],
            instrument=self.instrument.take(chosen) if self.instrument else None,
        )

    def pieces(self, most_reads: int) -> Iterator[Batch]:
        """Equal parts of at most so many reads."""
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
