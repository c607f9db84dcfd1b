"""The methods of calling. A method's name is turned into one of these objects once, at the entry point."""

from dataclasses import dataclass
from enum import Enum, auto

from calibrator.errors import UsageError


class ThresholdSource(Enum):
    """Where a method's table of thresholds comes from."""

    HALFWAY = auto()  # Every threshold is n + 0.5.
    COUNTS = auto()  # The 0|1 thresholds match the counts of positive signals to their exact distribution.
    MODEL = auto()  # The table only imitates the calls of the emission model.


@dataclass(frozen=True)
class Method:
    """What a method asks of the fit and of the decoder."""

    name: str
    summary: str  # This completes a sentence of the command's help that starts with the name.
    thresholds: ThresholdSource = ThresholdSource.MODEL
    uses_other_reads: bool = False
    is_consensus: bool = False  # Other reads then overrule every length that has no real support.
    cautious: bool = False  # Such a method holds back wherever the run gives too little support.

    @property
    def calls_by_table(self) -> bool:
        """Whether thresholds make the calls, so that the emission model is needed only for qualities."""
        return self.thresholds is not ThresholdSource.MODEL


AUTO = Method(
    "auto", "(the default) takes the deepest that the run supports", uses_other_reads=True, cautious=True
)
FIXED = Method("fixed", "rounds at n + 0.5", ThresholdSource.HALFWAY)
FFCM = Method("ffcm", "matches the counts of positive signals", ThresholdSource.COUNTS)
CHAIN = Method("chain", "decodes each read with a fitted signal model")
CONTEXT = Method("context", "lets overlapping reads inform each other", uses_other_reads=True)
CONSENSUS = Method(
    "consensus",
    "gives each read the lengths that the others support, for assembly: it erases private variants",
    uses_other_reads=True,
    is_consensus=True,
)
# Nobody can ask for this one. It is what remains when a run cannot be calibrated.
STORED = Method("stored", "keeps the calls that the reads came with")

METHODS = {method.name: method for method in (AUTO, FIXED, FFCM, CHAIN, CONTEXT, CONSENSUS)}


def method_named(name: str) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise UsageError(f"the method must be one of {', '.join(METHODS)}, not {name!r}")
    return METHODS[name]
