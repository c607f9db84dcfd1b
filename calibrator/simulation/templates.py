"""The templates of a simulated run, and the choice of a stretch of one for each read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.simulation.bases import random_genome
from calibrator.simulation.experiment import Experiment
from calibrator.simulation.origins import NO_TEMPLATE
from calibrator.theory import Background, positive_probabilities
from calibrator.theory.background import base_codes


class FragmentSites(NamedTuple):
    """The stretch of DNA that each read holds. Each field is an array with a value for each read."""

    sample: np.ndarray
    template: np.ndarray  # its number within the sample
    start: np.ndarray  # the lowest position on the template as it is written
    size: np.ndarray
    is_reverse: np.ndarray
    pool_start: np.ndarray  # where its first base lies in the pool's ``bases``


class FreshBases:
    """Stands in for templates where every read has random bases of its own."""

    def __init__(self, experiment: Experiment) -> None:
        self.bases = np.empty(0, np.uint8)
        shares = np.array([sample.share for sample in experiment.pooled_samples])
        self._probabilities = shares / shares.sum()

    def choose(self, sizes: np.ndarray, rng: np.random.Generator) -> FragmentSites:
        """A sample for each fragment."""
        count = len(sizes)
        zeros = np.zeros(count, np.int64)
        samples = zeros
        if len(self._probabilities) > 1:
            samples = rng.choice(len(self._probabilities), count, p=self._probabilities)
        return FragmentSites(
            sample=samples,
            template=np.full(count, NO_TEMPLATE),
            start=zeros,
            size=sizes,
            is_reverse=np.zeros(count, bool),
            pool_start=zeros,
        )


class TemplatePool:
    """All templates end to end, followed by the other strand of that."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._typical_read = _typical_read_length(experiment)
        templates = _run_templates(experiment)
        run_templates = len(templates)

        # A choice is one template of one sample. Samples that have the run's templates share one copy.
        choices: list[tuple[int, int, int]] = []
        probabilities = []
        total_share = sum(sample.share for sample in experiment.pooled_samples)
        for number, sample in enumerate(experiment.pooled_samples):
            if sample.templates is None:
                first = 0
                shares = self._fragment_shares(templates[:run_templates], experiment.weights)
            else:
                first = len(templates)
                shares = self._fragment_shares(sample.templates, sample.weights)
                templates.extend(sample.templates)
            choices.extend((number, template, first + template) for template in range(len(shares)))
            probabilities.append(shares * (sample.share / total_share))
        self._choices = np.array(choices)
        self._probabilities = np.concatenate(probabilities)

        self.bases = _both_strands(templates, experiment.seed)
        self._sizes = np.array([len(template) for template in templates])
        self._starts = np.cumsum(self._sizes) - self._sizes

    def choose(self, sizes: np.ndarray, rng: np.random.Generator) -> FragmentSites:
        """A template, strand and start for each fragment, which is cut short where its template ends."""
        chosen = rng.choice(len(self._choices), len(sizes), p=self._probabilities)
        samples, templates, in_pool = self._choices[chosen].T
        template_sizes = self._sizes[in_pool]
        is_reverse = self._draw_strands(len(sizes), rng)
        skipped = self._draw_skipped(sizes, template_sizes, rng)
        sizes = np.minimum(sizes, template_sizes - skipped)

        forward_starts = self._starts[in_pool]
        reverse_starts = len(self.bases) - forward_starts - template_sizes
        return FragmentSites(
            sample=samples,
            template=templates,
            start=np.where(is_reverse, template_sizes - skipped - sizes, skipped),
            size=sizes,
            is_reverse=is_reverse,
            pool_start=np.where(is_reverse, reverse_starts, forward_starts) + skipped,
        )

    def _fragment_shares(self, templates: Sequence[str], weights: Sequence[float] | None) -> np.ndarray:
        """The share of fragments that each template gives. In a shotgun library, longer ones give more."""
        fragments = np.ones(len(templates)) if weights is None else np.array(weights)
        if not self._experiment.reads_amplicons:
            fragments = fragments * [len(template) for template in templates]
        return fragments / fragments.sum()

    def _draw_strands(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self._experiment.reads_amplicons and not self._experiment.both_strands:
            return np.zeros(count, bool)
        return rng.random(count) >= 0.5

    def _draw_skipped(
        self, sizes: np.ndarray, template_sizes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """How many bases of its strand lie before each fragment. There is room left for a whole read."""
        if self._experiment.reads_amplicons:
            return np.zeros(len(sizes), np.int64)
        bases_read = np.minimum(sizes, self._typical_read)
        most_skipped = np.maximum(template_sizes - bases_read, 0)
        return rng.integers(most_skipped + 1)


def template_pool(experiment: Experiment) -> TemplatePool | FreshBases:
    """The source of the experiment's fragments."""
    sources = [experiment.templates, experiment.genome_size, experiment.pooled_samples[0].templates]
    if all(source is None for source in sources):
        return FreshBases(experiment)
    return TemplatePool(experiment)


def _run_templates(experiment: Experiment) -> list[str]:
    if experiment.genome_size is not None:
        return [random_genome(experiment.genome_size, experiment.seed, experiment.background)]
    if experiment.templates is None:
        return []
    return list(experiment.templates)


def _both_strands(templates: list[str], seed: int) -> np.ndarray:
    forward = np.concatenate([base_codes(template) for template in templates])
    is_ambiguous = forward > 3
    forward[is_ambiguous] = np.random.default_rng(seed).integers(4, size=is_ambiguous.sum())
    # In the order A, C, G, T, a base and its complement add up to 3.
    reverse = 3 - forward[::-1]
    return np.concatenate([forward, reverse])


def _typical_read_length(experiment: Experiment) -> int:
    """About how many bases the flows build from an endless template."""
    background = experiment.background or Background.iid()
    homopolymers = positive_probabilities(experiment.order, background).sum()
    bases = homopolymers / (1 - background.repeat_probabilities.mean())
    return max(round(bases), 1)
