"""Seeded runs with known truth."""

from calibrator.simulation.chip import Chip, simulate_chip
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.library import random_genome
from calibrator.simulation.run import Simulated, simulate, simulate_batches

__all__ = [
    "Chip",
    "Experiment",
    "Simulated",
    "random_genome",
    "simulate",
    "simulate_batches",
    "simulate_chip",
]
