"""Likelihoods from stored probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.columns import column, switch
from calibrator.core.evidence import IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import MAX_LENGTH, Reads
from calibrator.core.stored_json import checked_array
from calibrator.emission.interface import EmissionFit, EmissionModel
from calibrator.emission.stored_probabilities.offsets import Offsets
from calibrator.emission.stored_probabilities.posteriors import restate
from calibrator.emission.stored_probabilities.sides import side_tables, stated_costs

if TYPE_CHECKING:
    from calibrator.emission.options import FitOptions

# The instrument's prior is unknown. It is taken to be this chain, which the model divides out and the decoder
# puts back, so a read by itself has the same posteriors whatever the chain is. Only other reads replace it.
TRANSITIONS = np.full((4, 4), 0.25)
LONGEST_CHARGED = 6


@dataclass(frozen=True, eq=False)
class ProbabilityModel(EmissionModel):
    kind = "stored_probabilities"
    needs_signals = False

    offsets: Offsets
    margin: float = 0.0  # The log odds by which another length must be likelier to take a call's place.

    @classmethod
    def accepts(cls, subsample: Reads) -> bool:
        return not subsample.has_signals

    @classmethod
    def fit(cls, subsample: Reads, options: FitOptions) -> EmissionFit:
        from calibrator.emission.stored_probabilities.fit import fit_probability_model

        return fit_probability_model(subsample, options)

    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:
        from calibrator.emission.stored_probabilities.kernels import StoredCalls, fill_evidence

        longest = column(reads, "longest")
        calls = StoredCalls(
            lengths=stored,
            costs=stated_costs(Alternatives.of(reads)),
            nucleotides=encode(reads.flow_order),
            firsts=reads.inserts.first,
            ends=np.where(switch(reads, "keep_stored"), reads.inserts.first, reads.inserts.end),
            longest=np.full(len(reads), MAX_LENGTH, np.uint8) if longest is None else longest,
        )
        in_steps = Offsets(*(np.round(STEPS_PER_NAT * table).astype(np.int16) for table in self.offsets))
        evidence = Evidence.certain(stored.copy())
        fill_evidence(calls, side_tables(), in_steps, round(STEPS_PER_NAT * self.margin), evidence)
        return evidence

    def with_posterior(self, reads: Reads, stored: np.ndarray, posterior: Evidence, highest: int) -> Reads:
        alternatives = restate(Alternatives.of(reads), stored, posterior, highest)
        columns = alternatives.as_columns() | {"highest_quality": np.full(len(reads), highest, np.uint8)}
        return replace(reads, columns=reads.columns | columns)

    def first_flows(self, flows: int) -> Self:
        return replace(self, offsets=self.offsets.first_flows(flows))

    def to_dict(self) -> dict[str, Any]:
        return {"offsets": self.offsets.to_dict(), "margin": self.margin}

    @classmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> Self:
        margin = checked_array("the margin", saved["margin"], (), least=0)
        return cls(Offsets.from_dict(flows, saved["offsets"]), min(float(margin), IMPOSSIBLE / STEPS_PER_NAT))
