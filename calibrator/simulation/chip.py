"""Simulated Ion Torrent chips: raw wells, not all of which hold one template."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.errors import UsageError
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.instrument import BASE_SD
from calibrator.simulation.run import MAX_READS, Simulated, simulate
from calibrator.theory.arguments import whole_number

USUAL_PHASING = (0.005, 0.005, 0.0005)
BRIGHTNESS_LOG_SD = 0.15  # beads differ in their number of strands
MAX_CHIP_VALUES = 100_000_000  # wells × flows, since a chip is held in memory


@dataclass(frozen=True, eq=False)
class Chip:
    """Raw wells and their truth."""

    signals: np.ndarray  # float32, rows × columns × flows
    truth: Simulated  # the wells with one template, named run:row:column
    mixed: np.ndarray  # rows × columns: true where a well holds two templates


def simulate_chip(reads: int, *, empty: float = 0.1, mixed: float = 0.05, **options: Any) -> Chip:
    """A chip with ``reads`` good wells, and about these shares of empty and of mixed ones.

    The other options are those of `simulate`, but there is always phasing.
    """
    if not (empty >= 0 and mixed >= 0 and empty + mixed < 1):
        raise UsageError("the shares of empty and mixed wells must not be negative, and must sum to under 1")
    wells = math.ceil(whole_number(reads, "the number of reads", 1, MAX_READS) / (1 - empty - mixed))
    options["phasing"] = options.get("phasing") or USUAL_PHASING
    experiment = Experiment(**options)
    if wells * experiment.flows > MAX_CHIP_VALUES:
        raise UsageError(f"a simulated chip may have at most {MAX_CHIP_VALUES:,} signals (wells × flows)")
    columns = math.ceil(math.sqrt(wells))
    rows, pairs = math.ceil(wells / columns), min(round(mixed * wells), wells - reads)
    beads = simulate(reads + 2 * pairs, **options)

    rng = np.random.default_rng([experiment.seed, wells])
    shuffled = rng.permutation(rows * columns)
    good, double = np.sort(shuffled[:reads]), shuffled[reads : reads + pairs]
    signals = rng.standard_normal((rows * columns, experiment.flows), np.float32)
    signals *= BASE_SD * experiment.noise
    signals[good] = beads.reads.signals[:reads]
    one, other = np.split(beads.reads.signals[reads:], 2)
    signals[double] = one + rng.uniform(0.3, 0.7, (pairs, 1)) * (other - one)
    signals *= rng.lognormal(0, BRIGHTNESS_LOG_SD, (len(signals), 1))

    truth = beads[:reads]
    names = [f"run:{well // columns:05}:{well % columns:05}" for well in good.tolist()]
    return Chip(
        signals.reshape(rows, columns, -1),
        replace(truth, reads=replace(truth.reads, names=names)),
        np.isin(np.arange(rows * columns), double).reshape(rows, columns),
    )
