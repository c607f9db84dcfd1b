"""Writing BAM, SAM and CRAM.

The header is known only after the last batch, and realignment can change the order of records. So they wait
in a spool, and at the end go into a temporary file that is copied to the stream.
"""

from __future__ import annotations

import re
import shutil
import struct
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, ClassVar

import numpy as np
import pysam

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.errors import OutputError, UsageError
from calibrator.io.bam import bgzf, families
from calibrator.io.bam.families import ELSEWHERE, Packed
from calibrator.io.bam.header import OutputHeader
from calibrator.io.bam.htslib import AlignmentFile, DamagedRecordError, pack, quietly, scratch_folder, unpack
from calibrator.io.bam.packed import FIELDS, PackedRecords
from calibrator.io.bam.platforms import editor_of
from calibrator.io.bam.realign import Realigner
from calibrator.io.bam.rebuild import Rebuilder, Rebuilt
from calibrator.io.bam.reference import Reference, is_aligned
from calibrator.io.bam.spool import UNSORTED, RecordSpool, SortKey
from calibrator.io.messenger import Messenger, reason
from calibrator.io.streams import reporting
from calibrator.io.writer import Writer
from calibrator.notices import bam as notices

_LONGEST_NAME = 254
_NOT_IN_NAME = re.compile(r"[^!-?A-~]")
_AFTER_ALL_CONTIGS = 1 << 31  # Records with no position come last in a sorted file.
_LONGEST_BAI_CONTIG = 1 << 29
_PLACE = struct.Struct("<4xii")  # A packed record starts with its size, its contig and its position.
_CRAM_FILE_NAME = slice(6, 26)


class _RecordWriter(Writer):
    """What the three formats share."""

    needs_signals = False
    _mode: ClassVar[str]
    _options: ClassVar[list[str]] = []

    def __init__(self, stream: BinaryIO, **options: Any) -> None:
        self._spool: RecordSpool | None = None  # Releasing the writer needs this, even if it fails to start.
        super().__init__(stream, **options)
        self._reference = None if self.reference is None else Reference(self.reference)
        # These notices name no file, so that a job with many outputs gives each only once.
        self._warn_of_job = Messenger("", options.get("on_warning")).warn
        self._output_header = OutputHeader()
        self._sorts = False
        self._keeps_order = True  # The records are still in the order of one input.
        self._latest_number = -1
        self._used_contigs: set[int] = set()
        self._without_reference = 0

    def _start(self, reads: Reads) -> None:
        self._spool = RecordSpool()
        self._output_header.add(reads)
        self._sorts = self.aligned and self._output_header.sort_order == "coordinate"

    def _write(self, reads: Reads) -> None:
        assert self._spool is not None
        reads = self._output_header.add(reads)
        reads = replace(reads, names=self._allowed_names(reads.names))
        with quietly:
            try:
                by_read = self._records_of(reads)
            except DamagedRecordError:
                raise OutputError(self.name, "the BAM records that came with the reads are damaged") from None
        records = [record for own in by_read for record in own if record.number != ELSEWHERE]
        keys = map(_sort_key, records) if self._sorts else [UNSORTED] * len(records)
        self._spool.add(keys, [record.data for record in records])

    def _records_of(self, reads: Reads) -> list[list[Packed]]:
        """Each read's new records."""
        originals = _originals(reads)
        self._note_order(originals)
        if self.aligned and not (originals and self._output_header.contigs):
            self._warn_of_job(notices.NO_ALIGNMENTS)
        if not self.aligned or not originals:
            return self._unaligned(reads)
        if self._output_header.contigs_differ:
            cause = "the inputs were aligned to different references, so --aligned needs a file for each"
            raise OutputError(self.name, cause)
        self._note_contigs([record.data for own in originals for record in own])
        by_read = self._edited(reads, originals)
        remaining = [row for row, own in enumerate(by_read) if not own]
        if remaining:
            rest = reads if len(remaining) == len(reads) else reads[np.array(remaining)]
            for row, own in zip(remaining, self._realigned(rest), strict=True):
                by_read[row] = own
        return by_read

    def _unaligned(self, reads: Reads) -> list[list[Packed]]:
        rebuilder = Rebuilder(reads, self._output_header.contigs)
        if any(is_aligned(family.records[0]) for family in rebuilder.originals or []):
            self._warn_of_job(notices.ALIGNMENTS_DROPPED)
        return self._packed(list(rebuilder.unaligned()))

    def _edited(self, reads: Reads, originals: list[list[Packed]]) -> list[list[Packed]]:
        """The new record of each read that its platform can edit quickly, and none for the others."""
        edit = editor_of(reads)
        if edit is None:
            return [[] for _ in originals]
        mains = PackedRecords.of([own[0].data for own in originals])
        if not mains.are_whole():
            raise DamagedRecordError
        edited = edit(reads, mains, self._output_header.contigs, self._reference)
        return [
            [Packed(own[0].number, data)] if data and len(own) == 1 else []
            for own, data in zip(originals, edited, strict=True)
        ]

    def _realigned(self, reads: Reads) -> list[list[Packed]]:
        contigs = self._output_header.contigs
        with self._reference.opened() if self._reference else nullcontext() as fasta:
            realigner = Realigner(contigs, self._reference, fasta)
            rebuilt = list(Rebuilder(reads, contigs).aligned(realigner))
        self._without_reference += realigner.without_reference
        return self._packed(rebuilt)

    def _packed(self, rebuilt: list[Rebuilt]) -> list[list[Packed]]:
        records = [record for family in rebuilt for record in family.records]
        packed = iter(pack(records, len(self._output_header.contigs)))
        return [[Packed(number, next(packed)) for number in family.numbers] for family in rebuilt]

    def _note_order(self, originals: list[list[Packed]]) -> None:
        numbers = np.array([self._latest_number, *(own[0].number for own in originals)])
        self._keeps_order &= bool(np.all(numbers[1:] > numbers[:-1]))
        self._latest_number = int(numbers[-1])

    def _note_contigs(self, records: list[bytes]) -> None:
        """Remember which contigs have records, and make sure that the reference is theirs."""
        contigs = self._output_header.contigs
        new = {_PLACE.unpack_from(record)[0] for record in records} - self._used_contigs - {-1}
        if not all(0 <= number < len(contigs) for number in new):
            raise DamagedRecordError
        if self._reference is not None and new:
            for number in sorted(new):
                self._reference.check(contigs[number])
            if not self._used_contigs:
                self._reference.check_reads(unpack(records, len(contigs)), contigs)
        self._used_contigs |= new

    def _allowed_names(self, names: list[str]) -> list[str]:
        has_bad_size = any(not 0 < len(name) <= _LONGEST_NAME for name in names)
        if not has_bad_size and not _NOT_IN_NAME.search("".join(names)):
            return names
        self.warn(notices.NAMES_CHANGED)
        return [_NOT_IN_NAME.sub("_", name)[:_LONGEST_NAME] or "_" for name in names]

    def _finish(self) -> None:
        assert self._spool is not None
        if self._without_reference:
            self.warn(notices.NO_REFERENCE, count=self._without_reference)
        with scratch_folder() as folder:
            path = folder / "output"
            self._write_file(path)
            self._spool.close()
            self._copy(path, self.stream)
            self._write_index(path)

    def _write_file(self, path: Path) -> None:
        assert self._spool is not None
        with self._create(path) as file:
            for packed in self._spool.in_order():
                for record in unpack(packed, len(self._output_header.contigs)):
                    file.write(record)

    def _create(self, path: Path) -> pysam.AlignmentFile:
        return AlignmentFile(str(path), self._mode, header=self._final_header(), format_options=self._options)

    def _final_header(self, checksums: dict[str, str] | None = None) -> pysam.AlignmentHeader:
        # An order by name or by position would no longer be true of reads from several inputs, or unaligned.
        keeps_order = self._sorts or (self._keeps_order and self._output_header.sort_order != "coordinate")
        try:
            return pysam.AlignmentHeader.from_text(self._output_header.text(keeps_order, checksums))
        except (ValueError, KeyError, AssertionError) as error:
            raise OutputError(self.name, f"the input's header cannot be written: {reason(error)}") from None

    def _copy(self, path: Path, stream: BinaryIO) -> None:
        with reporting(self.name), path.open("rb") as file:
            shutil.copyfileobj(file, stream, 1 << 20)

    def _index_suffix(self) -> str | None:
        return None

    def _write_index(self, path: Path) -> None:
        suffix = self._index_suffix()
        if not self._sorts or suffix is None or self.companion is None:
            return
        options = ["-c"] if suffix == ".csi" else []
        try:
            pysam.index(*options, str(path), f"{path}{suffix}")
        except pysam.SamtoolsError as error:
            raise OutputError(self.name, f"its index cannot be made: {reason(error)[:200]}") from None
        self._copy(Path(f"{path}{suffix}"), self.companion(suffix))

    def _release(self) -> None:
        if self._spool is not None:
            self._spool.close()
        super()._release()


class SamWriter(_RecordWriter):
    _mode = "w"


class BamWriter(_RecordWriter):
    _mode = "wb"

    def _write_file(self, path: Path) -> None:
        assert self._spool is not None
        self._create(path).close()
        bgzf.append_records(path, self._spool.in_order())

    def _index_suffix(self) -> str:
        longest = max((contig.length for contig in self._output_header.contigs), default=0)
        return ".bai" if longest <= _LONGEST_BAI_CONTIG else ".csi"


class CramWriter(_RecordWriter):
    _mode = "wc"
    # Version 3.1 is new to many readers. NM and MD are stored, or records that lacked them would gain them.
    _options: ClassVar[list[str]] = ["version=3.0", "store_md=1", "store_nm=1"]

    def __init__(self, stream: BinaryIO, **options: Any) -> None:
        super().__init__(stream, **options)
        if self.aligned and self._reference is None:
            raise UsageError(f"{self.name}: aligned CRAM needs its reference: give it with --reference FASTA")

    def _create(self, path: Path) -> pysam.AlignmentFile:
        if self._reference is None or not self._used_contigs:
            options = [*self._options, "no_ref=1"]
            return AlignmentFile(str(path), self._mode, header=self._final_header(), format_options=options)
        # htslib would look for any contig that has no checksum, so each gets one here.
        contigs = self._output_header.contigs
        checksums = {}
        for contig in contigs:
            if not contig.checksum:
                self._reference.check(contig)
                checksums[contig.name] = self._reference.checksum(contig)
        header = self._final_header(checksums)
        file = AlignmentFile(str(path), self._mode, header=header, format_options=self._options)
        # Given before the header is written, this temporary path would end up in it.
        file.add_hts_options([f"reference={self._reference.complete_copy(path.parent, contigs)}"])
        return file

    def _write_file(self, path: Path) -> None:
        super()._write_file(path)
        # A CRAM file starts with its own name, which here is a random one.
        with path.open("r+b") as file:
            file.seek(_CRAM_FILE_NAME.start)
            file.write(bytes(_CRAM_FILE_NAME.stop - _CRAM_FILE_NAME.start))

    def _index_suffix(self) -> str:
        return ".crai"


def _originals(reads: Reads) -> list[list[Packed]]:
    """The records that each read came with. There are none unless all reads have some."""
    joined = column(reads, "record")
    if joined is None or not all(isinstance(value, bytes) and value for value in joined):
        return []
    originals = list(map(families.split, joined))
    if any(len(record.data) < FIELDS.itemsize for own in originals for record in own):
        raise DamagedRecordError
    return originals


def _sort_key(record: Packed) -> SortKey:
    contig, position = _PLACE.unpack_from(record.data)
    if contig < 0:
        return _AFTER_ALL_CONTIGS, 0, record.number
    return contig, position, record.number
