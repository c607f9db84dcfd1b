"""The settings of a simulated run, checked: its samples and their barcodes, its templates and its faults."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np

from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.core.limits import MAX_FLOWS
from calibrator.errors import UsageError
from calibrator.simulation.genomes import MAX_GENOME_SIZE, decode
from calibrator.theory import Background
from calibrator.theory.arguments import check_range, flow_cycle, whole_number

MAX_BARCODES = 10_000
MAX_BARCODE_LENGTH = 100
MAX_REJECTIONS = 5_000  # After this many unfit candidates in a row, there is no room for another barcode.
_LONG_HOMOPOLYMER = re.compile(r"(.)\1\1")
_NOT_IUPAC = re.compile(r"[^ACGTRYKMSWBDHVN]")

ION_314_SHAPE = (1152, 1280)  # These are the rows and columns of the smallest chip.
MAX_CHIP_SIDE = 99_999  # A read's name has five digits for its row and five for its column.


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


@dataclass(frozen=True)
class StrandShift:
    """A shift of one homopolymer's signal, in the reads of one strand.

    Parameters
    ----------
    position : int
        Any base of the homopolymer, counted from 0 along the template as it is written.
    shift : float
        What is added to the signal, in bases.
    strand : {"+", "-"}, default "+"
        The strand whose reads are shifted. ``"+"`` reads spell the template as it is written.
    template : int, default 0
        The template's number, from 0. In a barcoded run this is that template of every sample.
    spread : float, default 0
        The standard deviation of the shift from read to read.

    Examples
    --------
    >>> StrandShift(120, 0.6, strand="-", spread=0.15)
    StrandShift(position=120, shift=0.6, strand='-', template=0, spread=0.15)
    """

    position: int
    shift: float
    _: KW_ONLY
    strand: str = "+"
    template: int = 0
    spread: float = 0.0

    def __post_init__(self) -> None:
        whole_number(self.position, "a shift's position", most=MAX_GENOME_SIZE)
        whole_number(self.template, "a shift's template", most=MAX_GENOME_SIZE)
        check_range("a shift", self.shift, -100, 100)
        check_range("a shift's spread", self.spread, 0, 100)
        if self.strand not in ("+", "-"):
            raise UsageError(f"a shift's strand must be + or -, not {self.strand!r}")


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """The options of `simulate`, checked.

    Parameters
    ----------
    flows : int, default 400
        The number of flows.
    flow_order : str, default "TACG"
        A cycle, a whole order, or the name ``"454"`` or ``"ion"``.
    key : str, default "TCAG"
        The bases that start every read, before the clip.
    adapter : str, optional
        The bases that end every molecule, beyond the clip.
    seed : int, default 0
        The same seed gives the same run.
    background : Background, optional
        The model of random bases. By default they are independent and equally likely.
    templates : sequence of str, optional
        Read these sequences, instead of fresh random bases for each read.
    genome_size : int, optional
        Read one random template of this size, drawn from the background.
    weights : sequence of float, optional
        The relative number of copies of each template.
    amplicon : bool, default False
        Start each read at its template's first base, not anywhere on either strand. A primer implies this.
    both_strands : bool, default False
        Read half of the amplicons from their other end.
    fragment_length : float, optional
        The mean length of the fragments. By default they outlast the run.
    fragment_sd : float, optional
        The standard deviation of their length. By default it is a quarter of the mean.
    samples : sequence of BarcodedSample, optional
        The samples of a barcoded run, each with its own share and perhaps its own templates.
    barcodes : int or sequence of str, optional
        A short way to give samples of equal share: their barcodes, or how many to draw.
    barcode_length, barcode_distance : int, default 10 and 3
        The length of drawn barcodes, and the least edit distance between two of them.
    linker : str, optional
        The bases between barcode and primer.
    primer, reverse_primer : str, optional
        The primers around each fragment, both written 5′ to 3′. They may hold IUPAC codes.
    noise : float, default 1
        Multiplies every spread. With 0 the signals are exact.
    gain : float, default 1
        Multiplies every signal.
    decay : float, default 0
        The share of the gain that is lost by the last flow.
    offset : float, default 0
        Is added to every signal.
    shifts : sequence of StrandShift, optional
        Places whose signal is shifted on one strand.
    chip_shape : (int, int), optional
        Scatter the reads over a chip with these rows and columns, and name them ``run:row:column``.
    gain_falloff : float, optional
        The share of the gain that is lost from the chip's first column to its last. Implies a chip.
    mended : float, optional
        Store calls as Ion Torrent does, with this share of the rounding errors corrected.
    phasing : (float, float, float), optional
        The rates of carry-forward, incomplete extension and droop. The stored calls then come from a
        caller that knows them, and sees only the stored signals. ``mended`` corrects a share of its errors.

    Examples
    --------
    >>> Experiment(flows=10, flow_order="ion").order
    'TACGTACGTC'
    """

    flows: int = 400
    flow_order: str = "TACG"
    key: str = "TCAG"
    adapter: str = ""
    seed: int = 0

    background: Background | None = None
    templates: Sequence[str] | None = field(default=None, repr=False)
    genome_size: int | None = None
    weights: Sequence[float] | None = None
    amplicon: bool = False
    both_strands: bool = False
    fragment_length: float | None = None
    fragment_sd: float | None = None

    samples: Sequence[BarcodedSample] | None = None
    barcodes: int | Sequence[str] | None = None
    barcode_length: int = 10
    barcode_distance: int = 3
    linker: str = ""
    primer: str = ""
    reverse_primer: str = ""

    noise: float = 1.0
    gain: float = 1.0
    decay: float = 0.0
    offset: float = 0.0
    shifts: Sequence[StrandShift] = ()
    chip_shape: tuple[int, int] | None = None
    gain_falloff: float | None = None
    mended: float | None = None
    phasing: tuple[float, float, float] | None = None

    def __post_init__(self) -> None:
        self._check_run()
        self._check_samples()
        self._check_templates()
        self._check_fragments()
        self._check_instrument()
        self._check_chip()
        for shift in self.shifts:
            self._check_shift(shift)

    @cached_property
    def order(self) -> str:
        """One letter for each flow."""
        return spell_out(flow_cycle(self.flow_order), self.flows)

    @property
    def key_flows(self) -> list[int]:
        """The flow of each base of the key."""
        return flows_of(self.key.upper(), self.order)

    @cached_property
    def pooled_samples(self) -> list[BarcodedSample]:
        """The samples, however they were given. A run without barcodes has one, with an empty barcode."""
        if self.samples is not None:
            return list(self.samples)
        if self.barcodes is None:
            return samples_with_barcodes([""])
        if isinstance(self.barcodes, Sequence):
            return samples_with_barcodes(self.barcodes)
        drawn = random_barcodes(self.barcodes, self.barcode_length, self.barcode_distance, self.seed)
        return samples_with_barcodes(drawn)

    @property
    def sample_names(self) -> list[str]:
        """The name of each sample of a barcoded run. Any other run has none."""
        if self.samples is None and self.barcodes is None:
            return []
        return [sample.name for sample in self.pooled_samples]

    @cached_property
    def reads_amplicons(self) -> bool:
        """Whether reads start at an end of their template."""
        has_primer = bool(self.primer) or any(sample.primer for sample in self.pooled_samples)
        return self.amplicon or has_primer

    @property
    def chip(self) -> tuple[int, int] | None:
        """The rows and columns of the chip, if the reads lie on one."""
        if self.chip_shape is None and self.gain_falloff is not None:
            return ION_314_SHAPE
        return self.chip_shape

    def _check_run(self) -> None:
        whole_number(self.flows, "flows", 1, MAX_FLOWS)
        whole_number(self.seed, "the seed", most=2**64 - 1)
        encode((self.key + self.adapter).upper())
        if len(self.key_flows) < len(self.key):
            raise UsageError(f"the key {self.key} does not fit in {self.flows} flows of this order")

    def _check_samples(self) -> None:
        if self.samples is not None and self.barcodes is not None:
            raise UsageError("give either samples or barcodes, not both")
        if isinstance(self.barcodes, str):
            raise UsageError("barcodes must be a number or a list of sequences")
        check_samples(self.pooled_samples)
        encode(self.linker.upper())
        check_primer(self.primer)
        check_primer(self.reverse_primer)

    def _check_templates(self) -> None:
        if self.genome_size is not None:
            whole_number(self.genome_size, "the genome size", 1, MAX_GENOME_SIZE)
        is_random = self.genome_size is not None or self.background is not None
        if self.templates is not None and is_random:
            raise UsageError("templates cannot be combined with a genome size or a model of random bases")
        check_templates(self.templates, self.weights)
        if self.templates is not None or self.genome_size is not None:
            return
        lacking = [sample.name for sample in self.pooled_samples if sample.templates is None]
        if 0 < len(lacking) < len(self.pooled_samples):
            raise UsageError(f"the sample {lacking[0]} has no templates, and the run has none to lend it")
        if lacking and self.amplicon:
            raise UsageError("amplicons need templates or a genome size")

    def _check_fragments(self) -> None:
        check_range("the fragment length", self.fragment_length, 1, 1e9)
        check_range("the fragments' standard deviation", self.fragment_sd, 0, 1e9)
        if self.fragment_sd is not None and self.fragment_length is None:
            raise UsageError("the fragments' standard deviation needs a fragment length")

    def _check_instrument(self) -> None:
        check_range("noise", self.noise, 0, 10)
        check_range("gain", self.gain, 0, 100)
        check_range("decay", self.decay, -1, 1)
        check_range("offset", self.offset, -100, 100)
        check_range("the share mended", self.mended, 0, 1)
        if self.phasing is None:
            return
        if len(self.phasing) != 3:
            raise UsageError("phasing needs three rates: carry-forward, incomplete extension and droop")
        for rate in self.phasing:
            check_range("a phasing rate", rate, 0, 0.2)

    def _check_chip(self) -> None:
        check_range("the gain's falloff", self.gain_falloff, -1, 1)
        if self.chip_shape is None:
            return
        if len(self.chip_shape) != 2:
            raise UsageError("a chip's shape needs two numbers: rows and columns")
        for side in self.chip_shape:
            whole_number(side, "a side of the chip", 1, MAX_CHIP_SIDE)

    def _check_shift(self, shift: StrandShift) -> None:
        if shift.strand == "-" and self.reads_amplicons and not self.both_strands:
            raise UsageError("a shift is on the - strand, but these amplicons are not read on both strands")
        for sample in self.pooled_samples:
            sizes = self._template_sizes(sample)
            if shift.template < len(sizes) and shift.position < sizes[shift.template]:
                return
        raise UsageError("a shift lies outside the templates")

    def _template_sizes(self, sample: BarcodedSample) -> list[int]:
        templates = self.templates if sample.templates is None else sample.templates
        if templates is not None:
            return [len(template) for template in templates]
        return [] if self.genome_size is None else [self.genome_size]


def check_templates(templates: Sequence[str] | None, weights: Sequence[float] | None) -> None:
    """Refuse templates that cannot be read, and weights that do not suit them."""
    if templates is None:
        if weights is not None:
            raise UsageError("weights need templates")
        return
    if isinstance(templates, str) or len(templates) == 0 or not all(templates):
        raise UsageError("templates must be a list of sequences, none of them empty")
    if weights is None:
        return
    if len(weights) != len(templates):
        raise UsageError(f"there are {len(templates)} templates but {len(weights)} weights")
    check_weights("weights", weights)


def check_weights(name: str, weights: Sequence[float]) -> None:
    """Refuse relative amounts that cannot be scaled to probabilities."""
    if min(weights) < 0 or not 0 < sum(weights) < math.inf:
        raise UsageError(f"{name} must be finite, none negative and not all zero")
