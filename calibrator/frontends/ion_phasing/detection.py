"""Recognise signals that still hold phasing, in formats that do not say so."""

from __future__ import annotations

import numpy as np

from calibrator.core.reads import Reads

_READS = 300
_ROUNDING_SLACK = 0.51  # SFF keeps hundredths
_LEAST_DISAGREEMENT = 2e-4  # of the flows
_LEAST_CORRELATION = 0.25
_TRIAL_RATE = 0.005


def holds_phasing(sample: Reads) -> bool:
    """Whether the reads need `Phasing`: by their format, or since phasing explains why rounding fails."""
    if sample.phased or sample.calls is None or not len(sample):
        return sample.phased
    reads = sample[:: -(-len(sample) // _READS)]
    calls, flows = reads.stored_calls(), reads.flows
    # Counted with numpy, so that the usual answer waits for no compiler.
    cells = np.repeat(np.arange(len(reads)) * flows, np.diff(calls.offsets)) + calls.flows
    cells = cells[(calls.bases != ord("N")) & (calls.flows < flows)]
    lengths = np.bincount(cells, minlength=len(reads) * flows).reshape(-1, flows)
    inside = reads.inserts.mask(flows, margin=1)
    residuals = (reads.signals - lengths)[inside]
    if np.count_nonzero(np.abs(residuals) > _ROUNDING_SLACK) <= _LEAST_DISAGREEMENT * len(residuals):
        return False

    from calibrator.frontends.ion_phasing.model import phased_signals

    lengths = lengths.clip(0, 255)
    expected = (phased_signals(lengths, reads.flow_order, _TRIAL_RATE, _TRIAL_RATE, 0) - lengths)[inside]
    # A wrong gain also raises or lowers all signals of one length, so only differences among those count.
    kinds = lengths[inside]
    sizes = np.maximum(np.bincount(kinds), 1)
    seen, due = (
        values - (np.bincount(kinds, values) / sizes)[kinds] for values in (residuals.clip(-1, 1), expected)
    )
    return bool(seen @ due > _LEAST_CORRELATION * np.sqrt((seen @ seen) * (due @ due)))
