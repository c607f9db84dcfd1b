"""Every change to a read's calls, with its reason."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from calibrator import io
from calibrator.core.evidence import Evidence
from calibrator.engine.called import Called
from calibrator.engine.calling import call_batch
from calibrator.io.compression import GzipStream
from calibrator.io.tables import as_text, tab_separated

CHANGES_FILE = "changes.tsv.gz"
THRESHOLD = "threshold"
FLOW_PATTERN = "flow pattern"
OTHER_READS = "other reads"

CHANGE = np.dtype(
    [
        ("read", object),
        ("sample", object),
        ("flow", np.int32),
        ("position", np.int32),
        ("base", object),
        ("signal", np.float32),
        ("old_length", np.uint8),
        ("new_length", np.uint8),
        ("probability", np.float32),
        ("reason", object),
    ]
)


def changes_of(called: Called) -> np.ndarray:
    """A row of ``CHANGE`` for each flow of an insert with a new length. Flows and positions count from 1."""
    written = called.inserts_as_reads()
    old = called.given_lengths()
    new = written.stored_lengths()
    is_changed = (old != new) & written.inserts.mask(written.flows)
    if "left_out" in written.columns:
        is_changed[written.columns["left_out"] != ""] = False
    rows, flows = where = np.nonzero(is_changed)

    calls = written.stored_calls()
    clipped = calls.insert_bounds()[0] - calls.offsets[:-1]
    bases_before = new.cumsum(axis=1, dtype=np.int32)[where] - new[where]
    posterior = Evidence(*(values[where] for values in called.posterior))
    signals = called.reads.signals

    changes = np.empty(len(rows), CHANGE)
    changes["read"] = np.array(written.names, object)[rows]
    changes["sample"] = called.batch.samples[rows]
    changes["flow"] = flows + 1
    changes["position"] = np.maximum(bases_before - clipped[rows], 0) + 1
    changes["base"] = np.array(list(written.flow_order), object)[flows]
    changes["signal"] = signals[where] if signals.size else np.nan
    changes["old_length"] = old[where]
    changes["new_length"] = new[where]
    changes["probability"] = posterior.probabilities()[:, 1]
    changes["reason"] = _reasons(called, where, new[where])
    return changes


def _reasons(called: Called, where: tuple[np.ndarray, ...], new: np.ndarray) -> np.ndarray:
    """Each change is put down to the least knowledge that would have made it."""
    reasons = np.full(len(new), THRESHOLD, object)
    method = called.calibration.requested_method
    if method.calls_by_table:
        return reasons
    by_signal = Evidence(*(values[where] for values in called.evidence))
    is_by_signal = (by_signal.lengths == new) | (by_signal.plain_calls() == new)
    # A front end that calls the reads, as for phasing, does so from the pattern of all their flows.
    is_by_front_end = called.stored[where] == new
    reasons[is_by_front_end | ~is_by_signal] = FLOW_PATTERN
    if method.uses_other_reads:
        alone = call_batch(called.batch, called.calibration).posterior.lengths
        reasons[alone[where] != new] = OTHER_READS
    return reasons


class ChangesInMemory:
    """The sink that keeps the changes as one table."""

    def __init__(self) -> None:
        self._parts = [np.empty(0, CHANGE)]

    def prepare(self, called: Called) -> np.ndarray:
        return changes_of(called)

    def add(self, prepared: np.ndarray) -> None:
        self._parts.append(prepared)

    def table(self) -> np.ndarray:
        return np.concatenate(self._parts)


class ChangesFile:
    """The sink that writes changes.tsv.gz."""

    def __init__(self, outputs: io.Outputs, folder: Path) -> None:
        self._stream = GzipStream(outputs.add(folder / CHANGES_FILE))
        self._stream.write(tab_separated([CHANGE.names or ()]))

    def prepare(self, called: Called) -> bytes:
        return tab_separated(map(_cells, changes_of(called).tolist()))

    def add(self, prepared: bytes) -> None:
        self._stream.write(prepared)

    def close(self) -> None:
        self._stream.finish()
        self._stream.release()


def _cells(change: tuple) -> tuple:
    read, sample, flow, position, base, signal, old, new, probability, reason = change
    signal_text = "" if np.isnan(signal) else f"{signal:.2f}"
    return (
        as_text(read),
        as_text(sample),
        flow,
        position,
        base,
        signal_text,
        old,
        new,
        f"{probability:.4f}",
        reason,
    )
