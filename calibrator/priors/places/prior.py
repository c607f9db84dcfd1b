"""The prior that a sample's places give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT, Evidence
from calibrator.core.reads import Reads
from calibrator.priors.interface import Prior, PriorSettings, Site
from calibrator.priors.markov import MarkovPrior
from calibrator.priors.places.layout import Flowgrams, Places, Rules
from calibrator.priors.places.sites import find_sites

# Beyond the limit, an empty flow is still looked up this far, because other reads then raise the qualities.
_FURTHER_NATS = 3.5


@dataclass(frozen=True, eq=False)
class PlacePrior(Prior):
    places: Places
    settings: PriorSettings
    private_rate: float  # How often a molecule has a given length that its place does not.
    error_floor: float = 0.0

    def posterior(self, evidence: Evidence, reads: Reads, residuals: np.ndarray | None = None) -> Evidence:
        from calibrator.priors.places.prior_kernels import inform

        informed = Evidence(*(values.copy() for values in evidence))
        rules = self._rules(has_signals=residuals is not None)
        inform(self.places, rules, Flowgrams.of(reads, evidence, residuals), informed)
        chain = MarkovPrior(self.settings.transitions, self.settings.longest_charged)
        return chain.posterior(informed, reads)

    def sites(self) -> Iterator[Site]:
        return find_sites(self.places)

    def _rules(self, has_signals: bool) -> Rules:
        log_limit = math.log(self.settings.limit)
        return Rules(
            log_limit=log_limit,
            doubtful=int(min(log_limit + _FURTHER_NATS, 16) * STEPS_PER_NAT),
            # A user who raises the limit expects it to be reached.
            private_rate=max(min(self.private_rate, 0.1 / self.settings.limit), 1e-12),
            longest_charged=int(self.settings.longest_charged),
            is_consensus=self.settings.consensus,
            has_signals=has_signals,
        )
