"""The settings of a simulated run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.core.limits import MAX_FLOWS
from calibrator.errors import UsageError
from calibrator.simulation.barcodes import (
    BarcodedSample,
    check_primer,
    check_samples,
    random_barcodes,
    samples_with_barcodes,
)
from calibrator.simulation.bases import MAX_GENOME_SIZE
from calibrator.simulation.checks import check_range, check_templates
from calibrator.simulation.layout import ION_314_SHAPE
from calibrator.simulation.shifts import StrandShift
from calibrator.theory import Background
from calibrator.theory.arguments import flow_cycle, whole_number

MAX_CHIP_SIDE = 99_999  # A read's name has five digits for its row and five for its column.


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
        The rates of carry-forward, incomplete extension and droop.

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
