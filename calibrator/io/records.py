"""Batches to and from Biopython's `SeqRecord`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from calibrator.core.flow_order import encode
from calibrator.core.reads import Calls, Reads
from calibrator.errors import InputError
from calibrator.io.flow_orders import cycle_of, settle_flow_order
from calibrator.io.messenger import Messenger
from calibrator.io.sff.writer import storable_calls, to_hundredths

if TYPE_CHECKING:
    from Bio.SeqRecord import SeqRecord

_CLIPS = ("clip_qual_left", "clip_qual_right", "clip_adapter_left", "clip_adapter_right")
_LEFT = np.array([1, 0, 1, 0], np.int32)  # Biopython counts left clips from 0, and SFF from 1


def reads_from_records(
    records: Iterable[SeqRecord], flow_order: str | None = None, key: str | None = None
) -> Reads:
    """A batch from untrimmed SFF records, as ``Bio.SeqIO.parse(path, "sff")`` gives them."""
    context = Messenger("records")
    given = flow_order and cycle_of(flow_order)
    records = list(records)
    if not records:
        raise context.error("there are no reads")
    first: dict[str, Any] = getattr(records[0], "annotations", {})
    parts = [_calls_of(record, first, number) for number, record in enumerate(records, 1)]
    calls = Calls.concatenate(parts)
    signals = np.array([record.annotations["flow_values"] for record in records], np.float32) / np.float32(
        100
    )
    flows = signals.shape[1]
    encode(key := (first.get("flow_key", "") if key is None else key).upper())
    order = settle_flow_order(
        context, first.get("flow_chars", "")[:flows].ljust(flows, "?"), calls, key, given
    )
    return Reads(
        signals, order, key, [str(record.id) for record in records], calls.inserts(order, key), calls
    )


def _calls_of(record: SeqRecord, first: dict[str, Any], number: int) -> Calls:
    notes: dict[str, Any] = getattr(record, "annotations", {})
    if not len(notes.get("flow_values", ())) or "flow_index" not in notes:
        cause = 'a record holds no flowgram: parse the file as "sff", not "sff-trim", and do not slice it'
        raise InputError("records", cause, number)
    count = len(notes["flow_values"])
    if notes.get("flow_chars") != first.get("flow_chars") or count != len(first["flow_values"]):
        raise InputError("records", "the records differ in flow order", number)
    if not np.isfinite(notes["flow_values"]).all():
        raise InputError("records", "a signal is NaN or infinite", number)
    bases = np.frombuffer(bytes(record.seq).upper(), np.uint8)
    qualities = np.array(record.letter_annotations.get("phred_quality", ()), np.uint8)
    if not len(bases) == len(notes["flow_index"]) == len(qualities):
        raise InputError("records", "a record needs a flow index and a quality for each base", number)
    flows = np.clip(np.cumsum(notes["flow_index"]) - 1, 0, count - 1).astype(np.int32)
    clips = np.array([[notes.get(label, 0) for label in _CLIPS]], np.int32)
    return Calls(np.array([0, len(bases)]), bases, flows, qualities, clips + _LEFT * (clips > 0))


def records_from_reads(reads: Reads, trim: bool = True) -> list[SeqRecord]:
    """A record for every read, with Phred qualities.

    With ``trim`` it holds the insert, which may be empty. Without, it holds all the bases, the clipped ones
    in lower case, and the annotations that ``Bio.SeqIO.write(records, path, "sff")`` needs.
    """
    from Bio.Seq import Seq
    from Bio.SeqRecord import SeqRecord

    calls = reads.stored_calls() if trim else storable_calls(reads.stored_calls())
    hundredths = None if trim else to_hundredths(reads.signals)
    text, records = calls.bases.tobytes(), []
    for row, (name, start, stop) in enumerate(zip(reads.names, *calls.insert_bounds(), strict=True)):
        first, end = (start, stop) if trim else calls.offsets[row : row + 2]
        notes: dict[str, Any] = {"molecule_type": "DNA"}
        if hundredths is not None:
            notes |= dict(zip(_CLIPS, np.maximum(calls.clips[row] - _LEFT, 0).tolist(), strict=True))
            notes["flow_values"] = tuple(hundredths[row].tolist())
            notes["flow_index"] = tuple(np.diff(calls.flows[first:end], prepend=-1).tolist())
            notes["flow_chars"], notes["flow_key"] = reads.flow_order, reads.key
        bases = Seq(text[first:start].lower() + text[start:stop] + text[stop:end].lower())
        qualities = {"phred_quality": calls.qualities[first:end].tolist()}
        records.append(SeqRecord(bases, name, name, "", annotations=notes, letter_annotations=qualities))
    return records
