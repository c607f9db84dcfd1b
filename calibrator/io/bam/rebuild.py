"""The records of one batch of reads: their original ones with the new calls, or else new ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.io.bam import editing, families
from calibrator.io.bam.header import clean
from calibrator.io.bam.htslib import DamagedRecordError, unpack
from calibrator.io.bam.platforms import platform_of
from calibrator.io.bam.realign import Realigner
from calibrator.io.bam.reference import Contig
from calibrator.io.bam.strand import Bases

_HIGHEST_QUALITY = 93  # SAM's text has no letter for a higher one.


class Rebuilt(NamedTuple):
    """The records of one read, with the main one first."""

    records: list[AlignedSegment]
    numbers: list[int]  # The place of each in its input.


class Rebuilder:
    """``reads`` must have the IDs of the output's header, and names that BAM allows."""

    def __init__(self, reads: Reads, contigs: Sequence[Contig]) -> None:
        calls = reads.stored_calls()
        self._reads = reads
        self._contigs = contigs
        self._write_tags = platform_of(reads).tag_writer(reads, calls)
        self._letters = calls.bases.tobytes()
        self._qualities = np.minimum(calls.qualities, _HIGHEST_QUALITY).tobytes()
        starts, stops = calls.insert_bounds()
        self._spans = list(map(slice, starts.tolist(), stops.tolist()))
        self._groups = reads.columns["group"]
        self._programs = column(reads, "program")
        self.originals = _originals(reads, len(contigs))

    def unaligned(self) -> Iterator[Rebuilt]:
        """One unmapped record for each read."""
        for row in range(len(self._reads)):
            if self.originals is None:
                record = self._new_record(row)
                old_size = None
            else:
                record = self.originals[row].records[0]
                old_size = record.query_length
                editing.rewrite_unaligned(record, self._bases(row))
            self._label(row, record, add_group=True)
            self._write_tags(row, record, old_size)
            yield Rebuilt([record], [0])

    def aligned(self, realigner: Realigner) -> Iterator[Rebuilt]:
        """Every original record. Those of a read with the same bases and qualities stay as they were."""
        for row, family in enumerate(self.originals or []):
            main, *others = family.records
            old_size = main.query_length
            has_changed = editing.rewrite_aligned(family.records, self._bases(row), realigner, self._contigs)
            self._label(row, main, add_group=has_changed)
            shared_tags = self._write_tags(row, main, old_size) if has_changed else []
            for other in others:
                self._label(row, other, add_group=has_changed)
                self._write_tags.copy(row, shared_tags, main, other)
            yield family

    def _bases(self, row: int) -> Bases:
        span = self._spans[row]
        return Bases(self._letters[span], self._qualities[span])

    def _new_record(self, row: int) -> AlignedSegment:
        record = AlignedSegment()
        record.query_name = self._reads.names[row]
        record.flag = pysam.FUNMAP
        editing.set_bases(record, self._bases(row))
        texts = column(self._reads, "tags")
        for field in [] if texts is None else str(texts[row]).split("\t"):
            if field[2:5] == ":Z:" and field[:2].isalnum() and field[:2].isascii():
                record.set_tag(field[:2], clean(field[5:]), "Z")
        return record

    def _label(self, row: int, record: AlignedSegment, add_group: bool) -> None:
        """Give a record the read's name, and the IDs that its group and its program have in the output."""
        if record.query_name != self._reads.names[row]:
            record.query_name = self._reads.names[row]
        group = self._groups[row]
        is_stale = record.get_tag("RG") != group if record.has_tag("RG") else add_group
        if is_stale:
            record.set_tag("RG", group, "Z")
        program = "" if self._programs is None else self._programs[row]
        if program and record.has_tag("PG") and record.get_tag("PG") != program:
            record.set_tag("PG", clean(program), "Z")


def _originals(reads: Reads, contigs: int) -> list[Rebuilt] | None:
    joined = column(reads, "record")
    if joined is None or not all(isinstance(value, bytes) and value for value in joined):
        return None
    packed = [families.split(value) for value in joined]
    records = unpack([data for family in packed for _, data in family], contigs)
    if len(records) != sum(map(len, packed)):
        raise DamagedRecordError
    remaining = iter(records)
    return [
        Rebuilt(list(islice(remaining, len(family))), [number for number, _ in family]) for family in packed
    ]
