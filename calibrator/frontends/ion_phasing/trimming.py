"""The insert of a raw well: after the key, and before the 3′ adapter or where the calls turn unreliable."""

from __future__ import annotations

import numpy as np

from calibrator.core.columns import NO_ADAPTER
from calibrator.core.flow_order import encode
from calibrator.core.reads import Inserts
from calibrator.frontends.ion_phasing.decoding import Decoding, ends_of

ADAPTER = "ATCACCGACTGCCCATAGAGAGGCTGAGAC"  # P1, which ties the template to the bead
SHORTEST_INSERT = 20
_WORST_ERROR_RATE = 0.1  # for each base
_FORGIVEN_ERRORS = 1  # a single doubtful flow is no reason to cut a read short


def trim(decoding: Decoding, qualities: np.ndarray, flow_order: str) -> tuple[Inserts, np.ndarray]:
    """The inserts, and the ``adapter`` column. ``qualities`` has a Phred score for each flow."""
    from calibrator.frontends.ion_phasing.trimming_kernels import find_adapters

    lengths = decoding.lengths
    count, flows = lengths.shape
    rows, position = np.arange(count), np.arange(flows)
    first, lead = np.ascontiguousarray(decoding.known.T, np.int32)
    found = np.zeros((count, 2), np.int32)
    values = lengths + (decoding.signals - decoding.predicted) / np.maximum(decoding.in_phase, 0.02)
    find_adapters(values, encode(flow_order), first, ends_of(lengths), encode(ADAPTER), found)
    has_adapter = found[:, 0] >= 0

    bases = lengths.astype(np.int16) * (position >= first[:, None])
    bases[rows, first] -= lead.astype(np.int16)
    bases[has_adapter[:, None] & (position > found[:, :1])] = 0
    bases[has_adapter, found[has_adapter, 0]] -= 1
    np.maximum(bases, 0, out=bases)
    errors = (10 ** (np.arange(256, dtype=np.float32) / -10))[qualities]
    # The end is where the read has gained most over one that errs at the worst rate allowed.
    surplus = np.cumsum(np.float32(_WORST_ERROR_RATE) * bases - errors * (position > first[:, None]), axis=1)
    last = flows - 1 - (bases[:, ::-1] > 0).argmax(axis=1)
    surplus[rows, last] += _FORGIVEN_ERRORS
    end = np.where(bases > 0, surplus, -np.inf).argmax(axis=1) + 1
    size = (bases * (position < end[:, None])).sum(axis=1)

    beyond = bases.sum(axis=1) - size
    adapters = np.column_stack([found, last, bases[rows, last], np.zeros(count), beyond]).astype(np.int32)
    adapters[~has_adapter] = NO_ADAPTER
    bounds = first, np.where(size >= SHORTEST_INSERT, end, first), lead, end - 1 == found[:, 0]
    return Inserts(*(values.astype(np.int32) for values in bounds)), adapters
