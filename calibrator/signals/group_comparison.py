"""Giving a group of reads levels of its own, if they predict its held-out signals better than the run's."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.core.flow_order import encode, known_key_lengths
from calibrator.core.reads import Reads
from calibrator.signals.clusters import clusters
from calibrator.signals.group_scales import (
    USUAL_WIDTH,
    CurveFit,
    GroupSignals,
    Surface,
    fit_scale,
    log_likelihoods,
    peak_width,
    refine_scale,
    rough_levels,
)
from calibrator.signals.groups import (
    CHIP_REGION,
    GROUP_KINDS,
    TRAITS,
    ChipGrid,
    Group,
    Grouping,
    ReadLabels,
    levels_of,
    rows_by_name,
)
from calibrator.thresholds.levels import Curve, Scale

logger = logging.getLogger(__name__)

_SIGNALS_FOR_RUN = 40_000
_SIGNALS_FOR_CHIP = 60_000
_SIGNALS_FOR_GROUPS = 200_000  # The groups of one kind share these.
_SIGNALS_FOR_GROUP = (3_000, 40_000)  # The least and the most that one group is given.
_FEWEST_GROUP_SIGNALS = 100
_ALIKE = 0.1  # Groups whose rough gains lie within this share of each other can be fitted together.
# These are held-out log-likelihoods for each signal, in nats. The least is about 2% of gain, which the
# emission model corrects read by read anyway. The overwhelming one needs no test, however few the reads.
_LEAST_IMPROVEMENT = 0.01
_OVERWHELMING = 0.25
_SIGNIFICANT = 3.0  # This counts standard errors between reads, since each read has a gain of its own.
_LEAST_BEND = 0.03  # Powers that differ by this put a 5-mer a quarter of a base apart.
_KEY_TOLERANCE = 0.03  # A scale may move a group's key away from the run's by this share, and by chance.
_READS_FOR_STANDARD_ERROR = 8  # With fewer, the standard error is itself too uncertain to test by.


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
    for kind in GROUP_KINDS:
        grid = labels.chip_grid() if kind == CHIP_REGION else None
        if kind in TRAITS:
            names = clusters(reads, TRAITS[kind])
        else:
            names = labels.names(kind, grid, labels.shared_read_groups())
        if len(set(names)) < 2 or any(_same_division(names, others) for others in earlier.values()):
            continue
        run = _RunLevels.of(reads, rows_by_name(names))
        if run is None:
            continue
        expected: dict[str, Scale] = {}
        if grid and (surface := run.chip_surface(reads, labels.wells, grid)):
            coarse = grid
            grid = labels.chip_grid(finest=True) or coarse
            names = labels.names(kind, grid, ())
            for name, middle in grid.middles().items():
                expected[name] = surface.scale_at(coarse.positions(middle), run.scale.last_flow)

        rows = rows_by_name(names)
        signals = _signals_by_name(reads, rows)
        groups = {name: Group(run.against_run(scale)) for name, scale in expected.items()}
        judged = {name: run.judge(signals[name], expected.get(name)) for name in rows}
        for name, (scale, _, own_levels) in judged.items():
            if own_levels and not grid and run.key_opposes(reads, rows[name], scale):
                logger.debug("%s %r keeps the run's levels, since its key has them", kind, name)
                own_levels = False
            groups[name] = Group(
                run.against_run(scale) if own_levels else None, _enclosing(rows[name], earlier)
            )
        run_curve, curves = (None, {}) if grid else run.curves(signals, groups, rows)
        for name, curve in curves.items():
            groups[name] = replace(groups[name], scale=groups[name].scale or run.nominal, curve=curve)
        for name, (scale, improvement, _) in judged.items():
            own_levels = groups[name].scale is not None
            findings.append(
                GroupFinding(kind, name, len(rows[name]), own_levels, run.against_run(scale), improvement)
            )
            _log(findings[-1])
        if any(group.scale for group in groups.values()):
            grouping = Grouping(kind, groups, run.scale, run.width, grid, run_curve)
            # The numbers are rounded as in the file, so that a fitted calibration and a loaded one agree.
            groupings.append(Grouping.from_dict(grouping.to_dict()))
            reads = groupings[-1].rescale(reads, names)
        earlier[kind] = names
    return groupings, findings


@dataclass(frozen=True, eq=False)
class _RunLevels:
    """The levels that groups are measured against. They are taken out of a group's signals before its fit."""

    scale: Scale
    width: float
    rough_gain: float  # What `rough_levels` finds in the run itself, which is not exactly 1.
    rows: np.ndarray  # The reads that these are the levels of.
    has_clear_peaks: bool

    @classmethod
    def of(cls, reads: Reads, rows: dict[str, np.ndarray]) -> _RunLevels | None:
        signals = _signals_by_name(reads, rows)
        signals = {name: own for name, own in signals.items() if len(own.values) >= _FEWEST_GROUP_SIGNALS}
        if not signals:
            return None
        typical = GroupSignals.thinned(reads, _typical_rows(signals, rows), _SIGNALS_FOR_RUN)
        last_flow = max(int(np.quantile(typical.flows, 0.99)), 1)
        scale = fit_scale(typical, last_flow, USUAL_WIDTH)
        # If this fit had not settled, every group would seem to gain from a fit of its own.
        scale = refine_scale(typical, scale, USUAL_WIDTH, rounds=4)
        typical = typical.to_reference(scale)
        has_clear_peaks = CurveFit.of(typical.values) is not None
        return cls(scale, peak_width(typical), rough_levels(typical.values)[1], typical.rows, has_clear_peaks)

    @property
    def nominal(self) -> Scale:
        return Scale.uniform(1, 0, self.scale.last_flow)

    def against_run(self, scale: Scale) -> Scale:
        """A fitted scale, as a map from the run's own signals and not from nominal ones."""
        return self.scale.after(scale).after(self.scale.inverse())

    def key_opposes(self, reads: Reads, rows: np.ndarray, scale: Scale) -> bool:
        """Whether a group's fitted scale would take its key clearly further from the run's.

        A repeat or heavy noise can make a wrong scale the likelier one, but the key's lengths are known. So
        in a run with no clear peaks, the scale must even bring the key clearly nearer.
        """
        is_one = known_key_lengths(reads.key, reads.flow_order) == 1
        if not is_one.any():
            return False
        own, usual = (reads.signals[each, : len(is_one)] for each in (rows, self.rows))
        moved = self.against_run(scale).to_reference(own, encode(reads.flow_order[: len(is_one)]))
        level = usual[:, is_one].mean()
        before, after = (abs(each[:, is_one].mean() - level) for each in (own, moved))
        error = usual[:, is_one].std() * np.sqrt((1 / len(own) + 1 / len(usual)) / is_one.sum())
        margin = _KEY_TOLERANCE * level + _SIGNIFICANT * error
        return bool(after - before > (margin if self.has_clear_peaks else -margin))

    def curves(
        self, signals: dict[str, GroupSignals], groups: dict[str, Group], rows: dict[str, np.ndarray]
    ) -> tuple[Curve | None, dict[str, Curve]]:
        """The run's curve, and those of the groups whose long homopolymers saturate otherwise."""
        values = {
            name: own.to_reference(levels_of(groups[name], self.scale)).values
            for name, own in signals.items()
        }
        fits = {name: fit for name in values if (fit := CurveFit.of(values[name]))}
        if not fits:
            return None, {}
        powers = {name: fit.curve.power for name, fit in fits.items()}
        typical = _like_the_median(powers, rows, _LEAST_BEND / 2)
        run = CurveFit.of(np.concatenate([values[name] for name in typical]))
        if run is None:
            return None, {}
        curves = {}
        for name, fit in fits.items():
            # A few odd places of an amplicon can move one peak, so each must show the difference by itself.
            excess = (fit.powers - run.powers) * np.sign(fit.curve.power - run.curve.power)
            if (excess > np.maximum(_LEAST_BEND, _SIGNIFICANT * np.hypot(fit.errors, run.errors))).all():
                logger.debug(
                    "%r grows with the power %.3f of the length, and the run with %.3f",
                    name,
                    powers[name],
                    run.curve.power,
                )
                curves[name] = fit.curve
        return run.curve if curves else None, curves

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
        if len(signals.values) < _FEWEST_GROUP_SIGNALS:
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
    if is_even.all():  # A single read is divided into stretches of four flows.
        is_even = signals.flows // 4 % 2 == 0
    gained = -borrowed
    for held_out in (is_even, ~is_even):
        gained[held_out] += fit_and_test(signals.where(~held_out), signals.where(held_out))
    by_read = np.bincount(signals.reads, gained)
    is_significant = len(by_read) >= _READS_FOR_STANDARD_ERROR and (
        by_read.mean() > _SIGNIFICANT * by_read.std(ddof=1) / np.sqrt(len(by_read))
    )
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
    return np.sort(np.concatenate([rows[name] for name in _like_the_median(gains, rows, _ALIKE / 2)]))


def _like_the_median(values: dict[str, float], rows: dict[str, np.ndarray], share: float) -> list[str]:
    """The groups whose value lies within this share of that of the median read's group."""
    ordered = sorted(values, key=lambda name: values[name])
    reads_so_far = np.cumsum([len(rows[name]) for name in ordered])
    median = values[ordered[int(np.searchsorted(reads_so_far, reads_so_far[-1] / 2, side="right"))]]
    return [name for name in ordered if abs(values[name] / median - 1) < share]


def _same_division(names: np.ndarray, others: np.ndarray) -> bool:
    """Whether two kinds divide the reads alike, as when each file is one region of a plate."""
    pairs = set(zip(names.tolist(), others.tolist(), strict=True))
    return len(pairs) == len(set(names)) == len(set(others))


def _enclosing(rows: np.ndarray, earlier: dict[str, np.ndarray]) -> dict[str, str]:
    return {kind: names[rows[0]] for kind, names in earlier.items() if len(set(names[rows])) == 1}
