"""Axes and marks, laid out for the SVG macros in templates/charts.html.

Importing matplotlib would take longer than calibrating a small run, and its text would shrink with
the page. Here every position is a percentage of the plot, so text and strokes keep their size at any width.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

_TICKS = 5  # as many labels as fit on a phone


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    ticks: list[tuple[float, str]]
    logarithmic: bool = False

    @classmethod
    def linear(
        cls, title: str, low: float, high: float, *, whole: bool = False, widen: bool = False, unit: str = ""
    ) -> Axis:
        """Round ticks, which may be kept ``whole``. With ``widen``, the axis ends on ticks."""
        high = high if high > low else low + 1
        least = max((high - low) / _TICKS, 1 if whole else 0)
        power = 10.0 ** math.floor(math.log10(least))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
        if widen:
            low, high = step * math.floor(low / step), step * math.ceil(high / step)
        steps = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        return cls(title, low, high, [(n * step, _short(n * step) + unit) for n in steps])

    @classmethod
    def log(cls, title: str, low: float, high: float) -> Axis:
        first = math.floor(math.log10(low))
        high = max(1.5 * high, 10.0 ** (first + 1))
        last = math.floor(math.log10(high) + 1e-9)
        powers = range(first, last + 1, math.ceil((last - first) / (_TICKS + 1)))
        return cls(title, 10.0**first, high, [(10.0**n, _short(10.0**n)) for n in powers], True)

    @classmethod
    def categories(cls, title: str, names: Sequence[str]) -> Axis:
        """Names at 0, 1, 2 and so on."""
        return cls(title, -0.5, len(names) - 0.5, list(enumerate(names)))

    def place(self, value: float) -> float:
        """How far along the axis, from 0 to 100."""
        values = [min(max(value, self.low), self.high), self.low, self.high]
        here, low, high = map(math.log, values) if self.logarithmic else values
        return round(100 * (here - low) / (high - low), 2)


@dataclass
class Chart:
    """A plot. A mark's ``style`` is a class of the style sheet, and its ``label`` goes in the legend."""

    title: str
    caption: str  # how to read it
    x: Axis
    y: Axis
    height: int = 200
    marks: list[dict[str, Any]] = field(default_factory=list)
    legend: dict[str, tuple[str, str]] = field(default_factory=dict)  # label: kind of mark and style

    def line(self, xs: Iterable[float], ys: Iterable[float], style: str, label: str = "") -> None:
        self._add("line", style, label, path=f"M{self._points(xs, ys)}")

    def area(self, xs: Sequence[float], ys: Iterable[float], style: str, label: str = "") -> None:
        points = self._points([xs[0], *xs, xs[-1]], [self.y.low, *ys, self.y.low])
        self._add("area", style, label, path=f"M{points}Z")

    def bars(
        self, xs: Iterable[float], ys: Iterable[float], width: float, style: str, label: str = ""
    ) -> None:
        boxes = (
            f"M{self.x.place(x - width / 2):g} 100V{self.down(y):g}H{self.x.place(x + width / 2):g}V100Z"
            for x, y in zip(xs, ys, strict=True)
            if self.down(y) < 100
        )
        self._add("area", style, label, path="".join(boxes))

    def verticals(self, xs: Iterable[float], style: str, label: str = "") -> None:
        shown = (x for x in xs if self.x.low <= x <= self.x.high)
        self._add("line", style, label, path="".join(f"M{self.x.place(x):g} 0V100" for x in shown))

    def dots(self, xs: Iterable[float], ys: Iterable[float], style: str, label: str = "") -> None:
        self._add(
            "dots", style, label, at=[(self.x.place(x), self.down(y)) for x, y in zip(xs, ys, strict=True)]
        )

    def down(self, y: float) -> float:
        """SVG measures from the top."""
        return round(100 - self.y.place(y), 2)

    def _points(self, xs: Iterable[float], ys: Iterable[float]) -> str:
        return " ".join(f"{self.x.place(x):g},{self.down(y):g}" for x, y in zip(xs, ys, strict=True))

    def _add(self, kind: str, style: str, label: str, **shape: Any) -> None:
        self.marks.append({"kind": kind, "style": style, **shape})
        if label:
            self.legend[label] = (kind, style)


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= max(size, 5000):  # smaller numbers may be flows or bases, which read better in full
            return f"{value / size:g}{suffix}"
    return f"{value:.0e}".replace("e-0", "e-") if 0 < abs(value) < 1e-3 else f"{value:g}".replace("-", "−")
