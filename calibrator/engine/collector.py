"""The sink that keeps one form of every batch in memory."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.engine.called import Called

Result = TypeVar("Result")


class Collector(Generic[Result]):
    """``form`` gives `Reads`, an array with a row for each read, or a tuple of these."""

    def __init__(self, form: Callable[[Called], Result]) -> None:
        self._form = form
        self._results: list[Result] = []
        self._numbers: list[np.ndarray] = []

    def prepare(self, called: Called) -> tuple[Result, np.ndarray | None]:
        return self._form(called), called.batch.numbers

    def add(self, prepared: tuple[Result, np.ndarray | None]) -> None:
        result, numbers = prepared
        self._results.append(result)
        if numbers is not None:
            self._numbers.append(numbers)

    def results(self) -> list[Result]:
        """In the order of the run, even if its reads were sorted into samples."""
        if not self._numbers:
            return self._results
        return [_joined(self._results, np.argsort(np.concatenate(self._numbers)))]


def _joined(parts: Sequence[Any], order: np.ndarray) -> Any:
    first = parts[0]
    if isinstance(first, Reads):
        return Reads.concatenate(parts)[order]
    if isinstance(first, Evidence):
        return Evidence.concatenate(parts).take(order)
    if isinstance(first, np.ndarray):
        return np.concatenate(parts)[order]
    members = [_joined(same, order) for same in zip(*parts, strict=True)]
    return first._make(members) if hasattr(first, "_make") else tuple(members)
