"""The thresholding loop, and the table of thresholds that it calls with."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.flowgrams import MAX_LENGTH, checked_signals
from calibrator.core.stored_json import (
    CALIBRATION_KIND,
    CALIBRATION_VERSION,
    checked_array,
    damage_reported,
    load_document,
    rounded,
)
from calibrator.core.subsample import ceil_div
from calibrator.errors import InputError, UsageError
from calibrator.notices import NO_GROUPS, issue
from calibrator.thresholds.levels import Bend, Curve, Scale

NO_THRESHOLDS = "thresholds need flow signals, and this calibration is for Ultima Genomics' probabilities"
TABLE_LENGTHS = 10  # Each nucleotide and window has the thresholds 0|1 up to 9|10.
_TABLE_WINDOW = 20
_COMMON_LENGTHS = 4  # Few signals pass more thresholds than this.
_NAMES_SHOWN = 8
_CACHED_SIGNALS = 400_000  # So many stay in the processor's cache while each threshold is tried.

# By kind of group and by name: the scales that lead from the run's levels to the group's, in order.
GroupScales = dict[str, dict[str, list[Scale | Bend]]]


def call_lengths(signals: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The thresholding loop. A signal's length is the number of its flow's thresholds that it reaches.

    ``signals`` is reads × flows, ``cuts`` is flows × thresholds, and both are float32. The lengths are uint8.
    """
    lengths = np.zeros(signals.shape, np.uint8)
    for cut in cuts.T[:_COMMON_LENGTHS].copy():
        reached = signals >= cut
        lengths += reached.view(np.uint8)

    # Only the few signals that reached all of those are compared with the rest of the table.
    rare = np.flatnonzero(reached)
    values = signals.ravel()[rare]
    own_cuts = cuts[rare % signals.shape[1]]
    in_table = (values[:, None] >= own_cuts).sum(axis=1)
    last_spacing = own_cuts[:, -1] - own_cuts[:, -2]
    beyond = np.floor((values - own_cuts[:, -1]) / last_spacing)
    lengths.ravel()[rare] = in_table + beyond.clip(0, MAX_LENGTH - TABLE_LENGTHS)
    return lengths


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Thresholds by nucleotide, window of flows and length.

    A signal's length is the number of thresholds that it reaches. Beyond the table they keep their last
    spacing.

    Attributes
    ----------
    flow_order : str
        One letter for each flow.
    window : int
        The flows in each window.
    cuts : ndarray, nucleotides (A, C, G, T) × windows × lengths
        ``cuts[..., n]`` divides the length n from n + 1.
    levels : ndarray, nucleotides × windows × (lengths + 1)
        The typical signal of each length from 0.

    Examples
    --------
    >>> report = calibrator.calibrate(calibrator.simulate(200, flows=200, gain=0.7, seed=1).reads, "out")
    >>> calibrator.Thresholds.load("out/calibration.json").cuts.shape
    (4, 10, 10)
    """

    flow_order: str
    window: int
    cuts: np.ndarray
    levels: np.ndarray

    @classmethod
    def load(cls, path: str | os.PathLike[str], group: str | None = None) -> Thresholds:
        """Read the table in a calibration.json.

        Parameters
        ----------
        path : path
            A calibration.json.
        group : str, optional
            The file, read group or region whose thresholds to give, by its name in the report. By default
            they are those of the run as a whole.

        Returns
        -------
        Thresholds

        Examples
        --------
        >>> import calibrator
        >>> bright = calibrator.simulate(150, flows=200, seed=1).reads
        >>> dim = calibrator.simulate(100, flows=200, gain=0.6, seed=2).reads
        >>> report = calibrator.calibrate([bright, dim], "out")
        >>> calibrator.Thresholds.load("out/calibration.json", group="input 2").call([1.2]).tolist()
        [2]
        """
        document = load_document(path, CALIBRATION_KIND, CALIBRATION_VERSION)
        if document.get("thresholds", {}) is None:
            raise InputError(path, NO_THRESHOLDS)
        with damage_reported(path):
            table = cls.from_dict(document["flow_order"], document["thresholds"])
            groups = group_scales(document.get("groups", []))
        return table.of_group(groups, group)

    def of_group(self, groups: GroupScales, name: str | None) -> Thresholds:
        """The run's table, moved to the levels of one group.

        ``name`` may start with the kind, as in ``"read group:a"``, where two kinds use the same name.
        """
        if name is None:
            return self
        if not groups:
            issue(NO_GROUPS(group=name), stacklevel=3)
            return self
        for kind, scales in groups.items():
            own_name = name if name in scales else name.removeprefix(f"{kind}:")
            if own_name in scales:
                return self.scaled(scales[own_name])
        known = [repr(name) for scales in groups.values() for name in scales]
        shown = ", ".join(known[:_NAMES_SHOWN]) + (", ..." if len(known) > _NAMES_SHOWN else "")
        raise UsageError(f"the calibration has no group {name!r}; name one of {shown}, or none for the run's")

    def scaled(self, scales: list[Scale | Bend]) -> Thresholds:
        """The table for signals that have been through these scales."""
        nucleotides = np.arange(4)[:, None, None]
        centres = (np.arange(self.cuts.shape[1])[:, None] + 0.5) * self.window
        cuts = self.cuts
        levels = self.levels
        for scale in scales:
            cuts = scale.from_reference(cuts, nucleotides, centres)
            levels = scale.from_reference(levels, nucleotides, centres)
        return replace(self, cuts=np.array(rounded(cuts)), levels=np.array(rounded(levels)))

    def call(self, signals: ArrayLike) -> np.ndarray:
        """Call the length on each flow.

        Parameters
        ----------
        signals : array_like
            One read, or reads × flows. There may be fewer flows than the table has.

        Returns
        -------
        ndarray of int32
            The lengths, in the same shape.

        Examples
        --------
        >>> Thresholds.fixed("TACG").call([0.8, 0.05, 1.6, 0.0]).tolist()
        [1, 0, 2, 0]
        """
        values = checked_signals(signals, copy=False)
        if values.shape[1] > len(self.flow_order):
            raise InputError(
                "signals", f"they have {values.shape[1]} flows, but the table only {len(self.flow_order)}"
            )
        lengths = np.empty(values.shape, np.int32)
        size = ceil_div(_CACHED_SIGNALS, values.shape[1])
        for start in range(0, len(values), size):
            lengths[start : start + size] = self.call_batch(values[start : start + size])
        return lengths.reshape(np.shape(signals))

    def call_batch(self, signals: np.ndarray) -> np.ndarray:
        """As `call`, for float32 reads × flows that have been checked. The lengths are uint8."""
        return call_lengths(signals, self.by_flow(self.cuts)[: signals.shape[1]].astype(np.float32))

    def straighten(self, signals: np.ndarray) -> np.ndarray:
        """Signals on the scale where each level is a whole number and each threshold n + 0.5."""
        knots = np.empty((*self.cuts.shape[:2], 2 * TABLE_LENGTHS + 1))
        knots[..., ::2] = self.levels
        knots[..., 1::2] = self.cuts
        knots = self.by_flow(knots).astype(np.float32)
        start = np.arange(signals.shape[1], dtype=np.int32) * knots.shape[1]
        # Each signal lies on the straight piece just below the level of its call, or on the one just above.
        level = 2 * np.minimum(self.call_batch(signals), TABLE_LENGTHS).astype(np.int32)
        is_below = signals < knots.take(start + level)
        piece = (level - is_below).clip(0, 2 * TABLE_LENGTHS - 1)
        low = knots.take(start + piece)
        high = knots.take(start + piece + 1)
        return (piece.astype(np.float32) + (signals - low) / (high - low)) / 2

    def by_flow(self, table: np.ndarray) -> np.ndarray:
        """Flows × lengths: the row of ``cuts`` or ``levels`` that holds on each flow."""
        return table[encode(self.flow_order), np.arange(len(self.flow_order)) // self.window]

    def first_flows(self, flows: int) -> Thresholds:
        windows = ceil_div(flows, self.window)
        return replace(
            self,
            flow_order=self.flow_order[:flows],
            cuts=self.cuts[:, :windows],
            levels=self.levels[:, :windows],
        )

    @classmethod
    def fixed(cls, flow_order: str) -> Thresholds:
        """Thresholds at n + 0.5."""
        windows = ceil_div(len(flow_order), _TABLE_WINDOW)
        levels = np.tile(np.arange(TABLE_LENGTHS + 1.0), (4, windows, 1))
        return cls(flow_order, _TABLE_WINDOW, levels[..., :-1] + 0.5, levels)

    @classmethod
    def from_curves(cls, flow_order: str, cuts: np.ndarray, levels: np.ndarray) -> Thresholds:
        """The window means of lengths × flows values, put in strictly rising order."""
        nucleotides = encode(flow_order)
        windows = np.arange(len(flow_order)) // _TABLE_WINDOW
        curves = np.empty((2 * TABLE_LENGTHS + 1, len(flow_order)))
        curves[::2] = levels
        curves[1::2] = cuts
        sums = np.zeros((4, windows[-1] + 1, len(curves)))
        sizes = np.zeros((4, windows[-1] + 1, 1))
        np.add.at(sums, (nucleotides, windows), curves.T)
        np.add.at(sizes, (nucleotides, windows), 1)
        # A nucleotide that does not flow in a window takes the mean of those that do.
        of_all = sums.sum(axis=0) / sizes.sum(axis=0)
        table = np.where(sizes > 0, sums / np.maximum(sizes, 1), of_all)
        # The 0|1 threshold is the one that counts fix, so the others make way for it.
        gap = float(np.median(levels[1] - levels[0])) / 100
        table[..., 0] = np.minimum(table[..., 0], table[..., 1] - gap)
        for knot in range(2, len(curves)):
            table[..., knot] = np.maximum(table[..., knot], table[..., knot - 1] + gap)
        return cls(flow_order, _TABLE_WINDOW, table[..., 1::2], table[..., ::2])

    def to_dict(self) -> dict[str, Any]:
        return {
            "window": self.window,
            "cuts": dict(zip(NUCLEOTIDES, rounded(self.cuts), strict=True)),
            "levels": dict(zip(NUCLEOTIDES, rounded(self.levels), strict=True)),
        }

    @classmethod
    def from_dict(cls, flow_order: str, stored: dict[str, Any]) -> Thresholds:
        window = stored["window"]
        if not isinstance(flow_order, str) or len(encode(flow_order)) == 0:
            raise ValueError("the flow order is not a row of nucleotides")
        if not isinstance(window, int) or not 1 <= window < 2**31:
            raise ValueError("the window is not a number of flows")

        def table(name: str, lengths: int) -> np.ndarray:
            rows = [stored[name][base] for base in NUCLEOTIDES]
            return checked_array(name, rows, (4, ceil_div(len(flow_order), window), lengths))

        cuts = table("cuts", TABLE_LENGTHS)
        levels = table("levels", TABLE_LENGTHS + 1)
        # Calls are made in single precision, so the order must hold there too.
        single_cuts = cuts.astype(np.float32)
        single_levels = levels.astype(np.float32)
        above_level = single_levels[..., :-1] < single_cuts
        below_next = single_cuts < single_levels[..., 1:]
        if not (above_level & below_next).all():
            raise ValueError("the thresholds do not rise with length")
        return cls(flow_order, window, cuts, levels)


def group_scales(stored: list[dict[str, Any]]) -> GroupScales:
    """From the groups of a calibration.json. A group's own scale comes before those that enclose it."""

    def own_scales(grouping: dict[str, Any], name: str | None) -> list[Scale | Bend]:
        group = grouping["groups"].get(name, {})
        scales: list[Scale | Bend] = [Scale.from_dict(group["scale"])] if group.get("scale") else []
        if group.get("curve"):
            curves = map(Curve.from_dict, (grouping["run_curve"], group["curve"]))
            scales.insert(0, Bend(Scale.from_dict(grouping["run_scale"]), *curves))
        return scales

    def scales_of(kind: str, name: str, inside: dict[str, str]) -> list[Scale | Bend]:
        names = inside | {kind: name}
        return [scale for each in reversed(stored) for scale in own_scales(each, names.get(each["kind"]))]

    return {
        each["kind"]: {
            name: scales_of(each["kind"], name, group["inside"]) for name, group in each["groups"].items()
        }
        for each in stored
    }
