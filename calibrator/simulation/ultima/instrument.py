"""The calls that an Ultima instrument makes of some fragments, with their probabilities."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.flow_order import spell_out
from calibrator.core.reads import Calls, Inserts
from calibrator.io.bam import ultima_codec as codec
from calibrator.io.bam.ultima_codec import BaseValues, Spans
from calibrator.simulation.ultima.template import CYCLE, FLOWS, Fragments

FLOW_ORDER = spell_out(CYCLE, FLOWS)
LONGEST = 20  # The instrument calls no longer homopolymer.
_HIGHEST_QUALITY = 40
# These are the values of a real run with binned qualities.
_QUALITY_BINS = np.array([0, 1, 3, 6, 9, 12, 15, 17, 19, 25, 35], np.uint8)
_NEAREST_BIN = _QUALITY_BINS[np.abs(np.arange(256)[:, None] - _QUALITY_BINS).argmin(axis=1)]

_SHARED_VARIANCE = 0.3  # This part of a homopolymer's noise is the same in all reads of one strand.
_SPREAD_OF_WIDTHS = 0.3  # Each flow has a log-normal factor on its noise, which the instrument knows.
_SHIFTS = 1_000_003  # Places so far apart share a shift, which no test can notice.
_COMPLEMENT = np.frombuffer(bytes.maketrans(b"ACGT", b"TGCA"), np.uint8)


class Caller(NamedTuple):
    """How noisy the instrument is, and how its probabilities are off."""

    noise: float
    bias: float  # It is added to the log odds of each length against the one before.
    overconfidence: float  # It multiplies all log odds.


class Sequenced(NamedTuple):
    """Some fragments as they were read, in the order of sequencing."""

    true_bases: np.ndarray  # These have the fragments' offsets.
    true_lengths: np.ndarray
    lengths: np.ndarray
    calls: Calls
    values: BaseValues


class Instrument:
    def __init__(self, caller: Caller, binned: bool, seed: int) -> None:
        self._caller = caller
        self._binned = binned
        self._shifts = np.random.default_rng([seed, 1]).standard_normal(_SHIFTS, np.float32)

    def read(self, fragments: Fragments, rng: np.random.Generator) -> Sequenced:
        from calibrator.simulation.ultima.kernels import Flowgrams, call_reads

        count = len(fragments.is_reverse)
        rows = np.repeat(np.arange(count), np.diff(fragments.offsets))
        is_reverse = fragments.is_reverse[rows]
        order = np.arange(len(rows))
        order = np.where(is_reverse, fragments.offsets[rows] + fragments.offsets[rows + 1] - 1 - order, order)
        bases = np.where(is_reverse, _COMPLEMENT[fragments.bases], fragments.bases)[order]
        spans = Spans(fragments.offsets[:-1], fragments.offsets[1:])
        flows, _ = codec.flows_of_bases(bases, spans, FLOW_ORDER)
        cells = rows * FLOWS + flows
        true_lengths = np.bincount(cells, minlength=count * FLOWS).astype(np.uint8).reshape(count, FLOWS)

        errors = self._draw_errors(true_lengths, cells, 2 * fragments.positions[order] + is_reverse, rng)
        widths = np.exp(_SPREAD_OF_WIDTHS * rng.standard_normal(errors.shape, np.float32))
        lengths = true_lengths.copy()
        alternatives = Alternatives.none(count, FLOWS)
        call_reads(Flowgrams(true_lengths, errors, widths), self._caller, LONGEST, lengths, alternatives)
        return Sequenced(bases, true_lengths, lengths, *self._store(lengths, alternatives))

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
        calls = Calls.from_lengths(lengths, FLOW_ORDER, Inserts(zeros, zeros + FLOWS, zeros, zeros))
        spans = Spans(calls.offsets[:-1], calls.offsets[1:])
        values = codec.encode(alternatives, calls.flows, spans, _HIGHEST_QUALITY)
        if self._binned:
            values = BaseValues(_NEAREST_BIN[values.qualities], values.tp, _NEAREST_BIN[values.t0])
        return calls, values
