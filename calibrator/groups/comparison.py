"""Deciding which groups get levels of their own: those whose held-out signals they predict better."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrator.core.reads import Reads
from calibrator.groups.estimation import (
    USUAL_WIDTH,
    GroupSignals,
    fit_scale,
    log_likelihoods,
    peak_width,
    refine_scale,
    rough_levels,
)
from calibrator.groups.grouping import Group, Grouping
from calibrator.groups.labels import CHIP_REGION, KINDS, ChipGrid, ReadLabels
from calibrator.groups.scale import Scale
from calibrator.groups.surface import Surface

logger = logging.getLogger(__name__)

_SIGNALS_FOR_RUN = 40_000
_SIGNALS_FOR_CHIP = 60_000
_SIGNALS_FOR_GROUPS = 200_000  # The groups of one kind share these.
_SIGNALS_FOR_GROUP = (3_000, 40_000)  # The least and the most that one group is given.
_FEWEST_SIGNALS = 100
_ALIKE = 0.1  # Groups whose rough gains lie within this share of each other can be fitted together.
# These are held-out log-likelihoods for each signal, in nats. The least is about 2% of gain, which the
# emission model corrects read by read anyway. The overwhelming one needs no test, however few the reads.
_LEAST_IMPROVEMENT = 0.01
_OVERWHELMING = 0.25
_SIGNIFICANT = 3.0  # This counts standard errors between reads, since each read has a gain of its own.
_FEWEST_READS = 8  # With fewer, the standard error is itself too uncertain to test by.


@dataclass(frozen=True, eq=False)
class GroupFinding:
    """What the comparison found for one group, whether or not it got its own levels."""

    kind: str
    name: str
    reads: int  # Those in the subsample.
    own_levels: bool
    scale: Scale  # Its signals against the run's.
    improvement: float  # In nats for each signal.

    def describe(self, run_threshold: float) -> dict[str, Any]:
        """As plain data. ``run_threshold`` is the run's mean threshold between 0-mers and 1-mers."""
        return {
            "kind": self.kind,
            "name": self.name,
            "reads": self.reads,
            "own_levels": self.own_levels,
            "gain": float(self.scale.gain.mean()),
            "offset": float(self.scale.offset.mean()),
            "improvement": self.improvement,
            "threshold": self.scale.typical(run_threshold) if self.own_levels else run_threshold,
        }


def compare_groups(labels: ReadLabels) -> tuple[list[Grouping], list[GroupFinding]]:
    """Compare the groups of each kind in turn, on signals from which the earlier kinds have been removed.

    So a barcode with few reads still gets the levels of its file, and all barcodes share a chip's regions.
    """
    reads = labels.reads
    groupings = []
    findings = []
    earlier: dict[str, np.ndarray] = {}
    for kind in KINDS:
        grid = labels.chip_grid() if kind == CHIP_REGION else None
        names = labels.names(kind, grid, labels.shared_read_groups())
        if len(set(names)) < 2 or any(_same_division(names, others) for others in earlier.values()):
            continue
        run = _RunLevels.of(reads, _rows_by_name(names))
        if run is None:
            continue
        expected: dict[str, Scale] = {}
        if grid and (surface := run.chip_surface(reads, labels.wells, grid)):
            coarse = grid
            grid = labels.chip_grid(finest=True) or coarse
            names = labels.names(kind, grid, ())
            for name, middle in grid.middles().items():
                expected[name] = surface.scale_at(coarse.positions(middle), run.scale.last_flow)

        rows = _rows_by_name(names)
        signals = _signals_by_name(reads, rows)
        groups = {name: Group(run.against_run(scale)) for name, scale in expected.items()}
        for name, own_rows in rows.items():
            scale, improvement, own_levels = run.judge(signals[name], expected.get(name))
            finding = GroupFinding(kind, name, len(own_rows), own_levels, run.against_run(scale), improvement)
            _log(finding)
            findings.append(finding)
            groups[name] = Group(finding.scale if own_levels else None, _enclosing(own_rows, earlier))
        if any(group.scale for group in groups.values()):
            # The numbers are rounded as in the file, so that a fitted calibration and a loaded one agree.
            grouping = Grouping.from_dict(Grouping(kind, groups, run.scale, run.width, grid).to_dict())
            groupings.append(grouping)
            reads = grouping.rescale(reads, names)
        earlier[kind] = names
    return groupings, findings


@dataclass(frozen=True, eq=False)
class _RunLevels:
    """The levels that groups are measured against. They are taken out of a group's signals before its fit."""

    scale: Scale
    width: float
    rough_gain: float  # What `rough_levels` finds in the run itself, which is not exactly 1.

    @classmethod
    def of(cls, reads: Reads, rows: dict[str, np.ndarray]) -> _RunLevels | None:
        signals = _signals_by_name(reads, rows)
        signals = {name: own for name, own in signals.items() if len(own.values) >= _FEWEST_SIGNALS}
        if not signals:
            return None
        typical = GroupSignals.thinned(reads, _typical_rows(signals, rows), _SIGNALS_FOR_RUN)
        last_flow = max(int(np.quantile(typical.flows, 0.99)), 1)
        scale = fit_scale(typical, last_flow, USUAL_WIDTH)
        # If this fit had not settled, every group would seem to gain from a fit of its own.
        scale = refine_scale(typical, scale, USUAL_WIDTH, rounds=4)
        typical = typical.to_reference(scale)
        return cls(scale, peak_width(typical), rough_levels(typical.values)[1])

    @property
    def nominal(self) -> Scale:
        return Scale.uniform(1, 0, self.scale.last_flow)

    def against_run(self, scale: Scale) -> Scale:
        """A fitted scale, as a map from the run's own signals and not from nominal ones."""
        return self.scale.after(scale).after(self.scale.inverse())

    def chip_surface(self, reads: Reads, wells: np.ndarray, grid: ChipGrid) -> Surface | None:
        """How the levels change across the chip, if that predicts held-out signals better."""
        on_chip = np.flatnonzero(wells[:, 0] >= 0)
        signals = GroupSignals.thinned(reads, on_chip, _SIGNALS_FOR_CHIP).to_reference(self.scale)
        positions = grid.positions(wells[signals.rows])

        def fit_and_test(training: GroupSignals, held_out: GroupSignals) -> np.ndarray:
            return Surface.fit(training, positions, self.width).log_likelihoods(
                held_out, positions, self.width
            )

        borrowed = log_likelihoods(signals, self.nominal, self.width)
        improvement, counts = _hold_out(signals, borrowed, fit_and_test)
        logger.debug("a smooth change across the chip adds %.3f nats a signal; used: %s", improvement, counts)
        return Surface.fit(signals, positions, self.width) if counts else None

    def judge(self, signals: GroupSignals, expected: Scale | None) -> tuple[Scale, float, bool]:
        """A group's scale, what it gains by that, and whether it should have it.

        ``expected`` is the scale that its place on the chip gives it, unless its own signals know better.
        """
        if len(signals.values) < _FEWEST_SIGNALS:
            return expected or self.nominal, 0.0, expected is not None
        signals = signals.to_reference(self.scale)
        if expected is None:
            return self._against_nominal(signals)
        by_place = log_likelihoods(signals, expected, self.width)
        borrowed = log_likelihoods(signals, self.nominal, self.width)
        improvement = float((by_place - borrowed).mean())
        departure, further, departs = self._against_nominal(signals.to_reference(expected))
        if departs:
            return expected.after(departure), improvement + further, True
        return expected, improvement, True

    def _against_nominal(self, signals: GroupSignals) -> tuple[Scale, float, bool]:
        last_flow = self.scale.last_flow
        borrowed = log_likelihoods(signals, self.nominal, self.width)
        # Most groups are like the run. One step of the fit shows that, with no need to hold anything out.
        scale = refine_scale(signals, self.nominal, self.width, rounds=1)
        improvement = float((log_likelihoods(signals, scale, self.width) - borrowed).mean())
        is_alike = abs(rough_levels(signals.values)[1] / self.rough_gain - 1) < _ALIKE
        if is_alike and improvement <= _LEAST_IMPROVEMENT:
            return scale, improvement, False

        def fit_and_test(training: GroupSignals, held_out: GroupSignals) -> np.ndarray:
            return log_likelihoods(held_out, fit_scale(training, last_flow, self.width), self.width)

        improvement, counts = _hold_out(signals, borrowed, fit_and_test)
        if counts:
            scale = fit_scale(signals, last_flow, self.width)
        return scale, improvement, counts


def _hold_out(
    signals: GroupSignals,
    borrowed: np.ndarray,
    fit_and_test: Callable[[GroupSignals, GroupSignals], np.ndarray],
) -> tuple[float, bool]:
    """Fit on alternate reads and test on the others, against the log-likelihoods of ``borrowed`` levels.

    The result is the improvement for each signal, and whether it counts.
    """
    is_even = signals.reads % 2 == 0
    if is_even.all():
        return 0.0, False
    gained = -borrowed
    for held_out in (is_even, ~is_even):
        gained[held_out] += fit_and_test(signals.where(~held_out), signals.where(held_out))
    by_read = np.bincount(signals.reads, gained)
    standard_error = by_read.std(ddof=1) / np.sqrt(len(by_read))
    is_significant = len(by_read) >= _FEWEST_READS and by_read.mean() > _SIGNIFICANT * standard_error
    improvement = float(gained.mean())
    return improvement, improvement > (_LEAST_IMPROVEMENT if is_significant else _OVERWHELMING)


def _signals_by_name(reads: Reads, rows: dict[str, np.ndarray]) -> dict[str, GroupSignals]:
    most = int(np.clip(_SIGNALS_FOR_GROUPS // len(rows), *_SIGNALS_FOR_GROUP))
    return {name: GroupSignals.thinned(reads, own, most) for name, own in rows.items()}


def _log(finding: GroupFinding) -> None:
    logger.debug(
        "%s %r: gain %.3f, and levels of its own add %.3f nats a signal, so it %s",
        finding.kind,
        finding.name,
        finding.scale.gain.mean(),
        finding.improvement,
        "gets them" if finding.own_levels else "borrows the run's",
    )


def _typical_rows(signals: dict[str, GroupSignals], rows: dict[str, np.ndarray]) -> np.ndarray:
    """The reads of the groups that are about as bright as that of the median read.

    A fit to all reads would lie between unlike groups, and suit none of them.
    """
    gains = {name: rough_levels(own.values)[1] for name, own in signals.items()}
    ordered = sorted(gains, key=lambda name: gains[name])
    reads_so_far = np.cumsum([len(rows[name]) for name in ordered])
    median = gains[ordered[int(np.searchsorted(reads_so_far, reads_so_far[-1] / 2, side="right"))]]
    alike = [rows[name] for name in ordered if abs(gains[name] / median - 1) < _ALIKE / 2]
    return np.sort(np.concatenate(alike))


def _rows_by_name(names: np.ndarray) -> dict[str, np.ndarray]:
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(names.tolist()):
        rows.setdefault(name, []).append(row)
    return {name: np.array(own) for name, own in rows.items()}


def _same_division(names: np.ndarray, others: np.ndarray) -> bool:
    """Whether two kinds divide the reads alike, as when each file is one region of a plate."""
    pairs = set(zip(names.tolist(), others.tolist(), strict=True))
    return len(pairs) == len(set(names)) == len(set(others))


def _enclosing(rows: np.ndarray, earlier: dict[str, np.ndarray]) -> dict[str, str]:
    return {kind: names[rows[0]] for kind, names in earlier.items() if len(set(names[rows])) == 1}
