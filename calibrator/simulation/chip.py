"""Simulated Ion Torrent chips: raw wells, not all of which hold one template."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.errors import UsageError
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.instrument import BASE_SD
from calibrator.simulation.layout import well_gains, well_names
from calibrator.simulation.run import MAX_READS, Simulated, simulate
from calibrator.theory.arguments import whole_number

USUAL_PHASING = (0.005, 0.005, 0.0005)
BRIGHTNESS_LOG_SD = 0.15  # Beads differ in their number of strands.
MAX_CHIP_VALUES = 100_000_000  # This limits wells × flows, since a chip is held in memory.


@dataclass(frozen=True, eq=False)
class Chip:
    """Raw wells and their truth.

    Attributes
    ----------
    signals : ndarray of float32, shape (rows, columns, flows)
        The signals of every well.
    truth : Simulated
        The wells with one template, named ``run:row:column``.
    mixed : ndarray of bool, shape (rows, columns)
        True where a well holds two templates.

    Examples
    --------
    >>> chip = simulate_chip(340, flows=80)
    >>> len(chip.truth), int(chip.mixed.sum())
    (340, 20)
    """

    signals: np.ndarray
    truth: Simulated
    mixed: np.ndarray


def simulate_chip(reads: int, *, empty: float = 0.1, mixed: float = 0.05, **options: Any) -> Chip:
    """Simulate the raw wells of a square chip that is just large enough.

    Parameters
    ----------
    reads : int
        The number of wells with one template.
    empty : float, default 0.1
        The least share of wells with no bead.
    mixed : float, default 0.05
        About this share of the wells holds two templates.
    **options
        Any parameter of `Experiment` but ``chip_shape``. There is always phasing.

    Returns
    -------
    Chip
        The wells and their truth.

    Examples
    --------
    >>> simulate_chip(340, flows=80, flow_order="ion").signals.shape
    (20, 20, 80)
    """
    if not (empty >= 0 and mixed >= 0 and empty + mixed < 1):
        raise UsageError("the shares of empty and mixed wells must not be negative, and must sum to under 1")
    reads = whole_number(reads, "the number of reads", 1, MAX_READS)
    least_wells = math.ceil(reads / (1 - empty - mixed))
    options["phasing"] = options.get("phasing") or USUAL_PHASING
    experiment = Experiment(**options)
    _check_size(experiment, least_wells)

    columns = math.ceil(math.sqrt(least_wells))
    rows = math.ceil(least_wells / columns)
    mixed_count = min(round(mixed * least_wells), least_wells - reads)
    # The falloff is applied below, once the beads have their wells.
    options["gain_falloff"] = None
    beads = simulate(reads + 2 * mixed_count, **options)

    rng = np.random.default_rng([experiment.seed, least_wells])
    wells = np.arange(rows * columns)
    shuffled = rng.permutation(len(wells))
    good_wells = np.sort(shuffled[:reads])
    mixed_wells = shuffled[reads : reads + mixed_count]

    signals = rng.standard_normal((len(wells), experiment.flows), np.float32)
    signals *= BASE_SD * experiment.noise
    signals[good_wells] = beads.reads.signals[:reads]
    signals[mixed_wells] = _blend_pairs(beads.reads.signals[reads:], rng)
    signals *= rng.lognormal(0, BRIGHTNESS_LOG_SD, (len(wells), 1))
    if experiment.gain_falloff:
        signals *= well_gains(wells, columns, experiment.gain_falloff)[:, None]

    truth = beads[:reads]
    named_reads = replace(truth.reads, names=well_names(good_wells, columns))
    return Chip(
        signals=signals.reshape(rows, columns, -1),
        truth=replace(truth, reads=named_reads),
        mixed=np.isin(wells, mixed_wells).reshape(rows, columns),
    )


def _check_size(experiment: Experiment, wells: int) -> None:
    if experiment.chip_shape is not None:
        raise UsageError("raw wells take no chip shape: it follows from the number of reads")
    if wells * experiment.flows > MAX_CHIP_VALUES:
        raise UsageError(f"a simulated chip may have at most {MAX_CHIP_VALUES:,} signals (wells × flows)")


def _blend_pairs(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The signals of wells that each hold a bead from the first half of ``signals`` and one from the rest."""
    first, second = np.split(signals, 2)
    second_shares = rng.uniform(0.3, 0.7, (len(first), 1))
    return first + second_shares * (second - first)
