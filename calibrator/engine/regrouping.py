"""Turning batches that mix many samples into batches of one sample each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from calibrator.engine.batch import Batch

# A batch of a few dozen reads costs more to handle than its reads do, so several are gathered first.
_GATHERED_SIGNALS = 16_000_000


def by_sample(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Each sample's reads keep their order."""
    counts: Counter[str] = Counter()
    for gathered in _gathered(batches):
        numbers = counts.total() + np.arange(len(gathered))
        for batch in replace(gathered, numbers=numbers).by_sample():
            yield replace(batch, start=counts[batch.sample])
            counts[batch.sample] += len(batch)


def _gathered(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Larger batches, each still from one input."""
    held: list[Batch] = []
    for batch in batches:
        signals = sum(each.reads.signals.size for each in held)
        if held and (signals >= _GATHERED_SIGNALS or batch.inputs[0] != held[0].inputs[0]):
            yield Batch.concatenate(held)
            held = []
        held.append(batch)
    if held:
        yield Batch.concatenate(held)
