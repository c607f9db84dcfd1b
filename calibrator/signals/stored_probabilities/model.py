"""Likelihoods from stored probabilities."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.evidence import IMPOSSIBLE, STEPS_PER_NAT, Evidence
from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.headers import HOLDS_POSTERIORS
from calibrator.core.reads import Reads
from calibrator.core.stored_json import checked_array
from calibrator.signals.model import EmissionModel
from calibrator.signals.stored_probabilities.offsets import FLOWS_PER_BAND, LENGTH_CLASSES, LENGTHS, Offsets
from calibrator.signals.stored_probabilities.posteriors import restate
from calibrator.signals.stored_probabilities.sides import LONGER, SHORTER, side_tables, stated_costs

# The instrument's prior is unknown. It is taken to be this chain, which the model divides out and the decoder
# puts back, so a read by itself has the same posteriors whatever the chain is. Only other reads replace it.
TRANSITIONS = np.full((4, 4), 0.25)
LONGEST_CHARGED = 6


class CostTables(NamedTuple):
    """A model in the form that is quickest to look up. All its values are costs."""

    as_stated: np.ndarray  # A side's odds, by its stated cost and by that of the other side.
    by_stated: np.ndarray  # Those less their offsets: length classes × shorter's cost × longer's × sides.
    by_flow: np.ndarray  # The other offsets: flows × lengths × sides.
    margin: int


@dataclass(frozen=True, eq=False)
class ProbabilityModel(EmissionModel):
    kind = "stored_probabilities"
    needs_signals = False

    offsets: Offsets
    margin: float = 0.0  # The log odds by which another length must be likelier to take a call's place.

    def evidence(self, reads: Reads, stored: np.ndarray) -> Evidence:
        from calibrator.signals.stored_probabilities.kernels import StoredCalls, fill_evidence

        longest = reads.columns.longest
        calls = StoredCalls(
            lengths=stored,
            costs=stated_costs(Alternatives.of(reads)),
            firsts=reads.inserts.first,
            ends=np.where(reads.columns.keep_stored, reads.inserts.first, reads.inserts.end),
            longest=np.full(len(reads), MAX_LENGTH, np.uint8) if longest is None else longest,
        )
        margin = round(STEPS_PER_NAT * self.margin)
        tables = CostTables(
            side_tables().odds_costs, self._by_stated, self._by_flow(reads.flow_order), margin
        )
        evidence = Evidence.certain(stored.copy())
        fill_evidence(calls, tables, evidence)
        return evidence

    @cached_property
    def _in_steps(self) -> Offsets:
        return Offsets(*(np.round(STEPS_PER_NAT * table).astype(np.int16) for table in self.offsets))

    @cached_property
    def _by_stated(self) -> np.ndarray:
        odds_costs, certainties = side_tables()
        shorter = odds_costs - self._in_steps.by_certainty[SHORTER][:, certainties]
        longer = odds_costs.T - self._in_steps.by_certainty[LONGER][:, certainties.T]
        return np.ascontiguousarray(np.stack([shorter, longer], axis=-1))

    def _by_flow(self, flow_order: str) -> np.ndarray:
        nucleotides = encode(flow_order)[:, None]
        bands = np.arange(len(flow_order))[:, None] // FLOWS_PER_BAND
        lengths = np.arange(LENGTHS)
        classes = np.minimum(lengths, LENGTH_CLASSES - 1)
        by_length = self._in_steps.by_length[:, nucleotides, lengths]
        by_band = self._in_steps.by_flow[:, classes, nucleotides, bands]
        return np.ascontiguousarray(np.moveaxis(by_length + by_band, 0, -1))

    def with_posterior(self, reads: Reads, stored: np.ndarray, posterior: Evidence, highest: int) -> Reads:
        alternatives = restate(Alternatives.of(reads), stored, posterior, reads.stored_lengths(), highest)
        columns = alternatives.as_columns() | {"highest_quality": np.full(len(reads), highest, np.uint8)}
        return replace(reads.with_columns(**columns), header=reads.header | {HOLDS_POSTERIORS: True})

    def first_flows(self, flows: int) -> Self:
        return replace(self, offsets=self.offsets.first_flows(flows))

    def to_dict(self) -> dict[str, Any]:
        return {"offsets": self.offsets.to_dict(), "margin": self.margin}

    @classmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> Self:
        margin = checked_array("the margin", saved["margin"], (), least=0)
        return cls(Offsets.from_dict(flows, saved["offsets"]), min(float(margin), IMPOSSIBLE / STEPS_PER_NAT))
