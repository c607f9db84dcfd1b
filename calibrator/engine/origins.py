"""The samples that a run's inputs state, under the names that users know.

An *origin* is the reads of one input whose read groups state the same sample and the same barcode.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from calibrator.core.headers import sample_of
from calibrator.engine.batch import Batch
from calibrator.engine.inputs import Inputs, distinct

_Group = tuple[int, str]  # The number of an input, and the ID of a read group in it or "".


class _Origin(NamedTuple):
    input: int
    sample: str
    barcode: str


class Origins:
    """Those of the inputs as far as they have been read. An empty input or read group is one too."""

    def __init__(self, inputs: Inputs) -> None:
        self._labels = inputs.labels
        origin_of = _origins_by_group(inputs)
        first_ids: dict[_Origin, str] = {}
        for (_, group), origin in origin_of.items():
            first_ids.setdefault(origin, group)
        names = dict(zip(first_ids, _shortest_names(first_ids, inputs.labels), strict=True))
        self._name_of = {group: names[origin] for group, origin in origin_of.items()}
        self.names = list(names.values())
        # The subsample of a large indexed run may have missed an input, whose reads then get names by `of`.
        self.used = {self._name_of[group] for group in inputs.used_groups}

    def of(self, batch: Batch) -> np.ndarray:
        """The name of each read's origin."""
        groups = list(zip(batch.columns.input.tolist(), batch.columns.input_group.tolist(), strict=True))
        names = {
            each: self._name_of.get(each) or f"{self._labels[each[0]]}/{each[1]}" for each in set(groups)
        }
        return np.array([names[each] for each in groups], object)


def _origins_by_group(inputs: Inputs) -> dict[_Group, _Origin]:
    """In the order of the inputs and of their headers."""
    stated = {group: _Origin(group[0], *sample_of(fields)) for group, fields in inputs.stated_groups.items()}
    used = {group: stated.get(group, _Origin(*group, "")) for group in inputs.used_groups}
    # A file that was taken out of a merged one still states the samples of the others.
    taken = {origin.sample for origin in used.values()}
    found = {}
    for group, origin in stated.items():
        if group in used or origin.sample not in taken:
            found[group] = origin
            taken.add(origin.sample)
    found |= used
    filled = {number for number, _ in found}
    found |= {
        (number, ""): _Origin(number, "", "") for number in range(len(inputs.labels)) if number not in filled
    }
    return dict(sorted(found.items(), key=lambda item: item[1].input))


def _shortest_names(first_ids: dict[_Origin, str], labels: list[str]) -> list[str]:
    """For each origin, the first that no other has of its sample, its file, both, and its read group."""
    choices = []
    for (number, sample, _), group in first_ids.items():
        label = labels[number]
        choices.append([sample or label, label, f"{label}.{sample}", f"{label}.{group}"])
    uses = Counter((rank, name) for names in choices for rank, name in enumerate(names))
    unique = (
        [name for rank, name in enumerate(names) if uses[rank, name] == 1] or names for names in choices
    )
    return distinct([names[0] for names in unique])
