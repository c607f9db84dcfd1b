"""The samples of a barcoded run, and barcodes for them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.errors import UsageError
from calibrator.simulation.bases import decode
from calibrator.simulation.checks import check_templates, check_weights
from calibrator.theory.arguments import whole_number

MAX_BARCODES = 10_000
MAX_BARCODE_LENGTH = 100
MAX_REJECTIONS = 5_000  # After this many unfit candidates in a row, there is no room for another barcode.
_LONG_HOMOPOLYMER = re.compile(r"(.)\1\1")
_NOT_IUPAC = re.compile(r"[^ACGTRYKMSWBDHVN]")


@dataclass(frozen=True)
class BarcodedSample:
    """One sample of a simulated barcoded run.

    Parameters
    ----------
    name : str
        The sample's name, without white space.
    barcode : str
        The bases that follow the key. May be empty, where primers alone tell samples apart.
    share : float, default 1
        The sample's number of reads, relative to the other samples'.
    templates : sequence of str, optional
        The sample's own sequences, without primers. By default it has those of the run.
    weights : sequence of float, optional
        The relative number of copies of each of its own templates.
    primer : str, optional
        The sample's own forward primer, in place of the run's.
    reverse_barcode : str, optional
        A barcode at the far end, written 5′ to 3′ like a reverse primer.

    Examples
    --------
    >>> rare = BarcodedSample("rare", "ACGAGTGCGT", share=0.04, templates=["GATTACCCCCCA"])
    >>> rare.barcode
    'ACGAGTGCGT'
    """

    name: str
    barcode: str
    _: KW_ONLY
    share: float = 1.0
    templates: Sequence[str] | None = field(default=None, repr=False)
    weights: Sequence[float] | None = None
    primer: str = ""
    reverse_barcode: str = ""

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\S+", self.name):
            raise UsageError(f"a sample's name must be one word, not {self.name!r}")
        encode((self.barcode + self.reverse_barcode).upper())
        check_primer(self.primer)
        check_templates(self.templates, self.weights)


def check_primer(primer: str) -> None:
    """Refuse a letter that is neither a base nor an IUPAC code for several."""
    wrong = _NOT_IUPAC.search(primer.upper())
    if wrong:
        raise UsageError(f"{wrong[0]!r} in the primer {primer} is not an IUPAC code")


def check_samples(samples: Sequence[BarcodedSample]) -> None:
    """Refuse samples that cannot make up one run."""
    if len(samples) == 0 or not all(isinstance(sample, BarcodedSample) for sample in samples):
        raise UsageError("samples must be a list of at least one BarcodedSample")
    check_weights("the samples' shares", [sample.share for sample in samples])
    name, count = Counter(sample.name for sample in samples).most_common(1)[0]
    if count > 1:
        raise UsageError(f"{count} samples have the name {name}")


def samples_with_barcodes(barcodes: Sequence[str]) -> list[BarcodedSample]:
    """Samples of equal share, named ``sample1`` and so on, that all have the run's templates."""
    return [BarcodedSample(f"sample{number}", barcode) for number, barcode in enumerate(barcodes, 1)]


def random_barcodes(count: int, length: int = 10, distance: int = 3, seed: int = 0) -> list[str]:
    """Draw barcodes that are all some edits apart, and have no homopolymer longer than 2.

    Parameters
    ----------
    count : int
        The number of barcodes.
    length : int, default 10
        The number of bases in each.
    distance : int, default 3
        The fewest substitutions, insertions and deletions that turn one barcode into another.
    seed : int, default 0
        The same seed gives the same barcodes.

    Returns
    -------
    list of str
        The barcodes. A longer list begins with a shorter one.

    Examples
    --------
    >>> barcodes = random_barcodes(96, length=10, distance=4)
    >>> len(set(barcodes)), len(barcodes[0])
    (96, 10)
    """
    count = whole_number(count, "the number of barcodes", 1, MAX_BARCODES)
    length = whole_number(length, "the barcode length", 1, MAX_BARCODE_LENGTH)
    distance = whole_number(distance, "the barcode distance", 1, length)
    rng = np.random.default_rng(whole_number(seed, "the seed", most=2**64 - 1))
    barcodes = np.empty((count, length), np.uint8)
    for found in range(count):
        barcode = _draw_barcode(barcodes[:found], distance, rng)
        if barcode is None:
            raise UsageError(
                f"found only {found:,} barcodes of {length} bases that are {distance} edits apart, "
                f"not {count:,}; make them longer"
            )
        barcodes[found] = barcode
    return [decode(barcode) for barcode in barcodes]


def _draw_barcode(others: np.ndarray, distance: int, rng: np.random.Generator) -> np.ndarray | None:
    length: int = others.shape[1]
    for _ in range(MAX_REJECTIONS):
        candidate = rng.integers(4, size=length)
        if _LONG_HOMOPOLYMER.search(decode(candidate)):
            continue
        if (_edit_distances(candidate, others) >= distance).all():
            return candidate
    return None


def _edit_distances(candidate: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The Levenshtein distance from ``candidate`` to each row of ``others``, by the usual table."""
    columns = np.arange(others.shape[1] + 1)
    costs = np.tile(columns, (len(others), 1))
    for base in candidate:
        substituted = costs[:, :-1] + (others != base)
        costs += 1
        costs[:, 1:] = np.minimum(costs[:, 1:], substituted)
        # An insertion costs 1 for each column that it moves to the right.
        costs = np.minimum.accumulate(costs - columns, axis=1) + columns
    return costs[:, -1]
