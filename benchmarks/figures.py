"""Draw the figure of docs/algorithms.md, and the two of Yong Kong's paper. Needs the extra `plots`.

The paper is "Distributions of positive signals in pyrosequencing".
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calibrator import Calibrator, simulate
from calibrator.simulation import StrandShift, random_genome
from calibrator.theory import frlm, frlm_moments
from calibrator.theory.plot import likely_counts

BLUE = "#0072B2"
ORANGE = "#D55E00"
GREY = "#555555"
LONGEST_DRAWN = 4
SHIFTED_LENGTH = 2
COMPOSITIONS = [
    ("equal probabilities", None, BLUE, "o"),
    ("1/3, 1/11, 100/231, 1/7", (1 / 3, 1 / 11, 100 / 231, 1 / 7), ORANGE, "s"),
]


def draw_drift(axes: Axes) -> None:
    """The signals of a run with too little gain, by the length that they are called as."""
    reads = simulate(2_000, gain=0.8, offset=0.1).reads
    called = Calibrator("chain").fit(reads).predict(reads)
    inside = reads.inserts.mask(reads.flows, margin=1)
    bins = np.arange(0, 3.8, 0.04) - 0.005
    for length in range(LONGEST_DRAWN + 1):
        signals = reads.signals[inside & (called == length)]
        counts, _, _ = axes.hist(signals, bins, color=(BLUE, ORANGE)[length % 2], alpha=0.65, log=True)
        axes.text(np.median(signals), 1.4 * counts.max(), f"{length}-mer", ha="center")
    for number, cut in enumerate(np.arange(LONGEST_DRAWN) + 0.5):
        axes.axvline(
            cut, color=GREY, linestyle="--", linewidth=1, label=None if number else "Cuts at n + 0.5"
        )
    axes.set(title="A drifted run, by the length called", xlabel="Signal", ylabel="Flows", ylim=(5, 3e5))
    axes.legend(frameon=True, edgecolor="none", framealpha=1)


def draw_place(axes: Axes) -> None:
    """One homopolymer whose signal is too high on one strand."""
    flanks = random_genome(120, seed=1)
    template = f"{flanks[:60]}C{'A' * SHIFTED_LENGTH}T{flanks[60:]}"
    shift = StrandShift(61, 0.65, spread=0.15)
    run = simulate(400, templates=[template], amplicon=True, both_strands=True, shifts=[shift])
    called = Calibrator().fit(run.reads).predict(run.reads)
    is_forward = np.array([template.startswith(read) for read in run.sequences])
    bins = np.arange(1.3, 3.5, 0.08) - 0.005
    strands = (
        ("Shifted strand", ORANGE, is_forward, shift.position),
        ("Clean strand", BLUE, ~is_forward, len(template) - 1 - shift.position),
    )
    for name, colour, rows, position in strands:
        bases_so_far = run.lengths[rows][0].cumsum() - len(run.reads.key)
        flow = np.searchsorted(bases_so_far, position + 1)
        right = np.mean(called[rows, flow] == SHIFTED_LENGTH)
        label = f"{name}: {right:.0%} called right"
        axes.hist(run.reads.signals[rows, flow], bins, color=colour, alpha=0.65, label=label)
    axes.axvline(SHIFTED_LENGTH + 0.5, color=GREY, linestyle="--", linewidth=1)
    axes.set(title=f"One {SHIFTED_LENGTH}-mer, in a deep run", xlabel="Signal", ylabel="Reads")
    axes.margins(y=0.3)
    axes.legend(edgecolor="none", framealpha=1)


def method_figure() -> Figure:
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, draw in zip(figure.subplots(1, 2, width_ratios=(3, 2)), (draw_drift, draw_place), strict=True):
        draw(axes)
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def paper_figure(label: str, **given: int) -> Figure:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, probabilities, colour, marker in COMPOSITIONS:
        exact = frlm(**given, probabilities=probabilities)
        normal = frlm_moments(**given, probabilities=probabilities).normal()
        counts = likely_counts(exact)
        grid = np.linspace(counts[0], counts[-1], 400)
        axes.plot(counts, exact.pmf(counts), marker, color=colour, markersize=4, label=f"exact, {name}")
        normal_label = f"N({normal.mean():.3f}, {normal.var():.3f})"
        axes.plot(grid, normal.pdf(grid), color=colour, label=normal_label)
    axes.set(xlabel=label, ylabel="Probability")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


FIGURES = {
    "method": method_figure,
    "signals_given_cycles": partial(paper_figure, "Positive signals r in f = 100 flow cycles", cycles=100),
    "cycles_given_signals": partial(paper_figure, "Flow cycles f for r = 200 positive signals", signals=200),
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path(), help="for the figures (default: here)"
    )
    parser.add_argument("--only", action="append", choices=FIGURES, help="draw this figure; may be repeated")
    parser.add_argument("--format", choices=["png", "svg", "pdf"], default="png")
    args = parser.parse_args(arguments)
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.only or FIGURES:
        path = args.folder / f"{name}.{args.format}"
        FIGURES[name]().savefig(path, dpi=100)
        print(path)


if __name__ == "__main__":
    main()
