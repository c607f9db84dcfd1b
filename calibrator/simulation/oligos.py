"""The synthetic DNA around each fragment: barcodes, linker and primers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.simulation.barcodes import BarcodedSample
from calibrator.simulation.bases import reverse_complement
from calibrator.simulation.experiment import Experiment

_IUPAC = {
    "R": "AG",
    "Y": "CT",
    "K": "GT",
    "M": "AC",
    "S": "CG",
    "W": "AT",
    "B": "CGT",
    "D": "AGT",
    "H": "ACT",
    "V": "ACG",
    "N": "ACGT",
}
_DIE_FACES = 12  # A die with this many faces chooses fairly among 1, 2, 3 or 4 bases.


class Flank(NamedTuple):
    """The bases on one side of each read's fragment."""

    bases: np.ndarray  # uint8, reads × the longest flank
    sizes: np.ndarray  # int64: how many of each row's bases are used


class DegenerateOligos:
    """One oligo for each sample, of which every molecule has its own bases at the IUPAC codes."""

    def __init__(self, oligos: list[str]) -> None:
        self._sizes = np.array([len(oligo) for oligo in oligos], np.int64)
        self._faces = np.zeros((len(oligos), self._sizes.max(), _DIE_FACES), np.uint8)
        for sample, oligo in enumerate(oligos):
            for position, letter in enumerate(oligo):
                bases = encode(_IUPAC.get(letter, letter))
                self._faces[sample, position] = np.resize(bases, _DIE_FACES)

    def draw(self, samples: np.ndarray, rng: np.random.Generator) -> Flank:
        """A molecule for each read, given the number of its sample."""
        positions = np.arange(self._faces.shape[1])
        rolls = rng.integers(_DIE_FACES, size=(len(samples), len(positions)))
        bases = self._faces[samples[:, None], positions, rolls]
        return Flank(np.ascontiguousarray(bases), self._sizes[samples])


def leading_oligo(sample: BarcodedSample, experiment: Experiment) -> str:
    """What a read holds between the key and the fragment."""
    primer = sample.primer or experiment.primer
    return (sample.barcode + experiment.linker + primer).upper()


def trailing_oligo(sample: BarcodedSample, experiment: Experiment) -> str:
    """What a read holds between the fragment and the adapter."""
    other_strand = sample.reverse_barcode + experiment.reverse_primer
    return reverse_complement(other_strand.upper())
