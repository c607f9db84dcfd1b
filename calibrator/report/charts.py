"""Axes and marks, laid out for the SVG macros in templates/charts.html.

Importing matplotlib would take longer than calibrating a small run, and its text would shrink with
the page. Here every position is a percentage of the plot, so text and strokes keep their size at any width.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

# Each nucleotide has a pattern of dashes as well as a colour.
BASE_STYLES = {"A": "green", "C": "blue dashed", "G": "ink dotted", "T": "orange dash-dot"}
_TICKS = 5  # This many labels fit on a phone.
_ROUNDING = 1e-9  # A tick that misses the end of its axis by less is still drawn.


@dataclass(frozen=True)
class Axis:
    """A range of values, with the ticks that are labelled."""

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
        if high <= low:
            high = low + 1
        least_step = (high - low) / _TICKS
        step = _round_up(max(least_step, 1) if whole else least_step)
        if widen:
            low = step * math.floor(low / step)
            high = step * math.ceil(high / step)
        first = math.ceil(low / step - _ROUNDING)
        last = math.floor(high / step + _ROUNDING)
        values = [number * step for number in range(first, last + 1)]
        return cls(title, low, high, [(value, _label(value) + unit) for value in values])

    @classmethod
    def log(cls, title: str, low: float, high: float) -> Axis:
        """Ticks at powers of ten, with some room above ``high``."""
        first = math.floor(math.log10(low))
        high = max(1.5 * high, 10.0 ** (first + 1))
        last = math.floor(math.log10(high) + _ROUNDING)
        step = math.ceil((last - first) / (_TICKS + 1))
        values = [10.0**power for power in range(first, last + 1, step)]
        return cls(title, values[0], high, [(value, _label(value)) for value in values], logarithmic=True)

    @classmethod
    def percentages(cls, title: str, *series: Sequence[float]) -> Axis:
        """From 0% to above the highest value of any series."""
        highest = max(max(values) for values in series)
        return cls.linear(title, 0, highest, widen=True, unit="%")

    @classmethod
    def categories(cls, title: str, names: Sequence[str]) -> Axis:
        """Names at 0, 1, 2 and so on."""
        return cls(title, -0.5, len(names) - 0.5, list(enumerate(names)))

    def position(self, value: float) -> float:
        """How far along the axis, from 0 to 100."""
        scale = math.log if self.logarithmic else float
        clipped = min(max(value, self.low), self.high)
        distance = scale(clipped) - scale(self.low)
        length = scale(self.high) - scale(self.low)
        return round(100 * distance / length, 2)


@dataclass
class Chart:
    """A plot. A mark's ``style`` is a class of the style sheet, and its ``label`` goes in the legend."""

    title: str
    caption: str  # This says how to read the plot.
    x: Axis
    y: Axis
    height: int = 200
    marks: list[dict[str, Any]] = field(default_factory=list)
    legend: dict[str, tuple[str, str]] = field(default_factory=dict)  # Labels map to a kind and a style.

    def line(self, xs: Iterable[float], ys: Iterable[float], style: str, label: str = "") -> None:
        self._add("line", style, label, path=f"M{self._points(xs, ys)}")

    def area(self, xs: Sequence[float], ys: Iterable[float], style: str, label: str = "") -> None:
        """Fill from the curve down to the axis."""
        points = self._points([xs[0], *xs, xs[-1]], [self.y.low, *ys, self.y.low])
        self._add("area", style, label, path=f"M{points}Z")

    def band(
        self, xs: Iterable[float], lows: Iterable[float], highs: Iterable[float], style: str, label: str = ""
    ) -> None:
        """Fill between two curves."""
        there = list(xs)
        points = self._points([*there, *reversed(there)], [*lows, *reversed(list(highs))])
        self._add("area", style, label, path=f"M{points}Z")

    def bars(
        self, xs: Iterable[float], ys: Iterable[float], width: float, style: str, label: str = ""
    ) -> None:
        path = ""
        for x, y in zip(xs, ys, strict=True):
            left = self.x.position(x - width / 2)
            right = self.x.position(x + width / 2)
            top = self.down(y)
            if top < 100:
                path += f"M{left:g} 100V{top:g}H{right:g}V100Z"
        self._add("area", style, label, path=path)

    def verticals(self, xs: Iterable[float], style: str, label: str = "") -> None:
        shown = [self.x.position(x) for x in xs if self.x.low <= x <= self.x.high]
        self._add("line", style, label, path="".join(f"M{x:g} 0V100" for x in shown))

    def horizontal(self, y: float, style: str, label: str = "") -> None:
        self.line([self.x.low, self.x.high], [y, y], style, label)

    def dots(self, xs: Iterable[float], ys: Iterable[float], style: str, label: str = "") -> None:
        self._add("dots", style, label, at=self._positions(xs, ys))

    def down(self, y: float) -> float:
        """SVG measures from the top."""
        return round(100 - self.y.position(y), 2)

    def _positions(self, xs: Iterable[float], ys: Iterable[float]) -> list[tuple[float, float]]:
        return [(self.x.position(x), self.down(y)) for x, y in zip(xs, ys, strict=True)]

    def _points(self, xs: Iterable[float], ys: Iterable[float]) -> str:
        return " ".join(f"{x:g},{y:g}" for x, y in self._positions(xs, ys))

    def _add(self, kind: str, style: str, label: str, **shape: Any) -> None:
        self.marks.append({"kind": kind, "style": style, **shape})
        if label:
            self.legend[label] = (kind, style)


def as_percentages(counts: Sequence[float]) -> list[float]:
    total = sum(counts) or 1
    return [100 * count / total for count in counts]


def bin_middles(bins: int, step: float) -> list[float]:
    """The middles of bins that start at 0."""
    return [(number + 0.5) * step for number in range(bins)]


def count_chart(title: str, caption: str, window: int, *series: Sequence[float]) -> Chart:
    """Empty axes for percentages of windows by their positive signals, without the counts that are rare."""
    highest = [max(shares) for shares in zip(*series, strict=True)]
    common = [count for count, share in enumerate(highest) if share > 0.2] or [0]
    x = Axis.linear(f"Positive signals in {window} flows", common[0] - 0.5, common[-1] + 0.5, whole=True)
    return Chart(title, caption, x, Axis.percentages("Windows", *series))


def _round_up(step: float) -> float:
    """The next of 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(step))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= step)


def _label(value: float) -> str:
    # Numbers under 5,000 may be flows or bases, which read better in full.
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= max(size, 5000):
            return f"{value / size:g}{suffix}"
    if 0 < abs(value) < 1e-3:
        return f"{value:.0e}".replace("e-0", "e-")
    return f"{value:g}".replace("-", "−")
