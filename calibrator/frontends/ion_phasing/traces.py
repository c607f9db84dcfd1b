"""From reads to what the search needs: signals on the key's scale, and the calls that are certain."""

from __future__ import annotations

import numpy as np

from calibrator.core.columns import measured_flows
from calibrator.core.flow_order import flows_of
from calibrator.core.reads import Reads, round_half_up
from calibrator.frontends.ion_phasing.decoding import Traces, ends_of

_EARLY_FLOWS = 64
_SCALE_TOLERANCE = 0.25


def called_traces(reads: Reads, follow: bool) -> Traces:
    """For reads that the instrument has called. Its key and barcode stand; with ``follow`` the search starts
    from the rest of its calls too."""
    lengths, inserts, measured = reads.stored_lengths(), reads.inserts, measured_flows(reads)
    level = _key_level(reads)
    # The instrument has normally set the scale already, and from more flows than the key's.
    level[(np.abs(level - 1) < _SCALE_TOLERANCE) | (level < 0.01)] = 1
    signals = reads.signals / level[:, None]
    # A BAM has no calls beyond the insert, yet strands that run ahead bring those bases into its signals.
    np.copyto(lengths, round_half_up(signals), where=np.arange(reads.flows) >= ends_of(lengths)[:, None])
    known = np.column_stack([inserts.first, inserts.lead])
    return Traces(signals, measured, lengths, known, inserts.end if follow else None)


def well_traces(reads: Reads) -> tuple[Traces, np.ndarray, np.ndarray]:
    """For raw signals; also each well's signal for one base, and whether it shows the key."""
    count, level, (key, last) = len(reads), _key_level(reads), _key_lengths(reads)
    signals = reads.signals / np.maximum(level, 1e-3, dtype=np.float32)[:, None]
    keyed = (np.abs(signals[:, :last] - key[:last]) <= 0.5).all(axis=1) & (signals[:, last] > key[last] - 0.5)
    known = np.tile([last, key[last]], (count, 1))
    return Traces(signals, np.full(count, reads.flows), np.tile(key, (count, 1)), known, None), level, keyed


def _key_lengths(reads: Reads) -> tuple[np.ndarray, int]:
    """The key as a length on each flow, and its last flow, which also builds any equal bases that follow."""
    flows = np.array(flows_of(reads.key, reads.flow_order), int)
    return np.bincount(flows, minlength=reads.flows).clip(0, 255).astype(np.uint8), int(flows.max(initial=0))


def _key_level(reads: Reads) -> np.ndarray:
    """Each read's signal for one base."""
    key, last = _key_lengths(reads)
    if key[:last].any():
        return reads.signals[:, np.flatnonzero(key[:last])].sum(axis=1) / np.float32(key[:last].sum())
    # With no key to go by: about half of all flows are empty, and most of the others are 1-mers.
    return np.quantile(reads.signals[:, :_EARLY_FLOWS], 0.75, axis=1).astype(np.float32)
