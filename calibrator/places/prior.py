"""The prior that a sample's places give."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import previous_same_flows
from calibrator.core.reads import Reads
from calibrator.decoding.decode import MarkovPrior
from calibrator.places.calls import UNKNOWN, Findings, Places, Rules, inform
from calibrator.places.sites import Site, find_sites
from calibrator.places.table import Flowgrams

# One other read may be of another strain, or share this read's error, so it never says more than these nats.
# N reads count as N to the power below, until a private variant is the likelier cause of a difference.
_ONE_READ = 3.5
_DISCOUNT = 0.7
_MOST_COUNTED = 32


@dataclass(frozen=True, eq=False)
class PlacePrior:
    places: Places
    chain: MarkovPrior
    limit: float  # The highest odds of a read's own signal that other reads may overrule.
    trust: tuple[float, ...] = (0.0,)  # As `Rules` has it.
    is_consensus: bool = False  # Whether other reads overrule every length that has no real support.
    fewest_others: int = 1  # As `Rules` has it.
    private_rate: float = 1e-3  # How often a molecule has a given length that its place does not.
    # In the sample's subsample: the bases at deep places, and the clear ones among them that differ.
    deep_bases: int = 0
    differences: float = 0.0

    def posterior(self, evidence: Evidence, reads: Reads, alone: Evidence | None = None) -> Evidence:
        """Decode a batch, whose reads do not affect each other. ``alone`` is the chain's posterior."""
        return self._inform(evidence, reads, alone, _no_findings(0, 0))

    def findings(self, evidence: Evidence, reads: Reads) -> Findings:
        """What the places say of each flow of a batch."""
        findings = _no_findings(*evidence.lengths.shape)
        self._inform(evidence, reads, None, findings)
        return findings

    @cached_property
    def sites(self) -> list[Site]:
        return list(find_sites(self.places))

    def _inform(
        self, evidence: Evidence, reads: Reads, alone: Evidence | None, findings: Findings
    ) -> Evidence:
        alone = alone or self.chain.posterior(evidence, reads)
        # A user who raises the limit expects it to be reached.
        private_cost = -math.log(min(self.private_rate, 0.1 / self.limit))
        rules = Rules(
            log_limit=math.log(self.limit),
            fewest_others=self.fewest_others,
            supports=np.minimum(_ONE_READ * np.arange(_MOST_COUNTED + 1) ** _DISCOUNT, private_cost),
            longest_charged=int(self.chain.longest_charged),
            is_consensus=self.is_consensus,
            trust=np.array(self.trust),
            stored=reads.stored_lengths() if any(self.trust) else np.zeros((0, 0), np.uint8),
            previous_same=previous_same_flows(reads.flow_order),
        )
        calls = alone.copy()
        inform(self.places, rules, Flowgrams.of(reads, evidence), alone, calls, findings)
        return calls


def _no_findings(reads: int, flows: int) -> Findings:
    shape = (reads, flows)
    return Findings(np.full(shape, UNKNOWN, np.uint8), np.zeros(shape, np.float32), np.zeros(reads))
