"""The settings of a simulated run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.core.limits import MAX_FLOWS
from calibrator.errors import UsageError
from calibrator.theory import Background
from calibrator.theory.arguments import flow_cycle, whole_number

MAX_GENOME_SIZE = 1_000_000_000  # both strands are held in memory


@dataclass(frozen=True, kw_only=True, eq=False)
class Experiment:
    """The options of `simulate`, checked."""

    flows: int = 400
    flow_order: str = "TACG"  # a cycle, a whole order, or the name "454" or "ion"
    key: str = "TCAG"
    adapter: str = ""  # follows each fragment, beyond the clip
    seed: int = 0

    background: Background | None = None  # the model of random bases; by default equal and independent
    templates: Sequence[str] | None = field(default=None, repr=False)  # read these, not fresh random bases
    genome_size: int | None = None  # read one random template of this size, drawn from the background
    weights: Sequence[float] | None = None  # relative number of copies of each template
    amplicon: bool = False  # reads start at a template's first base, not anywhere on either strand
    fragment_length: float | None = None  # mean; by default fragments outlast the run
    fragment_sd: float | None = None  # by default a quarter of the mean

    noise: float = 1.0  # multiplies every spread; 0 gives exact signals
    gain: float = 1.0  # multiplies every signal
    decay: float = 0.0  # the share of the gain that is lost by the last flow
    offset: float = 0.0  # is added to every signal
    mended: float | None = None  # store calls as Ion does, with this share of the rounding errors mended
    phasing: tuple[float, float, float] | None = None  # carry-forward, incomplete extension, droop

    def __post_init__(self) -> None:
        whole_number(self.flows, "flows", 1, MAX_FLOWS)
        whole_number(self.seed, "the seed", most=2**64 - 1)
        encode((self.key + self.adapter).upper())
        if len(flows_of(self.key.upper(), self.order)) < len(self.key):
            raise UsageError(f"the key {self.key} does not fit in {self.flows} flows of this order")
        self._check_templates()
        _check_range("the fragment length", self.fragment_length, 1, 1e9)
        _check_range("the fragments' standard deviation", self.fragment_sd, 0, 1e9)
        if self.fragment_sd is not None and self.fragment_length is None:
            raise UsageError("the fragments' standard deviation needs a fragment length")
        _check_range("noise", self.noise, 0, 10)
        _check_range("gain", self.gain, 0, 100)
        _check_range("decay", self.decay, -1, 1)
        _check_range("offset", self.offset, -100, 100)
        _check_range("the share mended", self.mended, 0, 1)
        if self.phasing is not None and len(self.phasing) != 3:
            raise UsageError("phasing needs three rates: carry-forward, incomplete extension and droop")
        for rate in self.phasing or ():
            _check_range("a phasing rate", rate, 0, 0.2)

    @property
    def order(self) -> str:
        """One letter for each flow."""
        return spell_out(flow_cycle(self.flow_order), self.flows)

    @property
    def key_flows(self) -> list[int]:
        """The flow of each base of the key."""
        return flows_of(self.key.upper(), self.order)

    def _check_templates(self) -> None:
        if self.genome_size is not None:
            whole_number(self.genome_size, "the genome size", 1, MAX_GENOME_SIZE)
        if self.templates is None:
            if self.weights is not None:
                raise UsageError("weights need templates")
            if self.amplicon and self.genome_size is None:
                raise UsageError("amplicons need templates or a genome size")
            return
        if self.genome_size is not None or self.background is not None:
            raise UsageError("templates cannot be combined with a genome size or a model of random bases")
        if isinstance(self.templates, str) or len(self.templates) == 0 or not all(self.templates):
            raise UsageError("templates must be a list of sequences, none of them empty")
        if self.weights is not None:
            if len(self.weights) != len(self.templates):
                raise UsageError(f"there are {len(self.templates)} templates but {len(self.weights)} weights")
            if min(self.weights) < 0 or not 0 < sum(self.weights) < math.inf:
                raise UsageError("weights must be finite, none negative and not all zero")


def _check_range(name: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise UsageError(f"{name} must lie between {least:g} and {most:g}, not {value:g}")
