"""Every change to a read's calls, with its reason."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from calibrator import io
from calibrator.core.reads import Inserts, Reads
from calibrator.engine.call import Called
from calibrator.io.streams import GzipStream
from calibrator.io.text.sheet import as_text, tab_separated
from calibrator.places.mixture import OWN_SHIFT

CHANGES_FILE = "changes.tsv.gz"
THRESHOLD = "threshold"
FLOW_PATTERN = "flow pattern"
OTHER_READS = "other reads"
OTHER_STRAND = "other strand"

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
# Where the input's alignment does not reach a flow, its texts are empty and its position is 0.
ALIGNED_CHANGE = np.dtype(
    [*CHANGE.descr, ("contig", object), ("contig_position", np.int64), ("strand", object)]
)


def changes_of(called: Called, columns: np.dtype) -> np.ndarray:
    """A row for each flow of an insert with a new length. Flows and positions count from 1."""
    written = called.inserts_as_reads()
    lengths = written.stored_lengths()
    given = called.batch.as_given()
    old = _in_inserts(called.given_lengths(), given.stored_calls().inserts(given.flow_order, given.key))
    new = _in_inserts(lengths, called.reads.inserts_for(lengths))
    is_written = written.inserts.mask(written.flows)
    is_written[written.columns.left_out != ""] = False

    where = np.nonzero((old != new) & is_written)
    changes = _located(called, where, lengths, columns)
    changes["base"] = np.array(list(written.flow_order), object)[where[1]]
    changes["old_length"] = old[where]
    changes["new_length"] = new[where]
    changes["probability"] = called.posterior.take(where).probabilities()[:, 1]
    changes["reason"] = _reasons(called, where, lengths[where])

    old_ns = _ns_by_flow(given)
    where_ns = np.nonzero((old_ns > _ns_by_flow(written)) & is_written)
    dropped = _located(called, where_ns, lengths, columns)
    dropped["base"] = "N"
    dropped["old_length"] = old_ns[where_ns]
    dropped["new_length"] = 0
    dropped["probability"] = 1
    dropped["reason"] = FLOW_PATTERN

    rows, flows = np.concatenate([where_ns, where], axis=1)
    return np.concatenate([dropped, changes])[np.lexsort((flows, rows))]


def _in_inserts(lengths: np.ndarray, inserts: Inserts) -> np.ndarray:
    """Without the bases of an insert's first and last flows that belong to the key, or lie beyond a clip."""
    inside = lengths.astype(np.int16)
    rows = np.flatnonzero(inserts.end > inserts.first)
    inside[rows, inserts.first[rows]] -= inserts.lead[rows]
    inside[rows, inserts.end[rows] - 1] -= inserts.tail[rows]
    return np.maximum(inside, 0)


def _ns_by_flow(reads: Reads) -> np.ndarray:
    """Reads × flows. A 454 instrument writes an N where no flow of a cycle gave a base."""
    counts = np.zeros((len(reads), reads.flows), np.uint8)
    if reads.calls is not None:
        found = np.flatnonzero(reads.calls.bases == ord("N"))
        rows = np.searchsorted(reads.calls.offsets, found, side="right") - 1
        starts, stops = reads.calls.insert_bounds()
        is_inside = (starts[rows] <= found) & (found < stops[rows])
        np.add.at(counts, (rows[is_inside], reads.calls.flows[found[is_inside]]), 1)
    return counts


def _located(
    called: Called, where: tuple[np.ndarray, ...], lengths: np.ndarray, columns: np.dtype
) -> np.ndarray:
    """Rows for these flows, with only the columns that say where they are."""
    written = called.inserts_as_reads()
    rows, flows = where
    calls = written.stored_calls()
    clipped = calls.insert_bounds()[0] - calls.offsets[:-1]
    bases_before = lengths.cumsum(axis=1, dtype=np.int32)[where] - lengths[where]
    signals = called.reads.signals

    changes = np.empty(len(rows), columns)
    changes["read"] = np.array(written.names, object)[rows]
    changes["sample"] = called.batch.columns.destination[rows]
    changes["flow"] = flows + 1
    changes["position"] = np.maximum(bases_before - clipped[rows], 0) + 1
    changes["signal"] = signals[where] if signals.size else np.nan
    if columns == ALIGNED_CHANGE:
        changes[["contig", "contig_position", "strand"]] = [
            (locus.contig, locus.start + 1, "-" if locus.is_reverse else "+") if locus else ("", 0, "")
            for locus in io.loci_of(called.batch.as_given(), rows, flows)
        ]
    return changes


def _reasons(called: Called, where: tuple[np.ndarray, ...], new: np.ndarray) -> np.ndarray:
    """Each change is put down to the least knowledge that would have made it."""
    reasons = np.full(len(new), THRESHOLD, object)
    method = called.calibration.requested_method
    if method.calls_by_table:
        return reasons
    by_signal = called.evidence.take(where)
    is_by_signal = (by_signal.lengths == new) | (by_signal.plain_calls() == new)
    # The phasing stage calls the reads from the pattern of all their flows.
    is_by_phasing = called.stored[where] == new
    reasons[is_by_phasing | ~is_by_signal] = FLOW_PATTERN
    by_others = called.alone.lengths[where] != new
    reasons[by_others] = OTHER_READS
    reasons[by_others & (np.abs(called.shifts()[where]) > OWN_SHIFT)] = OTHER_STRAND
    return reasons


class ChangesInMemory:
    """The sink that keeps the changes as one table."""

    def __init__(self, is_aligned: bool) -> None:
        self._columns = ALIGNED_CHANGE if is_aligned else CHANGE
        self._parts = [np.empty(0, self._columns)]

    def prepare(self, called: Called) -> np.ndarray:
        return changes_of(called, self._columns)

    def add(self, prepared: np.ndarray) -> None:
        self._parts.append(prepared)

    def table(self) -> np.ndarray:
        return np.concatenate(self._parts)


class ChangesFile:
    """The sink that writes changes.tsv.gz. A piece that will follow another has no ``header``."""

    def __init__(self, outputs: io.Outputs, folder: Path, *, header: bool = True) -> None:
        self._stream = GzipStream(outputs.add(folder / CHANGES_FILE))
        self._has_header = header
        self._columns = CHANGE

    def start(self, is_aligned: bool) -> None:
        self._columns = ALIGNED_CHANGE if is_aligned else CHANGE
        if self._has_header:
            self._stream.write(tab_separated([self._columns.names or ()]))

    def prepare(self, called: Called) -> bytes:
        return tab_separated(map(_cells, changes_of(called, self._columns).tolist()))

    def add(self, prepared: bytes) -> None:
        self._stream.write(prepared)

    def close(self) -> None:
        self._stream.finish()
        self._stream.release()


def _cells(change: tuple) -> tuple:
    read, sample, flow, position, base, signal, old, new, probability, reason, *locus = change
    if locus:
        contig, start, strand = locus
        locus = [as_text(contig), start or None, strand]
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
        *locus,
    )
