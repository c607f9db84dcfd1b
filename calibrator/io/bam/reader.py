"""Ion Torrent BAM, aligned or not, with flow signals in ZM or FZ tags."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from calibrator.core import columns as bam_tags
from calibrator.core.flow_order import NUCLEOTIDES, flows_of, spell_out
from calibrator.core.limits import MAX_BASES, MAX_FLOWS, batch_size, check_flows
from calibrator.core.reads import UNKNOWN_QUALITY, Calls, Reads
from calibrator.io.bam.records import BamFile, Record
from calibrator.io.flow_orders import USUAL_KEY
from calibrator.io.source import Source

_FIRST_LOOK = 500  # reads from which the kind of file is told
_SHORTEST_BARCODED = 10  # a KS this long holds a barcode after the key
_BASES = bytes(letter if chr(letter) in NUCLEOTIDES else ord("N") for letter in range(256))
_NO_FLOW_TAGS = (
    "its reads have no flow signals (ZM or FZ tags): use the unaligned BAM from Torrent Suite's "
    "basecaller_results folder, or the run's 1.wells; FASTQ and SRA exports drop these tags"
)


def read_batches(source: Source) -> Iterator[Reads]:
    with closing(BamFile(source)) as file:
        records = file.take(_FIRST_LOOK)
        while records and not any(map(_flow_values, records)) and len(records) < 20 * _FIRST_LOOK:
            if not (more := file.take(_FIRST_LOOK)):
                break
            records += more
        if not records:
            return
        run = _Run(source, file, records)
        size = batch_size(len(run.flow_order))
        while records := records + file.take(max(size - len(records), 0)):
            yield run.batch(records[:size], file.count - len(records))
            records = records[size:]


def _flow_values(record: Record, tags: tuple[str, ...] = ("ZM", "FZ")) -> tuple[str, array] | None:
    for tag in tags:
        values = record.tags.get(tag)
        # Some versions of Torrent Suite write a single value as a placeholder.
        if isinstance(values, array) and len(values) > 1 and values.typecode != "f":
            return tag, values
    return None


def _wholes(records: list[Record], tag: str) -> np.ndarray:
    """A tag that counts something, or -1 where it is missing or senseless."""
    found = (record.tags.get(tag) for record in records)
    return _sensible(np.array([value if type(value) is int else -1 for value in found]))


def _sensible(counts: np.ndarray) -> np.ndarray:
    return np.where((counts >= 0) & (counts <= MAX_BASES), counts, -1)


def _arrays(records: list[Record], tag: str, missing: tuple[float, ...]) -> np.ndarray:
    found = (record.tags.get(tag) for record in records)
    return np.array(
        [row.tolist() if type(row) is array and len(row) == len(missing) else missing for row in found], float
    )


class _Run:
    """What the header and the first reads say about all the reads."""

    def __init__(self, source: Source, file: BamFile, first: list[Record]) -> None:
        self._source = source
        found = [values for values in map(_flow_values, first) if values]
        if not found:
            raise source.error(_NO_FLOW_TAGS)
        self._tags = ("ZM", "FZ") if any(tag == "ZM" for tag, _ in found) else ("FZ",)
        self._groups = {group["ID"]: group for group in file.header_lines("RG") if "ID" in group}
        self._longest = max(len(values) for _, values in found)
        self._first_group = self._group_name(next(record for record in first if _flow_values(record)))
        self.flow_order = self._order_of(self._first_group)
        check_flows(source.name, len(self.flow_order))
        key = self._start_of(self._first_group)
        stated = key[: len(USUAL_KEY)] if len(key) >= _SHORTEST_BARCODED else key
        self.key = stated if source.key is None else source.key
        self._prefixes: dict[str, np.ndarray] = {}
        self.phased = "ZM" in self._tags
        if not self.phased and all(line.get("PN") != bam_tags.PROGRAM for line in file.header_lines("PG")):
            self.phased = self._contradicts_calls(self.batch(first, 0))

    def batch(self, records: list[Record], before: int) -> Reads:
        """``before`` reads of the file precede these."""
        groups = [self._group_name(record) for record in records]
        signals, measured = self._signals(records, before)
        calls = self._calls(records, groups, signals, measured > 0, before)
        inserts = calls.inserts(self.flow_order, self.key)
        columns = {"group": np.array(groups, object), **_tag_columns(records)}
        if self.phased:
            columns |= {"measured": measured, "zm": bam_tags.as_zm(signals)}
        if len(bare := np.flatnonzero(measured == 0)):
            signals[bare] = calls.take(bare).lengths(signals.shape[1])
            if (inserts.end > inserts.first)[bare].any():
                self._source.warn("some reads have no flow signals, so their bases stand in for them")
        header = {"read_groups": list(self._groups.values())}
        names = [record.name for record in records]
        return Reads(signals, self.flow_order, self.key, names, inserts, calls, self.phased, columns, header)

    def _group_name(self, record: Record) -> str:
        name = record.tags.get("RG")
        if name is None:
            return next(iter(self._groups)) if len(self._groups) == 1 else ""
        return str(name)

    def _order_of(self, name: str) -> str:
        stated = self._groups.get(name, {}).get("FO", "").upper()
        if self._source.flow_order:
            flows = max(len(stated), len(self._source.flow_order)) if stated else 0
            return spell_out(
                self._source.flow_order, flows or max(self._longest, len(self._source.flow_order))
            )
        if not stated:  # merging and filtering tools sometimes lose a read's group, or a group's fields
            orders = {group["FO"].upper() for group in self._groups.values() if group.get("FO")}
            stated = orders.pop() if len(orders) == 1 else ""
        if not stated or set(stated) - set(NUCLEOTIDES):
            raise self._source.error(
                "the header has no usable flow order (@RG FO): give it with --flow-order"
            )
        return stated

    def _start_of(self, name: str) -> str:
        """The key, and any barcode, with which the reads of a group begin."""
        start = self._groups.get(name, {}).get("KS", "").upper()[:MAX_FLOWS]
        if set(start) - set(NUCLEOTIDES):
            raise self._source.error(f"the key (KS) of read group {name!r} is not made of A, C, G and T")
        if self._source.key is not None and not start.startswith(self._source.key):
            return self._source.key
        return start or ("" if "KS" in self._groups.get(name, {}) else USUAL_KEY)

    def _prefix(self, name: str) -> np.ndarray:
        if name not in self._prefixes:
            if self._order_of(name) != self.flow_order:
                raise self._source.error(
                    f"read groups {self._first_group!r} and {name!r} differ in flow order or length, so they "
                    "are separate runs: divide the file with samtools split"
                )
            flows = np.array(flows_of(self._start_of(name), self.flow_order), int)
            self._prefixes[name] = np.bincount(flows, minlength=len(self.flow_order)).clip(0, 255)
        return self._prefixes[name]

    def _signals(self, records: list[Record], before: int) -> tuple[np.ndarray, np.ndarray]:
        flows = len(self.flow_order)
        signals, measured = np.zeros((len(records), flows), np.float32), np.zeros(len(records), np.int32)
        scales = np.full((len(records), 1), bam_tags.FZ_SCALE, np.float32)
        for row, record in enumerate(records):
            if found := _flow_values(record, self._tags) or _flow_values(record):
                tag, values = found
                if len(values) > flows:
                    self._prefix(self._group_name(record))  # another run's group is the likelier cause
                    cause = f"{tag} has {len(values)} values, but the flow order only {flows} flows"
                    raise self._source.error(
                        f"{cause}: give all its letters with --flow-order", before + row + 1
                    )
                if tag not in self._tags:
                    cause = "it mixes FZ and ZM signals, from separate runs: divide it with samtools split"
                    raise self._source.error(cause, before + row + 1)
                signals[row, : len(values)], measured[row] = values, len(values)
                if tag == "ZM":
                    scales[row] = bam_tags.ZM_SCALE
        return np.clip(signals / scales, -128, 656), measured

    def _calls(
        self, records: list[Record], groups: list[str], signals: np.ndarray, lit: np.ndarray, before: int
    ) -> Calls:
        from calibrator.io.bam.kernels import MOST_GUESSED, lay_reads

        used = {name: place for place, name in enumerate(dict.fromkeys(groups))}
        prefixes = np.array([self._prefix(name) for name in used], np.uint8)
        sizes = np.array([len(record.sequence) for record in records])
        text = "".join(record.sequence for record in records).encode("ascii", "replace").translate(_BASES)
        unknown = bytes([UNKNOWN_QUALITY])
        scores = b"".join(record.qualities or unknown * len(record.sequence) for record in records)
        clipped = np.array([record.clipped_start for record in records]) * lit
        rows = [used[name] for name in groups]
        facts = np.column_stack([rows, _wholes(records, "ZF"), clipped, _wholes(records, "ZG")])
        guessed = (signals + 0.5).clip(0, MOST_GUESSED).sum(dtype=float)
        room = len(text) + int(guessed) + len(records) * (int(prefixes.sum(axis=1).max()) + 2)
        offsets, clips = np.zeros(len(records) + 1, np.int64), np.zeros((len(records), 4), np.int32)
        bases, flows, qualities = np.empty(room, np.uint8), np.empty(room, np.int32), np.empty(room, np.uint8)
        given = np.frombuffer(text, np.uint8), np.frombuffer(scores, np.uint8), np.r_[0, np.cumsum(sizes)]
        letters = np.frombuffer(self.flow_order.encode(), np.uint8)
        laid = offsets, bases, flows, qualities, clips
        lay_reads(*given, prefixes, facts, signals, letters, not self.phased, UNKNOWN_QUALITY, *laid)
        cut = np.flatnonzero(clips[:, 1] - clips[:, 0] + 1 < sizes)
        if len(cut) > max(len(records) // 10, 1):
            cause = "the reads have more bases than fit the flow order: give the right one with --flow-order"
            raise self._source.error(cause, before + int(cut[0]) + 1)
        if len(cut):
            self._source.warn("some reads run past the last flow, and lose the bases beyond it")
        filled = slice(offsets[-1])
        calls = Calls(offsets, bases[filled].copy(), flows[filled].copy(), qualities[filled].copy(), clips)
        return _with_stated_flows(calls, records, len(letters))

    def _contradicts_calls(self, reads: Reads) -> bool:
        """Whether FZ is something other than the call plus a residual of at most a half."""
        lengths, inside = reads.stored_lengths(), reads.inserts.mask(reads.flows, margin=1)
        if (positive := inside & (lengths > 0)).any() and np.median(reads.signals[positive]) < 0.2:
            if self._source.flow_order:
                raise self._source.error("the signals in FZ do not fit the flow order that was given")
            raise self._source.error("FZ holds residuals, not signals: use a BAM with ZM tags, or 1.wells")
        return bool(((np.abs(reads.signals - lengths) > 0.51) & inside).any(axis=1).mean() > 0.05)


def _with_stated_flows(calls: Calls, records: list[Record], flows: int) -> Calls:
    """Move the bases of reads that state their own flows."""
    starts, stops = calls.insert_bounds()
    for row in [row for row, record in enumerate(records) if bam_tags.BASE_FLOWS in record.tags]:
        stated, start, stop = records[row].tags[bam_tags.BASE_FLOWS], starts[row], stops[row]
        if isinstance(stated, array) and stated.typecode == "H" and len(stated) == stop - start > 0:
            moved = np.array(stated, np.int32)
            if moved[0] >= calls.flows[start] and moved[-1] < flows and (np.diff(moved) >= 0).all():
                calls.flows[start:stop] = moved
                after = slice(stop, calls.offsets[row + 1])
                calls.flows[after], calls.bases[after] = moved[-1], ord("N")
    return calls


def _tag_columns(records: list[Record]) -> dict[str, np.ndarray]:
    sizes = np.array([len(record.sequence) + record.clipped_start for record in records])
    matched, beyond = np.maximum([_wholes(records, "ZB"), _wholes(records, "ZA") - sizes], 0)
    last = _sensible(_arrays(records, "ZC", (-1,) * 4)[:, 1:])
    adapters = np.column_stack([_wholes(records, "ZG"), matched, last, beyond]).astype(np.int32)
    adapters[adapters[:, 0] < 0] = bam_tags.NO_ADAPTER
    texts = [
        "\t".join(
            f"{tag}:Z:{record.tags[tag]}" for tag in sorted(bam_tags.TEXT_TAGS.intersection(record.tags))
        )
        if not bam_tags.TEXT_TAGS.isdisjoint(record.tags)
        else ""
        for record in records
    ]
    phasing = _arrays(records, "ZP", (np.nan,) * 3).astype(np.float32)
    return {"phasing": phasing, "adapter": adapters, "tags": np.array(texts, object)}
