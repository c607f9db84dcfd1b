"""A run is a source of batches that can be gone through several times. Stages make one run of another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

from calibrator.core.threads import in_order
from calibrator.engine.batch import Batch
from calibrator.engine.spool import Spool

# A `Progress` is told the name of the pass, and the share of it that is done, or None if that is unknown.
Progress = Callable[[str, float | None], None]


def no_progress(stage: str, share: float | None) -> None:
    """The `Progress` that shows nothing."""


class Run(ExitStack, ABC):
    """Leaving a run's context removes its temporary files, and those of the runs that were made from it."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self.progress = progress

    @abstractmethod
    def batches(self, stage: str) -> Iterator[Batch]:
        """One pass, which progress calls ``stage``. A batch comes from one input, but may mix samples."""

    def sample_batches(self, stage: str) -> Iterator[Batch]:
        """One pass, in batches of one sample each."""
        counts: Counter[str] = Counter()
        for mixed in self.batches(stage):
            for batch in mixed.by_sample():
                yield replace(batch, start=counts[batch.sample])
                counts[batch.sample] += len(batch)

    def then(self, stage: Stage, threads: int, *, spool: bool = False) -> Run:
        """This run after ``stage``. With ``spool``, only the first pass does the work."""
        return self.enter_context(_StagedRun(self, stage, threads, spool))


@dataclass(frozen=True)
class Stage:
    """A change to every batch. No read's result may depend on the others in its batch."""

    change: Callable[[Batch], Batch]
    most_signals: int = 2**62  # Larger batches are divided first.

    def pieces(self, batch: Batch) -> Iterator[Batch]:
        return batch.pieces(self.most_signals // batch.reads.flows)

    def apply(self, batch: Batch, threads: int) -> Batch:
        """The change to a single batch of any size, such as the subsample."""
        pieces = list(self.pieces(batch))
        changed = in_order(self.change, pieces, min(threads, len(pieces)))
        return Batch.concatenate(list(changed))


class _StagedRun(Run):
    def __init__(self, run: Run, stage: Stage, threads: int, spools: bool) -> None:
        super().__init__(run.progress)
        self._run = run
        self._stage = stage
        self._threads = threads
        self._spools = spools
        self._spool: Spool[Batch] | None = None

    def batches(self, stage: str) -> Iterator[Batch]:
        if self._spool:
            for batch, done in self._spool:
                yield batch
                self.progress(stage, done)
            return
        spool = self.enter_context(closing(Spool[Batch]())) if self._spools else None
        pieces = (piece for batch in self._run.batches(stage) for piece in self._stage.pieces(batch))
        for batch in in_order(self._stage.change, pieces, self._threads):
            if spool:
                spool.add(batch)
            yield batch
        self._spool = spool
