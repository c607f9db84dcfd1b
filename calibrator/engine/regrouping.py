"""Turning batches that mix many samples into batches of one sample each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from calibrator.engine.batch import Batch

# A batch of a few dozen reads costs more to handle than its reads do, so several are gathered first.
_GATHERED_SIGNALS = 16_000_000
_FULL_SHARE = 1 / 8  # A sample that has this share of them is passed on at once.


def by_sample(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Each sample's reads keep their order, and each batch still comes from one input."""
    waiting = _Waiting()
    seen = 0
    previous_input = None
    for batch in batches:
        if batch.inputs[0] != previous_input:
            yield from waiting.release_all()
        previous_input = batch.inputs[0]
        numbered = replace(batch, numbers=seen + np.arange(len(batch)))
        seen += len(batch)
        for piece in numbered.by_sample():
            if waiting.add(piece) >= _FULL_SHARE * _GATHERED_SIGNALS:
                yield waiting.release(piece.sample)
        if waiting.signals.total() >= _GATHERED_SIGNALS:
            yield from waiting.release_all()
    yield from waiting.release_all()


class _Waiting:
    """The reads of each sample that have not been passed on yet."""

    def __init__(self) -> None:
        self.signals: Counter[str] = Counter()
        self._pieces: dict[str, list[Batch]] = {}
        self._released: Counter[str] = Counter()

    def add(self, piece: Batch) -> int:
        """Returns the number of signals that its sample now has waiting."""
        self._pieces.setdefault(piece.sample, []).append(piece)
        self.signals[piece.sample] += len(piece) * piece.reads.flows
        return self.signals[piece.sample]

    def release(self, sample: str) -> Batch:
        pieces = self._pieces.pop(sample)
        del self.signals[sample]
        batch = replace(Batch.concatenate(pieces), start=self._released[sample])
        self._released[sample] += len(batch)
        return batch

    def release_all(self) -> Iterator[Batch]:
        return map(self.release, list(self._pieces))
