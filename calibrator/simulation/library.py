"""The fragments that a simulated run reads, and their true lengths along the flows."""

from __future__ import annotations

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES, encode
from calibrator.core.reads import MAX_LENGTH, Inserts
from calibrator.simulation.experiment import MAX_GENOME_SIZE, Experiment
from calibrator.theory import Background, positive_probabilities
from calibrator.theory.arguments import whole_number
from calibrator.theory.background import base_codes

_ENDLESS = 1 << 40  # more bases than any run can read


def random_genome(size: int, seed: int = 0, background: Background | None = None) -> str:
    """Random bases: the template that `simulate` reads with this ``genome_size``, seed and background."""
    from calibrator.simulation.kernels import draw_bases

    bases = np.empty(whole_number(size, "the genome size", 1, MAX_GENOME_SIZE), np.uint8)
    draw_bases(np.random.default_rng(seed), _cumulative(background or Background.iid()), bases)
    return np.frombuffer(NUCLEOTIDES.encode(), np.uint8)[bases].tobytes().decode()


def next_flows(order: str) -> np.ndarray:
    """(Flows + 1) × 4: the first flow from each on that offers a base, or else the number of flows."""
    offers = np.full((len(order) + 1, 4), len(order))
    offers[np.arange(len(order)), encode(order)] = np.arange(len(order))
    return np.ascontiguousarray(np.minimum.accumulate(offers[::-1])[::-1])


class Library:
    """Draws fragments, each with the key before it and the adapter after it."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.background = experiment.background or Background.iid()
        self.next_flow = next_flows(experiment.order)
        templates = experiment.templates
        if experiment.genome_size is not None:
            templates = [random_genome(experiment.genome_size, experiment.seed, self.background)]
        self.pool = np.empty(0, np.uint8)  # all templates end to end, then the other strand of that
        if templates is not None:
            self._load(list(templates))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Inserts]:
        """True reads × flows lengths, and where the fragments lie in them."""
        from calibrator.simulation.kernels import flow_fragments

        key_flows = self.experiment.key_flows
        first = key_flows[-1] if key_flows else 0
        key_lengths = np.bincount(np.array(key_flows, int), minlength=self.experiment.flows)
        lengths = np.tile(key_lengths.clip(max=MAX_LENGTH).astype(np.uint8), (count, 1))
        starts, sizes = np.zeros(count, np.int64), self._sizes(count, rng)
        if len(self.pool):
            starts, sizes = self._place(sizes, rng)
        ends, tails = np.zeros((2, count), np.int32)
        fragments = (_cumulative(self.background), self.pool, starts, sizes)
        adapter = encode(self.experiment.adapter.upper())
        flow_fragments(rng, *fragments, adapter, self.next_flow, first, lengths, ends, tails)
        leads = np.full(count, key_lengths[first], np.int32)
        return lengths, Inserts(np.full(count, first, np.int32), ends, leads, tails)

    def _load(self, templates: list[str]) -> None:
        experiment = self.experiment
        forward = np.concatenate([base_codes(template) for template in templates])
        unknown = forward > 3
        forward[unknown] = np.random.default_rng(experiment.seed).integers(4, size=unknown.sum())
        self.pool = np.concatenate([forward, 3 - forward[::-1]])
        self.template_sizes = np.array([len(template) for template in templates])
        self.template_starts = np.cumsum(self.template_sizes) - self.template_sizes
        copies = np.ones(len(templates)) if experiment.weights is None else np.array(experiment.weights)
        fragments = copies if experiment.amplicon else copies * self.template_sizes
        self.shares = fragments / fragments.sum()
        runs = positive_probabilities(experiment.order, self.background).sum()
        self.typical_read = round(runs / (1 - self.background.repeat_probabilities.mean()))

    def _sizes(self, count: int, rng: np.random.Generator) -> np.ndarray:
        mean, sd = self.experiment.fragment_length, self.experiment.fragment_sd
        if mean is None:
            return np.full(count, _ENDLESS)
        sd = mean / 4 if sd is None else sd
        # A gamma law has the stated mean and spread, and is never negative.
        sizes = rng.gamma((mean / sd) ** 2, sd**2 / mean, count) if sd > 1e-6 else np.full(count, mean)
        return np.rint(sizes).clip(1, _ENDLESS).astype(np.int64)

    def _place(self, sizes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each fragment's start in the pool, and its size once it is cut to its template."""
        chosen = rng.choice(len(self.shares), len(sizes), p=self.shares)
        starts, room = self.template_starts[chosen], self.template_sizes[chosen]
        if self.experiment.amplicon:
            return starts, np.minimum(sizes, room)
        starts = np.where(rng.random(len(sizes)) < 0.5, starts, len(self.pool) - starts - room)
        skipped = rng.integers(np.maximum(room - np.minimum(sizes, max(self.typical_read, 1)), 0) + 1)
        return starts + skipped, np.minimum(sizes, room - skipped)


def _cumulative(background: Background) -> np.ndarray:
    return np.vstack([background.transitions, background.initial]).cumsum(axis=1)
