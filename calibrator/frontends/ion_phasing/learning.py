"""Phasing rates and signal levels, learned from a run's own reads."""

from __future__ import annotations

import numpy as np

from calibrator.frontends.ion_phasing.decoding import Decoding, Traces, ends_of
from calibrator.frontends.ion_phasing.levels import Levels
from calibrator.frontends.ion_phasing.screening import disorder, mixed_limit

USUAL_RATES = (0.005, 0.005)
HIGHEST_RATE = 0.05
_RATE_DOUBT = 0.01  # keeps the rates near the usual ones where the reads say almost nothing
_MOST_SIGNALS = 600_000  # learning from more gains nothing
_MOST_RATE_READS = 300
_FEWEST_LEVEL_READS = 500
_CHECKED_READS = 100
_MOST_DIFFERENCES = 0.04  # of a read's flows
# Calls made with wrong rates hold only in the early flows, so the rates are learned on ever more of them.
_HORIZONS = (48, 48, 96, 192, None)
_LEVEL_ROUNDS = 2  # more would start to confirm the miscalls


def evenly(count: int, most: int) -> np.ndarray:
    """Up to ``most`` row numbers from across ``count``."""
    return np.arange(count) if count <= most else np.arange(most) * count // most


def learn_rates(traces: Traces, flow_order: str, threads: int) -> np.ndarray:
    """Carry-forward and incomplete extension, by Gauss–Newton steps with each read's gain and offset free."""
    traces = traces.take(evenly(len(traces.signals), _MOST_RATE_READS))._replace(ends=None)
    rates, levels = np.array(USUAL_RATES), Levels.plain(len(flow_order))
    for horizon in _HORIZONS:
        early = traces._replace(measured=np.minimum(traces.measured, horizon or len(flow_order)))
        decoding = Decoding(early, flow_order, rates, levels, threads)
        decoding.settle(rounds=1)
        carry, both, incomplete, *pull = decoding.evidence[_cleaner_half(decoding)].sum(axis=0)
        information = np.array([[carry, both], [both, incomplete]]) + np.eye(2) / _RATE_DOUBT**2
        rates = np.linalg.solve(information, np.array(pull) + np.array(USUAL_RATES) / _RATE_DOUBT**2)
        rates = np.clip(np.nan_to_num(rates), 0, HIGHEST_RATE).round(6)
    return rates


def calls_are_sound(traces: Traces, ends: np.ndarray, flow_order: str, rates: np.ndarray) -> bool:
    """Whether the stored calls are close to those made without them. Poor ones lead a read's gain astray."""
    rows = evenly(len(ends), _CHECKED_READS)
    decoding = Decoding(
        traces.take(rows)._replace(ends=None), flow_order, rates, Levels.plain(len(flow_order))
    )
    decoding.settle(rounds=1)
    called = np.arange(len(flow_order)) < ends[rows, None]
    differences = ((decoding.lengths != traces.lengths[rows]) & called).sum(axis=1)
    return bool(np.median(differences / np.maximum(ends[rows], 1)) <= _MOST_DIFFERENCES)


def learn_levels(traces: Traces, flow_order: str, rates: np.ndarray, threads: int) -> tuple[Levels, Decoding]:
    """The levels, and the calls that they were last fitted to."""
    most = int(_MOST_SIGNALS / max(traces.measured.mean(), 1))
    traces = traces.take(evenly(len(traces.signals), max(most, _FEWEST_LEVEL_READS)))
    levels, position = Levels.plain(len(flow_order)), np.arange(len(flow_order))
    for _ in range(_LEVEL_ROUNDS):
        decoding = Decoding(traces, flow_order, rates, levels, threads)
        decoding.settle(rounds=2)
        ends = np.minimum(decoding.trusted, ends_of(decoding.lengths))
        if traces.ends is None:
            disorders = disorder(decoding)
            ends[disorders > mixed_limit(disorders)] = 0
        used = (position >= decoding.known[:, :1]) & (position < ends[:, None])
        observed = decoding.lengths[used], decoding.signals[used], decoding.predicted[used]
        levels = Levels.fit(flow_order, np.nonzero(used)[1], *observed)
    return levels, decoding


def droop_of(decoding: Decoding) -> float:
    """The share of the signal lost for each homopolymer built, in the median read."""
    ends = np.minimum(decoding.trusted, ends_of(decoding.lengths))
    inside = np.arange(decoding.lengths.shape[1]) < ends[:, None]
    built = np.cumsum(decoding.lengths > 0, axis=1) * inside
    built = (built - built.sum(axis=1, keepdims=True) / np.maximum(ends, 1)[:, None]) * inside
    slopes = (built * np.log(decoding.gains)).sum(axis=1) / np.maximum((built**2).sum(axis=1), 1)
    return round(float(np.clip(-np.median(slopes), 0, HIGHEST_RATE)), 6) + 0.0


def _cleaner_half(decoding: Decoding) -> np.ndarray:
    return decoding.noise <= np.median(decoding.noise)
