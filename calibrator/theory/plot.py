"""A picture of an exact distribution beside its normal limit. This needs the extra `plots`."""

from __future__ import annotations

from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from calibrator.theory.distribution import CountDistribution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_TAIL = 1e-4  # The picture and the command's table leave out this much at each end.
MOST_BARS = 80  # More counts than this are drawn as one filled outline, since their bars would blur.
EXACT_COLOUR = "#8ab8dc"
NORMAL_COLOUR = "#c04a00"

# Without a date in the file, the same distribution gives the same bytes.
_METADATA: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
PLOT_FORMATS = tuple(_METADATA)


def likely_counts(distribution: CountDistribution) -> np.ndarray:
    """All counts but those in the two far tails."""
    lowest = int(distribution.ppf(SHOWN_TAIL))
    highest = int(distribution.ppf(1 - SHOWN_TAIL))
    return np.arange(lowest, highest + 1)


def has_normal_limit(distribution: CountDistribution) -> bool:
    """Whether the count varies enough for a normal density to make sense."""
    return distribution.std() > SHOWN_TAIL


def draw_distribution(distribution: CountDistribution, title: str, counted: str) -> Figure:
    """Bars for the exact probabilities, and a curve for the normal density with the same moments."""
    from matplotlib.figure import Figure  # noqa: PLC0415 - an optional extra
    from matplotlib.ticker import MaxNLocator  # noqa: PLC0415 - an optional extra

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    counts = likely_counts(distribution)
    probabilities = distribution.pmf(counts)
    if len(counts) <= MOST_BARS:
        axes.bar(counts, probabilities, color=EXACT_COLOUR, label="Exact")
    else:
        edges = np.append(counts, counts[-1] + 1) - 0.5
        axes.stairs(probabilities, edges, fill=True, color=EXACT_COLOUR, label="Exact")

    left = counts[0] - 1
    right = counts[-1] + 1
    if has_normal_limit(distribution):
        normal = distribution.normal()
        grid = np.linspace(left, right, 400)
        label = f"Normal limit: mean {normal.mean():.2f}, variance {normal.var():.2f}"
        axes.plot(grid, normal.pdf(grid), color=NORMAL_COLOUR, label=label)

    axes.set(title=title, xlabel=counted, ylabel="Probability", xlim=(left, right))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def save_figure(figure: Figure, stream: BinaryIO, format: str) -> None:
    """Write a figure in one of ``PLOT_FORMATS``."""
    import matplotlib  # noqa: PLC0415 - an optional extra

    # Unless they have a fixed salt, the names inside an SVG file are random.
    with matplotlib.rc_context({"svg.hashsalt": "calibrator"}):
        figure.savefig(stream, format=format, dpi=150, metadata=_METADATA[format])
