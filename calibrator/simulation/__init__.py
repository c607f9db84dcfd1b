"""Seeded runs with known truth."""

from calibrator.simulation.experiment import BarcodedSample, Experiment, StrandShift, random_barcodes
from calibrator.simulation.genomes import PlantedVariant, random_genome
from calibrator.simulation.panel import Panel, simulate_panel
from calibrator.simulation.run import Chip, Simulated, simulate, simulate_batches, simulate_chip
from calibrator.simulation.ultima import Genome, simulate_genome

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
