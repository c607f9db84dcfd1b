"""The molecules that a simulated run reads, and their true lengths along the flows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode, end_of_key, latest_flows
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.reads import Inserts
from calibrator.simulation.bases import cumulative_probabilities
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.oligos import DegenerateOligos, leading_oligo, trailing_oligo
from calibrator.simulation.origins import Origins
from calibrator.simulation.templates import template_pool
from calibrator.theory import Background

_ENDLESS = 1 << 40  # This is more bases than any run can read.


class Fragments(NamedTuple):
    """The truth about some reads."""

    lengths: np.ndarray  # uint8, reads × flows
    inserts: Inserts
    origins: Origins


class FragmentSource:
    """Draws fragments, each with the key and its oligos before it, and its oligos and the adapter after."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self._pool = template_pool(experiment)
        self._cumulative = cumulative_probabilities(experiment.background or Background.iid())
        self._next_flow = next_flows(experiment.order)
        samples = experiment.pooled_samples
        self._leading = DegenerateOligos([leading_oligo(sample, experiment) for sample in samples])
        self._trailing = DegenerateOligos([trailing_oligo(sample, experiment) for sample in samples])

    def draw(self, count: int, rng: np.random.Generator) -> Fragments:
        """The true lengths of ``count`` reads, where their clips lie, and where they came from."""
        from calibrator.simulation.kernels import Molecules, flow_molecules

        sites = self._pool.choose(self._draw_sizes(count, rng), rng)
        molecules = Molecules(
            leading=self._leading.draw(sites.sample, rng),
            pool=self._pool.bases,
            starts=sites.pool_start,
            sizes=sites.size,
            cumulative=self._cumulative,
            trailing=self._trailing.draw(sites.sample, rng),
            adapter=encode(self.experiment.adapter.upper()),
        )
        lengths, inserts = self._keys_alone(count)
        flow_molecules(rng, molecules, self._next_flow, lengths, inserts)
        origins = Origins(
            sample=sites.sample,
            template=sites.template,
            start=sites.start,
            stop=sites.start + sites.size,
            is_reverse=sites.is_reverse,
            leading_bases=molecules.leading.sizes,
        )
        return Fragments(lengths, inserts, origins)

    def _keys_alone(self, count: int) -> tuple[np.ndarray, Inserts]:
        """The lengths and inserts of reads that hold nothing but the key so far."""
        experiment = self.experiment
        key_flows = np.array(experiment.key_flows, int)
        key_lengths = np.bincount(key_flows, minlength=experiment.flows).clip(max=MAX_LENGTH)
        last_flow, last_length = end_of_key(experiment.key.upper(), experiment.order)
        inserts = Inserts(
            first=np.full(count, last_flow, np.int32),
            end=np.zeros(count, np.int32),
            lead=np.full(count, last_length, np.int32),
            tail=np.zeros(count, np.int32),
        )
        return np.tile(key_lengths.astype(np.uint8), (count, 1)), inserts

    def _draw_sizes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        mean = self.experiment.fragment_length
        if mean is None:
            return np.full(count, _ENDLESS)
        sd = self.experiment.fragment_sd
        if sd is None:
            sd = mean / 4
        sizes = np.full(count, mean)
        if sd > 1e-6:
            # A gamma distribution can have any mean and spread, and is never negative.
            sizes = rng.gamma(shape=(mean / sd) ** 2, scale=sd**2 / mean, size=count)
        return np.rint(sizes).clip(1, _ENDLESS).astype(np.int64)


def next_flows(order: str) -> np.ndarray:
    """(Flows + 1) × 4: the first flow from each on that offers a base, or else the number of flows."""
    flows = len(order)
    # The next flow is the latest one when the order is read backwards.
    backwards = latest_flows(order[::-1])
    forwards = flows - 1 - backwards[:, ::-1]
    table = np.full((flows + 1, 4), flows)
    table[:flows] = forwards.T.clip(max=flows)
    return table
