"""Batches to and from Biopython's `SeqRecord`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from Bio.Seq import Seq
from Bio.SeqRecord import SeqRecord

from calibrator.core.flow_order import encode
from calibrator.core.reads import Calls, Reads
from calibrator.errors import InputError
from calibrator.io.inference import HUNDREDTHS, cycle_of, fit_to_flows, settle_flow_order
from calibrator.io.sff.writer import bases_with_clips_in_lower_case, storable_calls, to_hundredths
from calibrator.io.source import Messenger, OnWarning

_NAME = "records"
_CLIPS = ("clip_qual_left", "clip_qual_right", "clip_adapter_left", "clip_adapter_right")
# Biopython counts left clips from 0, and SFF from 1.
_CLIP_SHIFTS = np.array([1, 0, 1, 0], np.int32)


def reads_from_records(
    records: Iterable[SeqRecord],
    flow_order: str | None = None,
    key: str | None = None,
    on_warning: OnWarning | None = None,
) -> Reads:
    """A batch from untrimmed SFF records, as ``Bio.SeqIO.parse(path, "sff")`` gives them."""
    given_order = cycle_of(flow_order) if flow_order else None
    records = list(records)
    if not records:
        raise InputError(_NAME, "there are no reads")
    first = _annotations(records[0])
    parts = []
    for number, record in enumerate(records, 1):
        _check_flowgram(_annotations(record), first, number)
        parts.append(_calls_of(record, number))
    calls = Calls.concatenate(parts)
    flow_values = [record.annotations["flow_values"] for record in records]
    signals = np.array(flow_values, np.float32) / HUNDREDTHS

    if key is None:
        key = first.get("flow_key", "")
    key = key.upper()
    encode(key)  # This refuses a letter that is no nucleotide.
    stated_order = fit_to_flows(first.get("flow_chars", ""), signals.shape[1])
    order = settle_flow_order(Messenger(_NAME, on_warning), stated_order, calls, key, given_order)
    names = [str(record.id) for record in records]
    return Reads(signals, order, key, names, calls.inserts(order, key), calls)


def _annotations(record: SeqRecord) -> dict[str, Any]:
    return getattr(record, "annotations", {})


def _check_flowgram(annotations: dict[str, Any], first: dict[str, Any], number: int) -> None:
    values = annotations.get("flow_values", ())
    if len(values) == 0 or "flow_index" not in annotations:
        cause = 'a record holds no flowgram: parse the file as "sff", not "sff-trim", and do not slice it'
        raise InputError(_NAME, cause, number)
    has_same_letters = annotations.get("flow_chars") == first.get("flow_chars")
    if not has_same_letters or len(values) != len(first["flow_values"]):
        raise InputError(_NAME, "the records differ in flow order", number)
    if not np.isfinite(values).all():
        raise InputError(_NAME, "a signal is NaN or infinite", number)


def _calls_of(record: SeqRecord, number: int) -> Calls:
    annotations = _annotations(record)
    steps = annotations["flow_index"]
    bases = np.frombuffer(bytes(record.seq).upper(), np.uint8)
    qualities = np.array(record.letter_annotations.get("phred_quality", ()), np.uint8)
    if not len(bases) == len(steps) == len(qualities):
        raise InputError(_NAME, "a record needs a flow index and a quality for each base", number)
    last_flow = len(annotations["flow_values"]) - 1
    flows = np.clip(np.cumsum(steps) - 1, 0, last_flow).astype(np.int32)
    clips = np.array([[annotations.get(label, 0) for label in _CLIPS]], np.int32)
    clips = np.where(clips > 0, clips + _CLIP_SHIFTS, clips)
    return Calls(np.array([0, len(bases)]), bases, flows, qualities, clips)


def records_from_reads(reads: Reads, trim: bool = True) -> list[SeqRecord]:
    """A record for every read, with Phred qualities.

    With ``trim`` it holds the insert, which may be empty. Without, it holds all the bases, the clipped ones
    in lower case, and the annotations that ``Bio.SeqIO.write(records, path, "sff")`` needs.
    """
    return _insert_records(reads) if trim else _whole_records(reads)


def _insert_records(reads: Reads) -> list[SeqRecord]:
    calls = reads.facing_calls()
    starts, stops = calls.insert_bounds()
    records = []
    for name, start, stop in zip(reads.names, starts, stops, strict=True):
        bases = calls.bases[start:stop].tobytes()
        records.append(_record(name, bases, calls.qualities[start:stop]))
    return records


def _whole_records(reads: Reads) -> list[SeqRecord]:
    reads.require_signals("a record that is not trimmed")
    calls = storable_calls(reads.stored_calls())
    hundredths = to_hundredths(reads.signals)
    clips = np.maximum(calls.clips - _CLIP_SHIFTS, 0)
    records = []
    for row, bases in enumerate(bases_with_clips_in_lower_case(calls)):
        span = slice(calls.offsets[row], calls.offsets[row + 1])
        steps = np.diff(calls.flows[span], prepend=-1)
        record = _record(reads.names[row], bases, calls.qualities[span])
        record.annotations.update(
            zip(_CLIPS, clips[row].tolist(), strict=True),
            flow_values=tuple(hundredths[row].tolist()),
            flow_index=tuple(steps.tolist()),
            flow_chars=reads.flow_order,
            flow_key=reads.key,
        )
        records.append(record)
    return records


def _record(name: str, bases: bytes, qualities: np.ndarray) -> SeqRecord:
    return SeqRecord(
        Seq(bases),
        id=name,
        name=name,
        description="",
        annotations={"molecule_type": "DNA"},
        letter_annotations={"phred_quality": qualities.tolist()},
    )
