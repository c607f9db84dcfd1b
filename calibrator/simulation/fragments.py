"""The molecules that a simulated run reads, and their true lengths along the flows.

A molecule is the key, leading oligos, a fragment of a template, trailing oligos and the adapter.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import encode, end_of_key, latest_flows
from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.jit import helper, kernel
from calibrator.core.reads import Inserts
from calibrator.simulation.experiment import BarcodedSample, Experiment
from calibrator.simulation.genomes import (
    NO_BASE,
    cumulative_probabilities,
    draw_base,
    random_genome,
    reverse_complement,
)
from calibrator.theory import Background, positive_probabilities
from calibrator.theory.background import base_codes

NO_TEMPLATE = -1

_ENDLESS = 1 << 40  # This is more bases than any run can read.

_IUPAC = {
    "R": "AG",
    "Y": "CT",
    "K": "GT",
    "M": "AC",
    "S": "CG",
    "W": "AT",
    "B": "CGT",
    "D": "AGT",
    "H": "ACT",
    "V": "ACG",
    "N": "ACGT",
}
_DIE_FACES = 12  # A die with this many faces chooses fairly among 1, 2, 3 or 4 bases.


class Origins(NamedTuple):
    """The source of each read's fragment. Each field is an array with a value for each read."""

    sample: np.ndarray  # the sample's number, from 0
    template: np.ndarray  # the template's number within its sample, or NO_TEMPLATE for fresh random bases
    start: np.ndarray  # the fragment is template[start:stop], though the flows may end before it does
    stop: np.ndarray
    is_reverse: np.ndarray  # the read spells the reverse complement of that
    leading_bases: np.ndarray  # the bases of barcode, linker and primer before the fragment

    def take(self, rows: slice | Sequence[int] | np.ndarray) -> Origins:
        """The origins of some of the reads."""
        return Origins(*(np.atleast_1d(values[rows]) for values in self))


class Fragments(NamedTuple):
    """The truth about some reads."""

    lengths: np.ndarray  # uint8, reads × flows
    inserts: Inserts
    origins: Origins


class FragmentSource:
    """Draws fragments, each with the key and its oligos before it, and its oligos and the adapter after."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        sources = [experiment.templates, experiment.genome_size, experiment.pooled_samples[0].templates]
        self._pool = None if all(source is None for source in sources) else _TemplatePool(experiment)
        self._cumulative = cumulative_probabilities(experiment.background or Background.iid())
        self._next_flow = next_flows(experiment.order)
        samples = experiment.pooled_samples
        self._leading = _DegenerateOligos([_leading_oligo(sample, experiment) for sample in samples])
        self._trailing = _DegenerateOligos([_trailing_oligo(sample, experiment) for sample in samples])

    def draw(self, count: int, rng: np.random.Generator) -> Fragments:
        """The true lengths of ``count`` reads, where their clips lie, and where they came from."""
        sizes = self._draw_sizes(count, rng)
        if self._pool:
            origins, starts = self._pool.choose(sizes, rng)
        else:
            origins = _fresh_origins(self.experiment, sizes, rng)
            starts = origins.start
        molecules = _Molecules(
            leading=self._leading.draw(origins.sample, rng),
            pool=self._pool.bases if self._pool else np.empty(0, np.uint8),
            starts=starts,
            sizes=origins.stop - origins.start,
            cumulative=self._cumulative,
            trailing=self._trailing.draw(origins.sample, rng),
            adapter=encode(self.experiment.adapter.upper()),
        )
        lengths, inserts = self._keys_alone(count)
        _flow_molecules(rng, molecules, self._next_flow, lengths, inserts)
        return Fragments(lengths, inserts, origins._replace(leading_bases=molecules.leading.sizes))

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


class _TemplatePool:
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

    def choose(self, sizes: np.ndarray, rng: np.random.Generator) -> tuple[Origins, np.ndarray]:
        """A template, strand and start for each fragment, which is cut short where its template ends.

        The second result is where each fragment's first base lies in ``bases``.
        """
        chosen = rng.choice(len(self._choices), len(sizes), p=self._probabilities)
        samples, templates, in_pool = self._choices[chosen].T
        template_sizes = self._sizes[in_pool]
        is_reverse = self._draw_strands(len(sizes), rng)
        skipped = self._draw_skipped(sizes, template_sizes, rng)
        sizes = np.minimum(sizes, template_sizes - skipped)

        forward_starts = self._starts[in_pool]
        reverse_starts = len(self.bases) - forward_starts - template_sizes
        starts = np.where(is_reverse, template_sizes - skipped - sizes, skipped)
        origins = Origins(samples, templates, starts, starts + sizes, is_reverse, np.zeros_like(starts))
        return origins, np.where(is_reverse, reverse_starts, forward_starts) + skipped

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


def _fresh_origins(experiment: Experiment, sizes: np.ndarray, rng: np.random.Generator) -> Origins:
    """A sample for each fragment, in a run where every read has random bases of its own."""
    count = len(sizes)
    zeros = np.zeros(count, np.int64)
    shares = np.array([sample.share for sample in experiment.pooled_samples])
    samples = rng.choice(len(shares), count, p=shares / shares.sum()) if len(shares) > 1 else zeros
    return Origins(samples, np.full(count, NO_TEMPLATE), zeros, sizes, np.zeros(count, bool), zeros)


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


class _Flank(NamedTuple):
    """The bases on one side of each read's fragment."""

    bases: np.ndarray  # uint8, reads × the longest flank
    sizes: np.ndarray  # int64: how many of each row's bases are used


class _DegenerateOligos:
    """One oligo for each sample, of which every molecule has its own bases at the IUPAC codes."""

    def __init__(self, oligos: list[str]) -> None:
        self._sizes = np.array([len(oligo) for oligo in oligos], np.int64)
        self._faces = np.zeros((len(oligos), self._sizes.max(), _DIE_FACES), np.uint8)
        for sample, oligo in enumerate(oligos):
            for position, letter in enumerate(oligo):
                bases = encode(_IUPAC.get(letter, letter))
                self._faces[sample, position] = np.resize(bases, _DIE_FACES)

    def draw(self, samples: np.ndarray, rng: np.random.Generator) -> _Flank:
        """A molecule for each read, given the number of its sample."""
        positions = np.arange(self._faces.shape[1])
        rolls = rng.integers(_DIE_FACES, size=(len(samples), len(positions)))
        bases = self._faces[samples[:, None], positions, rolls]
        return _Flank(np.ascontiguousarray(bases), self._sizes[samples])


def _leading_oligo(sample: BarcodedSample, experiment: Experiment) -> str:
    """What a read holds between the key and the fragment."""
    primer = sample.primer or experiment.primer
    return (sample.barcode + experiment.linker + primer).upper()


def _trailing_oligo(sample: BarcodedSample, experiment: Experiment) -> str:
    """What a read holds between the fragment and the adapter."""
    other_strand = sample.reverse_barcode + experiment.reverse_primer
    return reverse_complement(other_strand.upper())


class _Molecules(NamedTuple):
    """What follows the key in each read: leading oligos, a fragment, trailing oligos and the adapter."""

    leading: _Flank
    pool: np.ndarray  # the templates' bases; if it is empty, the fragments are drawn from ``cumulative``
    starts: np.ndarray  # where each fragment starts in the pool
    sizes: np.ndarray
    cumulative: np.ndarray
    trailing: _Flank
    adapter: np.ndarray


# In these kernels, ``next_flow`` is what `next_flows` gives.


@helper
def _incorporate(base: int, flow: int, next_flow: np.ndarray, lengths: np.ndarray) -> int:
    """Count ``base`` on the first flow that offers it, and return that flow."""
    flow = next_flow[flow, base]
    if flow < len(lengths) and lengths[flow] < MAX_LENGTH:
        lengths[flow] += 1
    return flow


@helper
def _incorporate_all(bases: np.ndarray, flow: int, next_flow: np.ndarray, lengths: np.ndarray) -> int:
    for base in bases:
        flow = _incorporate(base, flow, next_flow, lengths)
        if flow == len(lengths):
            break
    return flow


@kernel
def _flow_molecules(
    rng: np.random.Generator,
    molecules: _Molecules,
    next_flow: np.ndarray,
    lengths: np.ndarray,
    inserts: Inserts,
) -> None:
    """Add each molecule's bases to ``lengths``, and note in ``inserts`` where its adapter begins."""
    flows = lengths.shape[1]
    for read in range(len(lengths)):
        row = lengths[read]
        leading = molecules.leading.bases[read, : molecules.leading.sizes[read]]
        flow = _incorporate_all(leading, int(inserts.first[read]), next_flow, row)

        base = NO_BASE
        for position in range(molecules.sizes[read]):
            if flow == flows:
                break
            if len(molecules.pool):
                base = int(molecules.pool[molecules.starts[read] + position])
            else:
                base = draw_base(rng, molecules.cumulative, base)
            flow = _incorporate(base, flow, next_flow, row)

        trailing = molecules.trailing.bases[read, : molecules.trailing.sizes[read]]
        flow = _incorporate_all(trailing, flow, next_flow, row)

        # The adapter's first bases may lengthen the insert's last homopolymer.
        last_flow = min(flow, flows - 1)
        without_adapter = row[last_flow]
        _incorporate_all(molecules.adapter, flow, next_flow, row)
        inserts.end[read] = last_flow + 1
        inserts.tail[read] = row[last_flow] - without_adapter
