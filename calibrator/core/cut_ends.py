"""Keeping the bases that were cut from a read out of it, when its flows are called anew.

A cut can fall inside a homopolymer, and a signal with phasing does not say for sure how much of that was cut.
So at such an end the read keeps at most as many bases as it had. The column ``"cut_ends"`` has the read's
first flow and its number of bases on it, and then the same for its last flow. An uncut end has flow -1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibrator.core.flow_order import end_of_key
from calibrator.core.reads import Reads

UNCUT = (-1, 0)
_CONTEXT_FLOWS = 32  # These nearly always hold the nine homopolymers that name a place.


def with_context(reads: Reads) -> Reads:
    """The reads as they should be decoded: each that came from a record goes on a little past its end.

    The flows that follow say much about a read's last ones, which then hardly depend on where it was cut.
    """
    if reads.columns.cut_ends is None:
        return reads
    whole = with_all_signals(reads)
    return _extended(reads, np.minimum(reads.inserts.end + _CONTEXT_FLOWS, whole.inserts.end))


def with_cut_starts(reads: Reads) -> Reads:
    """The reads with some of the flows that were cut from their starts, by which their places are found.

    This is for calling only. What was cut may be a primer, which says nothing about the sample.
    """
    key_flow, _ = end_of_key(reads.key, reads.flow_order)
    first, end, lead, _ = reads.inserts
    is_extended = has_cut_start(reads) & (first > key_flow + 1) & (end > first)
    if not is_extended.any():
        return reads
    earlier = np.maximum(first - _CONTEXT_FLOWS, key_flow + 1)
    inserts = reads.inserts._replace(
        first=np.where(is_extended, earlier, first).astype(np.int32),
        lead=np.where(is_extended, 0, lead).astype(np.int32),
    )
    return replace(reads, inserts=inserts)


def with_all_signals(reads: Reads) -> Reads:
    """The reads as their signals should be weighed: each that came from a record goes on to its last base.

    A read's own gain and noise are then judged from the same flows, wherever it was cut.
    """
    if reads.columns.cut_ends is None:
        return reads
    has_base = reads.signals >= 0.5
    last_bases = reads.flows - has_base[:, ::-1].argmax(axis=1)
    further = np.minimum(last_bases * has_base.any(axis=1), reads.measured_flows())
    return _extended(reads, further)


def _extended(reads: Reads, further: np.ndarray) -> Reads:
    end = reads.inserts.end
    end = np.where(end > reads.inserts.first, np.maximum(end, further), end)
    return replace(reads, inserts=reads.inserts._replace(end=end.astype(np.int32)))


def has_cut_start(reads: Reads) -> np.ndarray:
    """Whether bases that only the signals tell of come before each insert."""
    cuts = reads.columns.cut_ends
    return np.zeros(len(reads), bool) if cuts is None else cuts[:, 0] >= 0


def has_cut_end(reads: Reads) -> np.ndarray:
    """Whether each template goes on after its insert, as far as the record tells."""
    cuts = reads.columns.cut_ends
    return np.zeros(len(reads), bool) if cuts is None else cuts[:, 2] >= 0
