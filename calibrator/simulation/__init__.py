"""Seeded runs with known truth."""

from calibrator.simulation.barcodes import BarcodedSample, random_barcodes
from calibrator.simulation.bases import random_genome
from calibrator.simulation.chip import Chip, simulate_chip
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.panel import Panel, simulate_panel
from calibrator.simulation.run import Simulated, simulate, simulate_batches
from calibrator.simulation.shifts import StrandShift
from calibrator.simulation.ultima.genome import Genome, simulate_genome
from calibrator.simulation.variants import PlantedVariant

__all__ = [
    "BarcodedSample",
    "Chip",
    "Experiment",
    "Genome",
    "Panel",
    "PlantedVariant",
    "Simulated",
    "StrandShift",
    "random_barcodes",
    "random_genome",
    "simulate",
    "simulate_batches",
    "simulate_chip",
    "simulate_genome",
    "simulate_panel",
]
