"""Writing BAM, SAM and CRAM, from batches of reads or from the BAM files of a run's regions.

The header is known only after the last batch, and realignment can change the order of records. So they wait
in a `Sorter`, and at the end go into a temporary file that is copied to the stream.
"""

from __future__ import annotations

import heapq
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, compress, islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator import notices
from calibrator.core.headers import fields_of, with_field
from calibrator.core.reads import Reads
from calibrator.errors import InputError, OutputError, UsageError
from calibrator.io.bam import editing
from calibrator.io.bam.editing import Bases
from calibrator.io.bam.header import OutputHeader, clean
from calibrator.io.bam.htslib import (
    AlignmentFile,
    DamagedRecordError,
    append_records,
    pack,
    quietly,
    scratch_folder,
    unpack,
)
from calibrator.io.bam.ion import IonTagWriter
from calibrator.io.bam.mates import Mates
from calibrator.io.bam.packed import (
    ELSEWHERE,
    Originals,
    PackedRecords,
    lost_tags,
    split,
    split_all,
    starts_of,
)
from calibrator.io.bam.realign import Realigner
from calibrator.io.bam.reference import Contig, Reference, contigs_in, is_aligned
from calibrator.io.bam.sorter import UNSORTED, Sorter, SortKey
from calibrator.io.bam.tags import rules_of
from calibrator.io.bam.ultima import UltimaTagWriter
from calibrator.io.bam.ultima_editing import edit_records
from calibrator.io.source import Messenger, reason
from calibrator.io.streams import reporting
from calibrator.io.writer import Writer

_LONGEST_NAME = 254
_NOT_IN_NAME = re.compile(r"[^!-?A-~]")
_AFTER_ALL_CONTIGS = 1 << 31  # Records with no position come last in a sorted file.
_LONGEST_BAI_CONTIG = 1 << 29
_LOW_FLAGS = 18  # This byte of a record holds its first eight flags.
_CRAM_FILE_NAME = slice(6, 26)
_MODES = {"bam": "wb", "sam": "w", "cram": "wc"}
# Version 3.1 is new to many readers. NM and MD are stored, or records that lacked them would gain them.
_CRAM_OPTIONS = ["version=3.0", "store_md=1", "store_nm=1"]

# Indexing BAM is mostly inflating it, which more threads can share.
_INDEX_OPTIONS = {".bai": ["-@2"], ".csi": ["-@2", "-c"], ".crai": []}
_HIGHEST_QUALITY = 93  # SAM's text has no letter for a higher one.


class _Numbered(NamedTuple):
    """The new records of a batch, read after read."""

    numbers: list[int]  # The place of each in its input.
    records: list[bytes]


class RecordWriter(Writer):
    needs_signals = False

    def __init__(self, stream: BinaryIO, format: str, **options: Any) -> None:
        self._sorter: Sorter | None = None  # Releasing the writer needs this, even if it fails to start.
        super().__init__(stream, format, **options)
        self._reference = None if self.reference is None else Reference(self.reference)
        if format == "cram" and self.aligned and self._reference is None:
            raise UsageError(f"{self.name}: aligned CRAM needs its reference: give it with --reference FASTA")
        # These notices name no file, so that a job with many outputs gives each only once.
        self._warn_of_job = Messenger("", options.get("on_warning")).warn
        self._output_header = OutputHeader()
        self._sorts = False
        self._keeps_order = True  # The records are still in the order of one input.
        self._latest_number = -1
        self._used_contigs: set[int] = set()
        self._without_reference = 0
        self._lost_tags = notices.Tally()
        self._has_changed_pairs = False
        self._lost_mates: set[str] = set()  # The names of paired reads that were left out.

    def pass_over(self, reads: Reads) -> None:
        if originals := _originals(reads):
            are_paired = (data[_LOW_FLAGS] & pysam.FPAIRED for data in originals.mains)
            self._lost_mates.update(compress(reads.names, are_paired))

    def _start(self, reads: Reads) -> None:
        self._sorter = Sorter()
        self._output_header.add(reads)
        self._sorts = self.aligned and self._output_header.sort_order == "coordinate"

    def _write(self, reads: Reads) -> None:
        reads = self._output_header.add(reads)
        reads = replace(reads, names=self._allowed_names(reads.names))
        with quietly:
            try:
                numbers, records = self._records_of(reads)
            except DamagedRecordError:
                raise OutputError(self.name, "the BAM records that came with the reads are damaged") from None
        self._add(numbers, records)

    def _add(self, numbers: Iterable[int], records: list[bytes]) -> None:
        assert self._sorter is not None
        keys = _sort_keys(numbers, records) if self._sorts else [UNSORTED] * len(records)
        self._sorter.add(keys, records)

    def _records_of(self, reads: Reads) -> _Numbered:
        originals = _originals(reads)
        if originals:
            self._note_order(originals.numbers)
        if self.aligned and not (originals and self._output_header.contigs):
            self._warn_of_job(notices.NO_ALIGNMENTS)
        if not self.aligned or not originals:
            return self._unaligned(reads, originals)
        if self._output_header.contigs_differ:
            cause = "the inputs were aligned to different references, so --aligned needs a file for each"
            raise OutputError(self.name, cause)
        self._note_contigs(originals.mains + originals.others)
        return self._aligned(reads, originals)

    def _unaligned(self, reads: Reads, originals: Originals | None) -> _Numbered:
        rebuilder = Rebuilder(reads, self._output_header.contigs)
        if any(is_aligned(read.records[0]) for read in rebuilder.originals or []):
            self._warn_of_job(notices.ALIGNMENTS_DROPPED)
        records = self._packed(list(rebuilder.unaligned()))
        if originals:
            self._lost_tags += lost_tags(originals.mains, records)
        return _Numbered([0] * len(records), records)

    def _aligned(self, reads: Reads, originals: Originals) -> _Numbered:
        numbers = originals.numbers.tolist()
        old = originals.mains.copy()
        records = self._edited(reads, originals.mains)
        remaining = np.flatnonzero(originals.has_others | [not data for data in records])
        if len(remaining):
            rebuilt = self._realigned(reads if len(remaining) == len(reads) else reads[remaining])
            packed = self._packed(rebuilt)
            # A read may have several records, so the later rows are filled in first.
            for row, read in zip(remaining[::-1].tolist(), reversed(rebuilt), strict=True):
                numbers[row : row + 1] = read.numbers
                old[row : row + 1] = [record.data for record in split(reads.columns.record[row])]
                records[row : row + 1] = packed[-len(read.numbers) :]
                del packed[-len(read.numbers) :]
        if ELSEWHERE in numbers:
            are_here = [number != ELSEWHERE for number in numbers]
            numbers, old, records = (list(compress(each, are_here)) for each in (numbers, old, records))
        if records != old:
            self._lost_tags += lost_tags(old, records)
            self._has_changed_pairs |= any(data[_LOW_FLAGS] & pysam.FPAIRED for data in records)
        return _Numbered(numbers, records)

    def _edited(self, reads: Reads, mains: list[bytes]) -> list[bytes]:
        """The new record of each read that its platform can edit quickly, and no bytes for the others."""
        if reads.has_signals:
            return [b""] * len(mains)
        packed = PackedRecords.of(mains)
        if not packed.are_whole():
            raise DamagedRecordError
        return edit_records(reads, packed, self._output_header.contigs, self._reference)

    def _realigned(self, reads: Reads) -> list[Rebuilt]:
        contigs = self._output_header.contigs
        realigner = Realigner(contigs, self._reference)
        rebuilt = list(Rebuilder(reads, contigs).aligned(realigner))
        self._without_reference += realigner.without_reference
        return rebuilt

    def _packed(self, rebuilt: list[Rebuilt]) -> list[bytes]:
        records = [record for read in rebuilt for record in read.records]
        return pack(records, len(self._output_header.contigs))

    def _note_order(self, numbers: np.ndarray) -> None:
        self._keeps_order &= bool(numbers[0] > self._latest_number and np.all(numbers[1:] > numbers[:-1]))
        self._latest_number = int(numbers[-1])

    def _note_contigs(self, records: list[bytes]) -> None:
        """Remember which contigs have records, and make sure that the reference is theirs."""
        contigs = self._output_header.contigs
        new = set(starts_of(records)[0].tolist()) - self._used_contigs - {-1}
        if not all(0 <= number < len(contigs) for number in new):
            raise DamagedRecordError
        if self._reference is not None:
            self._reference.check_reads(records, contigs)
        self._used_contigs |= new

    def _allowed_names(self, names: list[str]) -> list[str]:
        has_bad_size = any(not 0 < len(name) <= _LONGEST_NAME for name in names)
        if not has_bad_size and not _NOT_IN_NAME.search("".join(names)):
            return names
        self.warn(notices.NAMES_CHANGED)
        return [_NOT_IN_NAME.sub("_", name)[:_LONGEST_NAME] or "_" for name in names]

    def _finish(self) -> None:
        assert self._sorter is not None
        if self._without_reference:
            self.warn(notices.NO_REFERENCE, count=self._without_reference)
        if self._lost_tags:
            self._warn_of_job(notices.TAGS_DROPPED, tags=self._lost_tags)
        # An order by name or by position would no longer be true of reads from several inputs, or unaligned.
        keeps_order = self._sorts or (self._keeps_order and self._output_header.sort_order != "coordinate")
        lines = self._output_header.lines(keeps_order, self.command)
        with scratch_folder() as folder:
            path = folder / "output"
            if self._has_changed_pairs or self._lost_mates:
                self._fix_mates(lines)
            if self.format == "bam":
                _write_file(self.name, path, "bam", lines, [])
                append_records(path, self._sorter.in_order())
            else:
                records = chain.from_iterable(self._unpacked(self._sorter))
                reference = self._reference if self._used_contigs else None
                _write_file(self.name, path, self.format, lines, records, reference)
            self._sorter.close()
            self._copy(path, self.stream)
            if (
                self._sorts
                and self.companion
                and (suffix := _write_index(self.name, path, self.format, lines))
            ):
                self._copy(Path(f"{path}{suffix}"), self.companion(suffix))

    def _unpacked(self, sorter: Sorter) -> Iterator[list[AlignedSegment]]:
        return (unpack(some, len(self._output_header.contigs)) for some in sorter.in_order())

    def _fix_mates(self, lines: list[str]) -> None:
        """An unmapped record moves with its mate, so all are sorted again."""
        assert self._sorter is not None
        with closing(self._sorter) as unfixed:
            self._sorter = Sorter()
            every_record = chain.from_iterable(self._unpacked(unfixed))
            with closing(Mates(every_record, lines, self._lost_mates)) as mates:
                done = 0
                for some in self._unpacked(unfixed):
                    records = pack(map(mates.fixed, some), len(self._output_header.contigs))
                    self._add(range(done, done + len(some)), records)
                    done += len(some)

    def _copy(self, path: Path, stream: BinaryIO) -> None:
        with reporting(self.name), path.open("rb") as file:
            shutil.copyfileobj(file, stream, 1 << 20)

    def _release(self) -> None:
        if self._sorter is not None:
            self._sorter.close()
        super()._release()


def _originals(reads: Reads) -> Originals | None:
    """The records that the reads came with. There are none unless all reads have some."""
    joined = reads.columns.record
    if not all(isinstance(value, bytes) and value for value in joined):
        return None
    return split_all(joined.tolist())


def _sort_keys(numbers: Iterable[int], records: list[bytes]) -> Iterable[SortKey]:
    contigs, positions = starts_of(records).astype(np.int64)
    positions[contigs < 0] = 0
    contigs[contigs < 0] = _AFTER_ALL_CONTIGS
    return zip(contigs.tolist(), positions.tolist(), numbers, strict=True)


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
        self._rules = rules_of(reads.header)
        self._write_tags = (IonTagWriter if reads.has_signals else UltimaTagWriter)(reads, calls)
        self._letters = calls.bases.tobytes()
        self._qualities = np.minimum(calls.qualities, _HIGHEST_QUALITY).tobytes()
        starts, stops = calls.insert_bounds()
        self._spans = list(map(slice, starts.tolist(), stops.tolist()))
        self._groups = reads.columns.group
        self._programs = reads.columns.program
        self._tags = reads.columns.tags
        self.originals = _unpacked(reads, len(contigs))

    def unaligned(self) -> Iterator[Rebuilt]:
        """One unmapped record for each read."""
        for row in range(len(self._reads)):
            if self.originals is None:
                record = self._new_record(row)
                old_size = None
            else:
                record = self.originals[row].records[0]
                old_size = record.query_length
                editing.rewrite_unaligned(record, self._bases(row), self._rules)
            self._label(row, record, add_group=True)
            self._write_tags(row, record, old_size)
            yield Rebuilt([record], [0])

    def aligned(self, realigner: Realigner) -> Iterator[Rebuilt]:
        """Every original record. Those of a read with the same bases and qualities stay as they were."""
        for row, read in enumerate(self.originals or []):
            main, *others = read.records
            old_size = main.query_length
            has_changed = editing.rewrite_aligned(
                read.records, self._bases(row), realigner, self._contigs, self._rules
            )
            self._label(row, main, add_group=has_changed)
            shared_tags = self._write_tags(row, main, old_size) if has_changed else []
            for other in others:
                self._label(row, other, add_group=has_changed)
                self._write_tags.copy(row, shared_tags, main, other)
            yield read

    def _bases(self, row: int) -> Bases:
        span = self._spans[row]
        return Bases(self._letters[span], self._qualities[span])

    def _new_record(self, row: int) -> AlignedSegment:
        record = AlignedSegment()
        record.query_name = self._reads.names[row]
        record.flag = pysam.FUNMAP
        editing.set_bases(record, self._bases(row))
        for field in str(self._tags[row]).split("\t"):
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
        program = self._programs[row]
        if program and record.has_tag("PG") and record.get_tag("PG") != program:
            record.set_tag("PG", clean(program), "Z")


def _unpacked(reads: Reads, contigs: int) -> list[Rebuilt] | None:
    joined = reads.columns.record
    if not all(isinstance(value, bytes) and value for value in joined):
        return None
    packed = [split(value) for value in joined]
    records = unpack([data for read in packed for _, data in read], contigs)
    if len(records) != sum(map(len, packed)):
        raise DamagedRecordError
    remaining = iter(records)
    return [Rebuilt(list(islice(remaining, len(read))), [number for number, _ in read]) for read in packed]


def merge_records(
    pieces: Sequence[Path], path: Path, format: str, reference: str | os.PathLike[str] | None, threads: int
) -> str | None:
    """Write the records of several BAM files to ``path``. The result is the suffix of any index.

    Realignment can move a record past the edge of its region, so sorted pieces are merged by position.
    ``reference`` is for aligned CRAM, and links to it are made beside ``path``.
    """
    with quietly, ExitStack() as resources:
        files = [resources.enter_context(_opened(piece)) for piece in pieces]
        lines = _joined_header(files)
        is_sorted = fields_of(lines[0]).get("SO") == "coordinate"
        each_piece = list(map(_records_of, files, pieces))
        records: Iterator[AlignedSegment] = (
            heapq.merge(*each_piece, key=_position) if is_sorted else chain(*each_piece)
        )
        records = _with_mates_fixed(records, pieces, lines, resources)
        fasta = None if reference is None else Reference(reference)
        # Only BAM is known to come out the same for any number of threads.
        options, threads = (["level=3"], threads) if format == "bam" else ([], 1)
        try:
            _write_file(path, path, format, lines, records, fasta, options, threads)
        except OSError as error:
            cause = f"cannot be written, perhaps for lack of space: {reason(error)}"
            raise OutputError(path, cause) from None
        return _write_index(path, path, format, lines) if is_sorted else None


def _with_mates_fixed(
    records: Iterator[AlignedSegment], pieces: Sequence[Path], lines: list[str], resources: ExitStack
) -> Iterator[AlignedSegment]:
    """A mate may lie in another piece. The pieces are read a second time only if they hold pairs."""
    mates = None
    for record in records:
        if record.is_paired and mates is None:
            again = (_records_of(resources.enter_context(_opened(piece)), piece) for piece in pieces)
            mates = resources.enter_context(closing(Mates(chain.from_iterable(again), lines)))
        yield record if mates is None else mates.fixed(record)


def _opened(piece: Path) -> pysam.AlignmentFile:
    try:
        return AlignmentFile(str(piece.absolute()), "rb", check_sq=False)
    except (OSError, ValueError) as error:
        raise InputError(piece, f"it is missing or damaged: {reason(error)}") from None


def _records_of(file: pysam.AlignmentFile, piece: Path) -> Iterator[AlignedSegment]:
    try:
        yield from file.fetch(until_eof=True)
    except OSError as error:
        raise InputError(piece, f"it is damaged: {reason(error)}") from None


def _position(record: AlignedSegment) -> tuple[int, int]:
    contig = record.reference_id
    return (contig, record.reference_start) if contig >= 0 else (_AFTER_ALL_CONTIGS, 0)


def _joined_header(files: Sequence[pysam.AlignmentFile]) -> list[str]:
    """The pieces differ in their read groups, and one with no reads does not say that any were calibrated."""
    groups: dict[str, str] = {}
    for file in files:
        for line in str(file.header).split("\n"):
            if line.startswith("@RG\t"):
                groups.setdefault(fields_of(line)["ID"], line)
    headers = (str(file.header).split("\n") for file in files)
    others = max(
        ([line for line in lines if line and not line.startswith("@RG\t")] for lines in headers),
        key=lambda lines: sum(map(len, lines)),
    )
    before = sum(line.startswith(("@HD\t", "@SQ\t")) for line in others)
    return [*others[:before], *groups.values(), *others[before:]]


def _write_file(
    name: object,
    path: Path,
    format: str,
    lines: list[str],
    records: Iterable[AlignedSegment],
    reference: Reference | None = None,
    options: Sequence[str] = (),
    threads: int = 1,
) -> None:
    """Have htslib write a file with the header ``lines``. Only CRAM uses ``reference``."""
    if format != "cram":
        reference = None
    elif reference is None:
        options = [*options, *_CRAM_OPTIONS, "no_ref=1"]
    else:
        options = [*options, *_CRAM_OPTIONS]
        lines = [_with_checksum(line, reference) for line in lines]
    try:
        header = pysam.AlignmentHeader.from_text("".join(f"{line}\n" for line in lines))
    except (ValueError, KeyError, AssertionError) as error:
        raise OutputError(name, f"the input's header cannot be written: {reason(error)}") from None
    with AlignmentFile(
        str(path), _MODES[format], header=header, format_options=options, threads=threads
    ) as file:
        if reference is not None:
            # Given before the header is written, this temporary path would end up in it.
            file.add_hts_options([f"reference={reference.complete_copy(path.parent, contigs_in(lines))}"])
        for record in records:
            file.write(record)
    if format == "cram":
        # A CRAM file starts with its own name, which here is a random one.
        with path.open("r+b") as cram:
            cram.seek(_CRAM_FILE_NAME.start)
            cram.write(bytes(_CRAM_FILE_NAME.stop - _CRAM_FILE_NAME.start))


def _with_checksum(line: str, reference: Reference) -> str:
    """htslib would look elsewhere for any contig that has no checksum."""
    for contig in contigs_in([line]):
        if not contig.checksum:
            reference.check(contig)
            return with_field(line, "M5", reference.checksum(contig))
    return line


def _write_index(name: object, path: Path, format: str, lines: list[str]) -> str | None:
    """Index a sorted file, and give the suffix of the index. SAM has none."""
    if format == "sam":
        return None
    suffix = ".crai"
    if format == "bam":
        longest = max((contig.length for contig in contigs_in(lines)), default=0)
        suffix = ".bai" if longest <= _LONGEST_BAI_CONTIG else ".csi"
    try:
        pysam.index(*_INDEX_OPTIONS[suffix], str(path), f"{path}{suffix}")
    except pysam.SamtoolsError as error:
        raise OutputError(name, f"its index cannot be made: {reason(error)[:200]}") from None
    return suffix
