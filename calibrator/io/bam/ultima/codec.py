"""Between the probabilities of each flow and Ultima's values for each base.

A base's ``tp`` names another length of its homopolymer, as a step from the call, and its quality is the
probability of that length. The entries mirror about the homopolymer's middle, with the likeliest outermost.
Each side holds half of the probability, and a middle base all of its own. An empty flow has no base, so the
homopolymers beside it carry its probability of a base in ``t0``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from calibrator.core.alternatives import Alternatives
from calibrator.core.evidence import IMPOSSIBLE, ODDS, STEPS_PER_NAT
from calibrator.core.flow_order import NUCLEOTIDES

PHRED_OFFSET = 33  # The tag t0 is text, as the qualities of FASTQ are.
_STEPS_PER_PHRED = STEPS_PER_NAT * np.log(10) / 10


class BaseValues(NamedTuple):
    """The values of all bases of a batch, end to end, in the order in which they were sequenced."""

    qualities: np.ndarray  # uint8, Phred
    tp: np.ndarray  # int8
    t0: np.ndarray  # uint8, Phred


class Spans(NamedTuple):
    """Where each read starts and stops among the bases."""

    starts: np.ndarray
    stops: np.ndarray


class PhredScale(NamedTuple):
    """The quality that stands for each cost."""

    whole: np.ndarray
    half: np.ndarray  # This is for half of the probability, which each side of a homopolymer holds.
    highest: int  # A length that would need a quality above this is not stated.


def flows_of_bases(bases: np.ndarray, spans: Spans, flow_order: str) -> tuple[np.ndarray, np.ndarray]:
    """The first flow that could have built each base, and whether each read fits the flows.

    A read does not fit if it has an N, needs more flows than there are, or has a homopolymer over 255.
    """
    from calibrator.io.bam.ultima.codec_kernels import place_bases

    flows = np.zeros(len(bases), np.int32)
    fits = place_bases(bases, spans, _next_flows(flow_order), flows)
    return flows, fits


def decode(values: BaseValues, flows: np.ndarray, spans: Spans, flow_count: int) -> Alternatives:
    """The probabilities that the values state. ``flows`` has the flow of each base."""
    from calibrator.io.bam.ultima.codec_kernels import decode_reads

    qualities = np.arange(256)
    probabilities = 10 ** (-qualities / 10)
    costs = np.minimum(np.round(qualities * _STEPS_PER_PHRED), IMPOSSIBLE).astype(np.uint8)
    alternatives = Alternatives.none(len(spans.starts), flow_count)
    decode_reads(values, flows, spans, probabilities, costs, alternatives)
    return alternatives


def encode(alternatives: Alternatives, flows: np.ndarray, spans: Spans, highest: int) -> BaseValues:
    """The values that state these probabilities, as far as the format has room, with no quality too high."""
    from calibrator.io.bam.ultima.codec_kernels import encode_reads

    values = BaseValues(
        qualities=np.full(len(flows), highest, np.uint8),
        tp=np.zeros(len(flows), np.int8),
        t0=np.full(len(flows), highest, np.uint8),
    )
    scale = PhredScale(_phred(ODDS), _phred(ODDS / 2), highest)
    encode_reads(alternatives, flows, spans, scale, values)
    return values


def _phred(probabilities: np.ndarray) -> np.ndarray:
    qualities = -10 * np.log10(np.maximum(probabilities, 1e-25))
    return np.round(qualities).astype(np.uint8)


def _next_flows(flow_order: str) -> np.ndarray:
    """Flows × ASCII codes: the first flow of that letter from this one on, or else the number of flows."""
    count = len(flow_order)
    letters = np.frombuffer(flow_order.encode(), np.uint8)
    table = np.full((count, 256), count, np.int16)
    for letter in NUCLEOTIDES.encode():
        own_flows = np.where(letters == letter, np.arange(count), count)
        table[:, letter] = np.minimum.accumulate(own_flows[::-1])[::-1]
    return table
