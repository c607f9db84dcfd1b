"""The sink that keeps one form of every batch in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.engine.call import Called

Result = TypeVar("Result")


class Collector(Generic[Result]):
    """``form`` gives `Reads`, `Evidence`, or an array with a row for each read."""

    def __init__(self, form: Callable[[Called], Result]) -> None:
        self._form = form
        self._results: list[Result] = []
        self._numbers: list[np.ndarray] = []

    def prepare(self, called: Called) -> tuple[Result, np.ndarray]:
        return self._form(called), called.batch.columns.number

    def add(self, prepared: tuple[Result, np.ndarray]) -> None:
        result, numbers = prepared
        self._results.append(result)
        self._numbers.append(numbers)

    def results(self) -> list[Result]:
        """In the order of the run, even if its reads were called sample by sample or tile by tile."""
        numbers = np.concatenate(self._numbers)
        if (numbers[:-1] < numbers[1:]).all():
            return self._results
        return [_joined(self._results, np.argsort(numbers))]


def _joined(parts: Sequence[Any], order: np.ndarray) -> Any:
    first = parts[0]
    if isinstance(first, Reads):
        return Reads.concatenate(parts)[order]
    if isinstance(first, Evidence):
        return Evidence.concatenate(parts).take(order)
    return np.concatenate(parts)[order]
