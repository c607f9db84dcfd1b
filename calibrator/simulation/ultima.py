"""A diploid genome as Ultima Genomics would read it: aligned, sorted, and with ``tp`` and ``t0``."""

from __future__ import annotations

import gzip
import math
import os
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import BinaryIO, NamedTuple

import numpy as np
import pysam

from calibrator.core.alternatives import Alternatives, cost_of
from calibrator.core.flow_order import NUCLEOTIDES, encode, spell_out
from calibrator.core.jit import borrowing_helper, kernel
from calibrator.core.reads import Calls, Inserts
from calibrator.errors import UsageError
from calibrator.io import Outputs
from calibrator.io.bam import ultima_codec as codec
from calibrator.io.bam.htslib import scratch_folder
from calibrator.io.bam.realign import DELETION, INSERTION, MATCH, SOFT_CLIP, describe_alignment
from calibrator.io.bam.ultima_codec import PHRED_OFFSET, BaseValues, Spans
from calibrator.simulation.genomes import (
    INSERTED,
    VARIANT_KINDS,
    Haplotype,
    PlantedVariant,
    Region,
    beside,
    fasta_text,
    haplotypes,
    lies_in,
    random_genome,
    random_variant,
    reverse_complement,
    vcf_text,
)
from calibrator.simulation.panel import MAPPING_QUALITY, copy_with_index
from calibrator.theory.arguments import check_range, whole_number

_GENOME_CONTIG = "genome"
CYCLE = "TGCA"
_ULTIMA_FLOWS = 464
LONGEST_READ = 450
_SHORTEST_READ = 50
_READ_LENGTH = 300
_READ_LENGTH_SD = 40

# The genome is a row of slots, each with one variant in its first half. No two can then overlap.
_SLOT = 1_000
_LONG_EVERY = 3  # Every third slot has a long homopolymer in its second half, roughly as in a human.
LONG_LENGTHS = (8, 17)
_LONG_VARIANT_SHARE = 0.25  # This share of those have an indel too.
_KIND_SHARES = (0.6, 0.2, 0.2)  # These are for `VARIANT_KINDS`.

_SMALLEST_GENOME = 1_000
_LARGEST_GENOME = 500_000_000  # The index of a BAM file reaches no further.
_MOST_DEPTH = 10_000
_BASES_IN_WINDOW = 600_000  # A window's reads have about this many bases together.
_HAPLOTYPE_MARGIN = (
    2 * LONGEST_READ
)  # Haplotypes reach so far beyond a window, which leaves room for deletions.

FLOW_ORDER = spell_out(CYCLE, _ULTIMA_FLOWS)
_LONGEST_CALL = 20  # The instrument calls no longer homopolymer.
_STORED_QUALITY_CAP = 40
# These are the values of a real run with binned qualities.
_QUALITY_BINS = np.array([0, 1, 3, 6, 9, 12, 15, 17, 19, 25, 35], np.uint8)
_NEAREST_BIN = _QUALITY_BINS[np.abs(np.arange(256)[:, None] - _QUALITY_BINS).argmin(axis=1)]

_SHARED_VARIANCE = 0.3  # This part of a homopolymer's noise is the same in all reads of one strand.
_SPREAD_OF_WIDTHS = 0.3  # Each flow has a log-normal factor on its noise, which the instrument knows.
_SHIFTS = 1_000_003  # Places so far apart share a shift, which no test can notice.
_COMPLEMENT_BYTES = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)

# The standard deviation of a signal grows with its length, and along the read.
_WIDTH_OF_NOTHING = 0.085
_WIDTH_PER_BASE = 0.024
_WIDTH_GROWTH = 0.4
_LOG_WIDTHS = np.log(_WIDTH_OF_NOTHING + _WIDTH_PER_BASE * np.arange(256))
# Each further base is four times as rare, up to the lengths that the genome has planted in it.
_LOG_PRIORS = -math.log(4) * np.minimum(np.arange(256), LONG_LENGTHS[0])
_LENGTHS_COMPARED = 5  # This many lengths around the signal are compared.
_NEGLIGIBLE_LOG_ODDS = -12.0  # These log odds are beyond any quality.
_LONGEST_STEP = 3  # In a cycle of four, the next base comes within this many flows.

_GROUP_ID = "run"
_READ_GROUP_LINE = {
    "ID": _GROUP_ID,
    "SM": "simulated",
    "PL": "ULTIMA",
    "FO": FLOW_ORDER,
    "mc": _LONGEST_CALL,
    "tp": "reference",
}


def _draw_template(size: int, seed: int, shares: Sequence[float]) -> tuple[str, list[PlantedVariant]]:
    """A reference, and variants that each take one of ``shares``."""
    rng = np.random.default_rng([seed, 0])
    letters = bytearray(random_genome(size, seed).encode())
    slots = range(0, size - _SLOT + 1, _SLOT)
    long_starts = [slot + _SLOT * 3 // 4 for slot in slots[::_LONG_EVERY]]
    for start in long_starts:
        length = int(rng.integers(*LONG_LENGTHS))
        letters[start : start + length] = rng.choice(["A", "T"]).encode() * length
    reference = {_GENOME_CONTIG: letters.decode()}

    sites = [(Region(_GENOME_CONTIG, slot + _SLOT // 10, slot + _SLOT // 2), _KIND_SHARES) for slot in slots]
    for start in long_starts:
        if rng.random() < _LONG_VARIANT_SHARE:
            sites.append((Region(_GENOME_CONTIG, start, start + 1), (0, 0.5, 0.5)))
    variants = []
    for region, kind_shares in sorted(sites) if len(shares) else []:
        kind = VARIANT_KINDS[rng.choice(len(VARIANT_KINDS), p=kind_shares)]
        variants.append(random_variant(reference, region, kind, float(rng.choice(shares)), rng))
    return reference[_GENOME_CONTIG], variants


class _Fragments(NamedTuple):
    """The true bases of some reads, end to end and along the reference, in the order of their starts."""

    offsets: np.ndarray
    bases: np.ndarray  # ASCII
    positions: np.ndarray  # The reference position of each base, or `INSERTED`.
    is_reverse: np.ndarray


def _draw_fragments(
    versions: Sequence[Haplotype], window: Region, depth: float, rng: np.random.Generator
) -> _Fragments:
    """The fragments that start in ``window``. The haplotypes reach far enough beyond it."""
    count = rng.poisson(depth * (window.stop - window.start) / _READ_LENGTH)
    first_positions = np.sort(rng.integers(window.start, window.stop, count))
    sizes = rng.normal(_READ_LENGTH, _READ_LENGTH_SD, count).clip(_SHORTEST_READ, LONGEST_READ).astype(int)
    origins = rng.choice(len(versions), count, p=[version.share for version in versions])

    starts, stops = np.zeros((2, count), np.int64)
    before = 0
    for number, version in enumerate(versions):
        own = origins == number
        own_starts, own_stops = _spans(version, first_positions[own], sizes[own])
        starts[own] = before + own_starts
        stops[own] = before + own_stops
        before += len(version.bases)
    bases = np.frombuffer("".join(version.bases for version in versions).encode(), np.uint8)
    positions = np.concatenate([version.positions for version in versions])

    # A fragment cannot start at a base that its molecule lacks.
    is_kept = stops - starts >= _SHORTEST_READ
    is_kept &= positions.take(starts, mode="clip") == first_positions
    sizes = (stops - starts)[is_kept]
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    chosen = np.arange(offsets[-1]) + np.repeat(starts[is_kept] - offsets[:-1], sizes)
    return _Fragments(offsets, bases[chosen], positions[chosen], rng.random(len(sizes)) < 0.5)


def _spans(
    version: Haplotype, first_positions: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where fragments start and stop in a haplotype. They are cut short where the flows would run out."""
    starts = np.searchsorted(np.maximum.accumulate(version.positions), first_positions)
    phases = np.array([CYCLE.index(base) for base in NUCLEOTIDES])[encode(version.bases)]
    # The cycle is its own reverse complement, so both strands need the same number of flows.
    flows = np.cumsum(np.diff(phases, prepend=0) % len(CYCLE))
    last_flows = flows.take(starts, mode="clip") + _ULTIMA_FLOWS - len(CYCLE)
    return starts, np.minimum(starts + sizes, np.searchsorted(flows, last_flows, "right"))


@dataclass(frozen=True, eq=False)
class Genome:
    """A diploid genome and a run of it on an Ultima Genomics instrument.

    The reads are not held. They are made again, and are the same, whenever they are asked for.

    Attributes
    ----------
    reference : dict of str to str
        The bases of the one contig, ``genome``.
    variants : list of PlantedVariant
        The true variants, by position.

    Examples
    --------
    >>> genome = simulate_genome(5000, depth=5)
    >>> len(genome.reference["genome"]), genome.variants[0].contig
    (5000, 'genome')
    """

    reference: dict[str, str] = field(repr=False)
    variants: list[PlantedVariant] = field(repr=False)
    _depth: float
    _seed: int
    _instrument: _Instrument = field(repr=False)

    def true_reads(self) -> Iterator[tuple[str, str]]:
        """Give each read's true bases.

        Returns
        -------
        iterator of (str, str)
            The name, and the bases as they were sequenced, in the order of the BAM file.

        Examples
        --------
        >>> name, bases = next(simulate_genome(5000, depth=5).true_reads())
        >>> name
        'read1'
        """
        for window in self._windows():
            yield from zip(window.names, window.true_sequences(), strict=True)

    def write(self, path: str | os.PathLike[str], truth: str | os.PathLike[str] | None = None) -> int:
        """Write the reads as a sorted BAM file, with its index, the reference and the true variants.

        Parameters
        ----------
        path : path
            The file ``NAME.bam``. Beside it go ``NAME.reference.fasta`` and ``NAME.truth.vcf``.
        truth : path, optional
            A FASTA file for each read's true bases.

        Returns
        -------
        int
            The number of reads.

        Examples
        --------
        >>> simulate_genome(5000, depth=5).write("run.bam") > 50
        True
        """
        name = os.fspath(path)
        if not name.lower().endswith(".bam"):
            raise UsageError(f"{name}: a genome's reads are aligned and indexed, so they go to a .bam file")
        with Outputs() as outputs:
            stream = outputs.add(name)
            index_stream = outputs.add(f"{name}.bai")
            outputs.add(beside(name, ".reference.fasta")).write(fasta_text(self.reference).encode())
            outputs.add(beside(name, ".truth.vcf")).write(vcf_text(self.reference, self.variants).encode())
            windows = self._windows()
            if truth is not None:
                windows = _writing_truth(windows, outputs, os.fspath(truth))
            return _write_bam(windows, self.reference[_GENOME_CONTIG], stream, index_stream)

    def _windows(self) -> Iterator[_Window]:
        size = len(self.reference[_GENOME_CONTIG])
        step = max(int(_BASES_IN_WINDOW / self._depth), 1)
        count = 0
        for start in range(0, size, step):
            rng = np.random.default_rng([self._seed, 2, start])
            window = Region(_GENOME_CONTIG, start, min(start + step, size))
            around = Region(
                _GENOME_CONTIG, max(start - _HAPLOTYPE_MARGIN, 0), min(window.stop + _HAPLOTYPE_MARGIN, size)
            )
            versions = haplotypes(self.reference, around, self._variants_in(around))
            fragments = _draw_fragments(versions, window, self._depth, rng)
            numbers = range(count + 1, count + len(fragments.is_reverse) + 1)
            count += len(numbers)
            if numbers:
                names = [f"read{number}" for number in numbers]
                yield _Window(names, fragments, self._instrument.read(fragments, rng))

    def _variants_in(self, region: Region) -> list[PlantedVariant]:
        first = bisect_left(self.variants, region.start, key=attrgetter("position"))
        end = bisect_left(self.variants, region.stop, key=attrgetter("position"))
        return self.variants[first:end]


def _writing_truth(windows: Iterator[_Window], outputs: Outputs, path: str) -> Iterator[_Window]:
    stream = outputs.add(path)
    for window in windows:
        reads = zip(window.names, window.true_sequences(), strict=True)
        text = "".join(f">{name}\n{bases}\n" for name, bases in reads).encode()
        stream.write(gzip.compress(text, 1, mtime=0) if path.lower().endswith(".gz") else text)
        yield window


def simulate_genome(
    size: int,
    *,
    depth: float = 30,
    variants: Sequence[PlantedVariant] | None = None,
    variant_shares: Sequence[float] = (0.5, 0.5, 1),
    noise: float = 1,
    bias: float = 0,
    overconfidence: float = 1,
    binned: bool = False,
    seed: int = 0,
) -> Genome:
    """Simulate a diploid genome, and its reads on an Ultima Genomics instrument.

    Parameters
    ----------
    size : int
        The bases of the reference, at least 1,000.
    depth : float, default 30
        The mean number of reads at a position.
    variants : list of PlantedVariant, optional
        The variants, on the contig ``genome``. By default there is about one in 1,000 bases. The reference
        depends only on ``size`` and ``seed``.
    variant_shares : list of float, default (0.5, 0.5, 1)
        Each variant that is drawn takes one of these shares of the molecules: 0.5 is a heterozygote.
    noise : float, default 1
        It multiplies all noise.
    bias : float, default 0
        The instrument adds this to the log odds of each length against the one before it.
    overconfidence : float, default 1
        The instrument multiplies all its log odds by this. With the defaults its probabilities are right.
    binned : bool, default False
        Whether qualities and ``t0`` are rounded to 11 values.
    seed : int, default 0
        The same options give the same reads.

    Returns
    -------
    Genome
        Its `Genome.write` makes the files.

    Examples
    --------
    >>> genome = simulate_genome(5000, depth=10, variant_shares=[0.5], seed=1)
    >>> {variant.share for variant in genome.variants}
    {0.5}
    """
    size = whole_number(size, "the genome size", _SMALLEST_GENOME, _LARGEST_GENOME)
    seed = whole_number(seed, "the seed", 0, 2**63 - 1)
    check_range("the depth", depth, 0.001, _MOST_DEPTH)
    check_range("the noise", noise, 0.01, 10)
    check_range("the bias", bias, -10, 10)
    check_range("the overconfidence", overconfidence, 0.1, 10)
    bases, planted = _draw_template(size, seed, variant_shares if variants is None else ())
    if variants is not None:
        planted = list(variants)
    if not all(lies_in(variant, Region(_GENOME_CONTIG, 0, size)) for variant in planted):
        raise UsageError(f"every variant must lie on the contig {_GENOME_CONTIG!r}, which has {size:,} bases")
    planted.sort(key=attrgetter("position"))
    instrument = _Instrument(_Caller(float(noise), float(bias), float(overconfidence)), binned, seed)
    return Genome({_GENOME_CONTIG: bases}, planted, depth, seed, instrument)


class _Caller(NamedTuple):
    """How noisy the instrument is, and how its probabilities are off."""

    noise: float
    bias: float  # It is added to the log odds of each length against the one before.
    overconfidence: float  # It multiplies all log odds.


class _Sequenced(NamedTuple):
    """Some fragments as they were read, in the order of sequencing."""

    true_bases: np.ndarray  # These have the fragments' offsets.
    true_lengths: np.ndarray
    lengths: np.ndarray
    calls: Calls
    values: BaseValues


class _Instrument:
    def __init__(self, caller: _Caller, binned: bool, seed: int) -> None:
        self._caller = caller
        self._binned = binned
        self._shifts = np.random.default_rng([seed, 1]).standard_normal(_SHIFTS, np.float32)

    def read(self, fragments: _Fragments, rng: np.random.Generator) -> _Sequenced:
        count = len(fragments.is_reverse)
        rows = np.repeat(np.arange(count), np.diff(fragments.offsets))
        is_reverse = fragments.is_reverse[rows]
        order = np.arange(len(rows))
        order = np.where(is_reverse, fragments.offsets[rows] + fragments.offsets[rows + 1] - 1 - order, order)
        bases = np.where(is_reverse, _COMPLEMENT_BYTES[fragments.bases], fragments.bases)[order]
        spans = Spans(fragments.offsets[:-1], fragments.offsets[1:])
        flows, _ = codec.flows_of_bases(bases, spans, FLOW_ORDER)
        cells = rows * _ULTIMA_FLOWS + flows
        true_lengths = (
            np.bincount(cells, minlength=count * _ULTIMA_FLOWS).astype(np.uint8).reshape(count, _ULTIMA_FLOWS)
        )

        errors = self._draw_errors(true_lengths, cells, 2 * fragments.positions[order] + is_reverse, rng)
        widths = np.exp(_SPREAD_OF_WIDTHS * rng.standard_normal(errors.shape, np.float32))
        lengths = true_lengths.copy()
        alternatives = Alternatives.none(count, _ULTIMA_FLOWS)
        _call_reads(true_lengths, errors, widths, self._caller, lengths, alternatives)
        return _Sequenced(bases, true_lengths, lengths, *self._store(lengths, alternatives))

    def _draw_errors(
        self, true_lengths: np.ndarray, cells: np.ndarray, places: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Each flow's noise, with a variance of 1. ``cells`` and ``places`` say where each base lies."""
        errors = rng.standard_normal(true_lengths.shape, np.float32)
        private = errors.take(cells) * np.float32((1 - _SHARED_VARIANCE) ** 0.5)
        shared = self._shifts[places % _SHIFTS] * np.float32(_SHARED_VARIANCE**0.5)
        errors.put(cells, private + shared)
        return errors

    def _store(self, lengths: np.ndarray, alternatives: Alternatives) -> tuple[Calls, BaseValues]:
        zeros = np.zeros(len(lengths), np.int32)
        calls = Calls.from_lengths(lengths, FLOW_ORDER, Inserts(zeros, zeros + _ULTIMA_FLOWS, zeros, zeros))
        spans = Spans(calls.offsets[:-1], calls.offsets[1:])
        values = codec.encode(alternatives, calls.flows, spans, _STORED_QUALITY_CAP)
        if self._binned:
            values = BaseValues(_NEAREST_BIN[values.qualities], values.tp, _NEAREST_BIN[values.t0])
        return calls, values


@borrowing_helper
def _score(signal: float, scale: float, caller: _Caller, lengths: range, scores: np.ndarray) -> int:
    """Fill in the instrument's log posterior of each length, and return the likeliest length."""
    best = 0
    for index, length in enumerate(lengths):
        distance = (signal - length) / (scale * (_WIDTH_OF_NOTHING + _WIDTH_PER_BASE * length))
        log_posterior = -0.5 * distance * distance - _LOG_WIDTHS[length] + _LOG_PRIORS[length]
        scores[index] = caller.overconfidence * log_posterior + caller.bias * length
        if scores[index] > scores[best]:
            best = index
    return lengths.start + best


@borrowing_helper
def _state(scores: np.ndarray, lengths: range, call: int, read: int, flow: int, stated: Alternatives) -> None:
    top = scores[call - lengths.start]
    total = 0.0
    for index in range(len(lengths)):
        log_odds = scores[index] - top
        scores[index] = math.exp(log_odds) if log_odds > _NEGLIGIBLE_LOG_ODDS else 0.0
        total += scores[index]
    slot = 0
    for index, length in enumerate(lengths):
        if length != call and scores[index] > 0 and (call > 0 or length == 1):
            stated.steps[read, flow, slot] = length - call
            stated.costs[read, flow, slot] = cost_of(scores[index] / total)
            slot += 1


@kernel
def _call_reads(
    true_lengths: np.ndarray,
    errors: np.ndarray,
    widths: np.ndarray,
    caller: _Caller,
    calls: np.ndarray,
    stated: Alternatives,
) -> None:
    """Call the flows between each read's first and last homopolymer. ``calls`` starts as the truth.

    ``errors`` are in standard deviations, and ``widths`` are factors on those. All arrays are reads × flows.
    """
    scores = np.zeros(_LENGTHS_COMPARED)
    flows = calls.shape[1]
    for read in range(len(calls)):
        positive_flows = np.nonzero(true_lengths[read])[0]
        last_called = positive_flows[0]
        following = 1
        for flow in range(positive_flows[0] + 1, positive_flows[-1]):
            true_length = int(true_lengths[read, flow])
            following += true_length > 0
            scale = caller.noise * widths[read, flow] * (1 + _WIDTH_GROWTH * flow / flows)
            width = scale * (_WIDTH_OF_NOTHING + _WIDTH_PER_BASE * true_length)
            signal = true_length + width * errors[read, flow]
            # The instrument never calls a pattern of flows that no bases could give.
            shortest = int(positive_flows[following] - last_called > _LONGEST_STEP)
            nearest = min(max(int(signal + 0.5), 0), _LONGEST_CALL)
            lengths = range(
                max(nearest - _LENGTHS_COMPARED // 2, shortest),
                min(nearest + _LENGTHS_COMPARED // 2, _LONGEST_CALL) + 1,
            )
            call = _score(signal, scale, caller, lengths, scores)
            _state(scores, lengths, call, read, flow, stated)
            calls[read, flow] = call
            if call > 0:
                last_called = flow


@borrowing_helper
def _append(cigar: np.ndarray, parts: int, operation: int, length: int) -> int:
    if length == 0:
        return parts
    if parts > 0 and cigar[parts - 1, 0] == operation:
        cigar[parts - 1, 1] += length
        return parts
    cigar[parts, 0] = operation
    cigar[parts, 1] = length
    return parts + 1


@kernel
def _true_cigar(true_lengths: np.ndarray, calls: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The operations and their lengths for one read, all of whose arrays run along the reference.

    A homopolymer gains or loses bases at its left end, where aligners put gaps.
    """
    cigar = np.zeros((2 * len(positions) + len(calls), 2), np.int64)
    signed_calls = calls.astype(np.int64)
    parts = 0
    base = 0
    inserted = 0
    expected = positions[0]
    for flow in range(len(calls)):
        excess = signed_calls[flow] - true_lengths[flow]
        inserted += max(excess, 0)
        for kept in range(base + max(-excess, 0), base + true_lengths[flow]):
            if positions[kept] == INSERTED:
                inserted += 1
                continue
            deleted = positions[kept] - expected
            # An insertion beside a deletion is one base in place of another.
            paired = min(inserted, deleted)
            parts = _append(cigar, parts, INSERTION, inserted - paired)
            parts = _append(cigar, parts, DELETION, deleted - paired)
            parts = _append(cigar, parts, MATCH, paired + 1)
            inserted = 0
            expected = positions[kept] + 1
        base += true_lengths[flow]
    return cigar[: _append(cigar, parts, SOFT_CLIP, inserted)]


class _Window(NamedTuple):
    """The reads that start in one stretch of the genome."""

    names: list[str]
    fragments: _Fragments
    sequenced: _Sequenced

    def true_sequences(self) -> list[str]:
        text = self.sequenced.true_bases.tobytes().decode()
        offsets = self.fragments.offsets.tolist()
        return [text[span] for span in map(slice, offsets, offsets[1:])]


def _write_bam(windows: Iterable[_Window], reference: str, stream: BinaryIO, index_stream: BinaryIO) -> int:
    """Write the reads to ``stream`` and their index to ``index_stream``, and return their number."""
    header = {
        "HD": {"VN": "1.6", "SO": "coordinate"},
        "SQ": [{"SN": _GENOME_CONTIG, "LN": len(reference)}],
        "RG": [_READ_GROUP_LINE],
    }
    letters = np.frombuffer(reference.encode(), np.uint8)
    count = 0
    # pysam needs files with names, which the streams may not have yet.
    with scratch_folder() as folder:
        path = folder / "run.bam"
        with pysam.AlignmentFile(str(path), "wb", header=header, format_options=["level=1"]) as file:
            for window in windows:
                count += len(window.names)
                for record in _records(window, letters):
                    file.write(record)
        copy_with_index(path, stream, index_stream)
    return count


def _records(window: _Window, reference: np.ndarray) -> Iterator[pysam.AlignedSegment]:
    calls = window.sequenced.calls
    values = window.sequenced.values
    text = calls.bases.tobytes().decode()
    qualities = values.qualities.tobytes()
    tp = values.tp.tobytes()
    t0 = (values.t0 + np.uint8(PHRED_OFFSET)).tobytes().decode()
    offsets = calls.offsets.tolist()
    for row, is_reverse in enumerate(window.fragments.is_reverse.tolist()):
        span = slice(offsets[row], offsets[row + 1])
        direction = -1 if is_reverse else 1
        bases = reverse_complement(text[span]) if is_reverse else text[span]
        record = pysam.AlignedSegment()
        record.query_name = window.names[row]
        record.flag = pysam.FREVERSE if is_reverse else 0
        record.query_sequence = bases
        record.query_qualities = array("B", qualities[span][::direction])
        _align(record, bases, window, row, reference)
        record.set_tag("tp", array("b", tp[span][::direction]))
        record.set_tag("t0", t0[span][::direction], "Z")
        record.set_tag("RG", _GROUP_ID, "Z")
        yield record


def _align(
    record: pysam.AlignedSegment, bases: str, window: _Window, row: int, reference: np.ndarray
) -> None:
    fragments = window.fragments
    positions = fragments.positions[fragments.offsets[row] : fragments.offsets[row + 1]]
    direction = -1 if record.is_reverse else 1
    true_lengths = window.sequenced.true_lengths[row, ::direction]
    cigar = _true_cigar(true_lengths, window.sequenced.lengths[row, ::direction], positions)
    start = int(positions[0])
    distance, md = describe_alignment(np.frombuffer(bases.encode(), np.uint8), cigar, reference[start:])
    record.reference_id = 0
    record.reference_start = start
    record.mapping_quality = MAPPING_QUALITY
    record.cigartuples = cigar.tolist()
    record.set_tag("NM", distance)
    record.set_tag("MD", md.tobytes().decode(), "Z")
