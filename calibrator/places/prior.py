"""The prior that a sample's places give."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calibrator.core.evidence import STEPS_PER_NAT, Evidence
from calibrator.core.reads import Reads
from calibrator.decoding.decode import MarkovPrior
from calibrator.places.interface import Site
from calibrator.places.layout import Flowgrams, Objections, Places, Rules
from calibrator.places.sites import find_sites

# Beyond the limit, an empty flow is still looked up this far, because other reads then raise the qualities.
_FURTHER_NATS = 3.5


@dataclass(frozen=True, eq=False)
class PlacePrior:
    places: Places
    chain: MarkovPrior
    limit: float  # The highest odds in favour of a read's own call that other reads may overrule.
    is_consensus: bool  # Whether other reads overrule every length that has no real support.
    private_rate: float  # How often a molecule has a given length that its place does not.
    error_floor: float = 0.0  # The probability that a base is wrong although its signal is clear.
    # No cost is below 0, so that one also stands for the lengths that are likelier than the call. These are
    # their typical odds. Most such ties are protected lengths, which the other reads outweigh.
    tie_odds: float = 3.0

    def posterior(self, evidence: Evidence, reads: Reads) -> Evidence:
        """Decode a batch. No read's result depends on the others in it."""
        from calibrator.places.prior_kernels import inform

        informed = evidence.copy()
        rules = self._rules(has_signals=evidence.residuals is not None)
        objections = Objections(*np.zeros((2, *evidence.lengths.shape), np.uint8))
        inform(self.places, rules, Flowgrams.of(reads, evidence), informed, objections)
        posterior = self.chain.posterior(informed, reads)
        # Stored probabilities are written back for variant callers, which weigh the reads against each other.
        if rules.has_signals:
            _add_objections(posterior, evidence, objections)
        return posterior

    def sites(self) -> Iterator[Site]:
        return find_sites(self.places)

    def _rules(self, has_signals: bool) -> Rules:
        log_limit = math.log(self.limit)
        return Rules(
            log_limit=log_limit,
            doubtful=int(min(log_limit + _FURTHER_NATS, 16) * STEPS_PER_NAT),
            # A user who raises the limit expects it to be reached.
            private_rate=max(min(self.private_rate, 0.1 / self.limit), 1e-12),
            longest_charged=int(self.chain.longest_charged),
            is_consensus=self.is_consensus,
            has_signals=has_signals,
        )


def _add_objections(posterior: Evidence, evidence: Evidence, objections: Objections) -> None:
    """Make the protected lengths as doubtful as the other reads find them, up to even odds.

    This follows the decoding, so it lowers qualities and changes no call.
    """
    opposed = np.flatnonzero(objections.strengths > 0)
    called = posterior.lengths.take(opposed)
    steps = objections.lengths.take(opposed).astype(int) - called
    sides = ((-1, posterior.shorter, evidence.shorter), (1, posterior.longer, evidence.longer))
    for step, costs, by_model in sides:
        is_this_side = steps == step
        flows = opposed[is_this_side]
        # A group's tails are heavy on purpose, and the signal model knows better how clear a signal can be.
        model_agrees = evidence.lengths.take(flows) == called[is_this_side]
        lead = np.maximum(costs.take(flows), by_model.take(flows) * model_agrees)
        costs.flat[flows] = lead - np.minimum(objections.strengths.take(flows), lead)
