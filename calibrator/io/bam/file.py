"""An open BAM, SAM or CRAM input, whose every failure is one clear line, and its records read by read."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cached_property, lru_cache
from itertools import compress, count, groupby, islice
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.core.cleanup import temporary_folder
from calibrator.core.headers import HeaderLines, fields_of
from calibrator.errors import CalibratorError, InputError
from calibrator.io.bam.htslib import AlignmentFile, cannot_spool, pack, quietly
from calibrator.io.bam.packed import Packed, PackedRecords, TagValues, join
from calibrator.io.bam.reference import Contig, Reference, contigs_in, empty_reference
from calibrator.io.bam.scanning import scan
from calibrator.io.formats import FORMATS
from calibrator.io.source import Source, reason

# Asked for only flags, contigs and positions, htslib decodes a CRAM file without its reference.
_ONLY_POSITIONS = "required_fields=0xe"
_END_MARKER_BYTES = 38
_NEEDS_REFERENCE = "this CRAM file needs its reference: give it with --reference FASTA"

NOT_PRIMARY = pysam.FSECONDARY | pysam.FSUPPLEMENTARY
_RECORDS_AT_ONCE = 1_000
_MOLECULAR_TAGS = ("RX", "MI", "ZT", "YT")
_REPEATS_ANOTHER = pysam.FDUP | NOT_PRIMARY


class InputFile:
    """The header of an input, and any number of passes over its records.

    Whatever touches a handle or its records must do so inside `guarded`.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.reads_so_far = 0  # This is only for messages.
        self.reference = None if source.reference is None else Reference(source.reference)
        self._is_cram = source.head.startswith(FORMATS["cram"].starts)
        self._is_bam = source.head.startswith(FORMATS["bam"].starts)
        self._resources = ExitStack()
        self._reference_path: str | None = None
        self._checked_contigs: set[int] = {-1}
        with self.guarded(), self._open() as handle:
            groups, lines, self.contigs = _parsed(str(handle.header), handle.references, handle.lengths)
            if self._is_cram:
                self._check_cram()
        self.read_groups = list(map(fields_of, groups))
        self.lines = HeaderLines(lines)

    def open(self) -> pysam.AlignmentFile:
        """A new handle at the first record. It is closed with this file."""
        with self.guarded():
            if self._is_cram and self.contigs and self._reference_path is None:
                self._reference_path = self._complete_reference()
            handle = self._open(reference_filename=self._reference_path)
        self._resources.callback(_close, handle)
        return handle

    def chunks(self, *, shows_progress: bool = False) -> Iterator[PackedRecords]:
        """One pass over all the records, some at a time."""
        with ExitStack() as resources:
            chunks: Iterator[PackedRecords]
            if self._is_bam:
                stream = resources.enter_context(self.source.path().open("rb"))
                chunks, tell = map(self._checked, scan(stream, len(self.contigs))), stream.tell
            else:
                handle = self.open()
                chunks, tell = self.chunks_of(handle.fetch(until_eof=True)), handle.tell
            for chunk in chunks:
                with suppress(OSError, OverflowError, NotImplementedError):
                    if shows_progress and self.source.size and tell() > 0:
                        self.source.progress = min(tell() / self.source.size, 1.0)
                yield chunk

    def chunks_of(self, records: Iterator[AlignedSegment]) -> Iterator[PackedRecords]:
        """The same for those that a handle gives. Damage is raised after the records before it."""
        while True:
            some: list[AlignedSegment] = []
            try:
                some += islice(records, _RECORDS_AT_ONCE)
            finally:
                if some:
                    yield self._checked(PackedRecords.of(pack(some, len(self.contigs))))
            if not some:
                return

    def reads_of(self, records: PackedRecords) -> list[bytes]:
        """For each record, what it has in common with the others of its read.

        Merged samples may use the same names. In a file of one group, a record may have lost its tag.
        """
        mates = (records.fields["flag"] & (pysam.FREAD1 | pysam.FREAD2)).tolist()
        groups = records.texts("RG") if len(self.read_groups) > 1 else [""] * len(mates)
        keys = zip(mates, records.names(), groups, strict=True)
        return [f"{mate} {name} {group}".encode(errors="surrogateescape") for mate, name, group in keys]

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn whatever pysam raises on a damaged file into an `InputError`."""
        try:
            with quietly:
                yield
        except CalibratorError:
            raise
        except Exception as error:  # pysam raises all manner of built-in errors.
            if isinstance(error, OSError) and self._reference_path:
                self._blame_reference()
            raise self._damaged(error) from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def _open(self, **options: Any) -> pysam.AlignmentFile:
        # The path is absolute because htslib would take a name such as "http:x" for an address.
        path = self.source.path().absolute()
        return AlignmentFile(str(path), "r", check_sq=False, **options)

    def _complete_reference(self) -> str:
        try:
            folder = self._resources.enter_context(temporary_folder())
            if self.reference is None:
                return empty_reference(folder, self.contigs)
            return self.reference.complete_copy(folder, self.contigs)
        except OSError as error:
            raise cannot_spool(error) from error

    def _checked(self, records: PackedRecords) -> PackedRecords:
        """The reference is checked for each contig as it is reached."""
        for number in sorted(set(records.fields["contig"].tolist()) - self._checked_contigs):
            self._check_contig(number)
        return records

    def _check_contig(self, number: int) -> None:
        if self.reference is not None:
            self.reference.check(self.contigs[number])
        self._checked_contigs.add(number)

    def _check_cram(self) -> None:
        if not _has_end_marker(self.source.path()):
            raise self.source.error("truncated: the CRAM file lacks its end marker")
        if self.reference is not None:
            # On a contig that the reference lacks, htslib would print a line that no setting silences.
            lacking = {number for number, contig in enumerate(self.contigs) if not self.reference.has(contig)}
            for number in self._with_records(lacking) if lacking else ():
                self._check_contig(number)

    def _with_records(self, numbers: Collection[int]) -> Iterator[int]:
        """Those of these contigs on which a CRAM file has records."""
        with quietly, self._open(format_options=[_ONLY_POSITIONS]) as handle:
            records: Iterable[AlignedSegment] = handle.fetch(until_eof=True)
            if handle.has_index():
                records = (record for tid in sorted(numbers) for record in islice(handle.fetch(tid=tid), 1))
            for number, _ in groupby(record.reference_id for record in records):
                if number in numbers:
                    yield number

    def _blame_reference(self) -> None:
        """Raise if the reference may be why a CRAM file failed. htslib fails in the same way on damage."""
        lacks_checksum = False
        try:
            for number in self._with_records(range(len(self.contigs))):
                if self.reference is None:
                    raise self.source.error(_NEEDS_REFERENCE) from None
                self.reference.check(self.contigs[number])
                lacks_checksum |= not self.contigs[number].checksum
        except InputError:
            raise
        except (OSError, ValueError):
            return  # It fails where no reference is needed, so it is damaged.
        if self.reference and lacks_checksum:
            raise self.source.error(f"it is damaged, or {self.reference.name} is not its reference") from None

    def _damaged(self, error: Exception) -> InputError:
        kind = "CRAM" if self._is_cram else "BAM" if self._is_bam else "SAM"
        if "EOF marker" in str(error):
            return self.source.error(f"truncated: the {kind} file lacks its end marker")
        cause = f"the {kind} file is damaged or truncated: {reason(error)[:200]}"
        return self.source.error(cause, read=self.reads_so_far + 1 if self.reads_so_far else None)


def _has_end_marker(cram: Path) -> bool:
    with cram.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _END_MARKER_BYTES, 0))
        return b"EOF" in file.read()


def _close(handle: pysam.AlignmentFile) -> None:
    with quietly, suppress(OSError):  # htslib repeats a failure that has been reported already.
        handle.close()


@lru_cache(maxsize=1)  # Each pass opens the file again, and a draft genome has very many contigs.
def _parsed(
    text: str, names: tuple[str, ...], lengths: tuple[int, ...]
) -> tuple[list[str], list[str], list[Contig]]:
    """A header's ``@RG`` lines, its other lines, and the contigs as records number them.

    BAM lists the contigs twice. If its text disagrees with the other list, it gets new ``@SQ`` lines.
    """
    groups = [line for line in text.split("\n") if line.startswith("@RG\t")]
    lines = [line for line in text.split("\n") if line and not line.startswith("@RG\t")]
    stated = contigs_in(lines)
    checksums = {contig.name: contig.checksum for contig in stated}
    contigs = [Contig(name, size, checksums.get(name, "")) for name, size in zip(names, lengths, strict=True)]
    if stated != contigs:
        lines = [line for line in lines if not line.startswith("@SQ\t")]
        lines += [f"@SQ\tSN:{contig.name}\tLN:{contig.length}" for contig in contigs]
    return groups, lines, contigs


class ReadRecords(NamedTuple):
    """A read's main record with its secondary and supplementary ones.

    The main record is the primary one. If the file lacks that, as a slice of a genome may, it is the longest.
    """

    number: int  # The place of the main record in its file.
    main: bytes
    others: tuple[Packed, ...] = ()


def records_by_read(file: InputFile) -> Iterator[ReadRecords]:
    """Each read of a whole file once, in the order of the main records. Advance it inside `file.guarded`."""
    try:
        # A read's records lie far apart in a sorted file, so the other ones wait in a database on disk.
        with closing(sqlite3.connect("", check_same_thread=False)) as database:
            others = _Others(file, database)
            if file.contigs:
                others.gather()
            for first, records in numbered(file.chunks(shows_progress=True)):
                each = map(ReadRecords, count(first), records.listed())
                yield from others.joined(each, records) if others.count else each
    except sqlite3.OperationalError as error:
        raise cannot_spool(error) from error


def numbered(chunks: Iterable[PackedRecords]) -> Iterator[tuple[int, PackedRecords]]:
    """Each chunk, after the number of its first record."""
    first = 0
    for records in chunks:
        yield first, records
        first += len(records.starts)


class _Others:
    """The secondary and supplementary records of a file, by read."""

    def __init__(self, file: InputFile, database: sqlite3.Connection) -> None:
        self.count = 0
        self._file = file
        self._database = database
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("CREATE TABLE others (read, number, bases, has_primary, data)")
        database.execute("CREATE INDEX by_read ON others (read)")

    def gather(self) -> None:
        file = self._file
        for first, records in numbered(file.chunks()):
            rows = np.flatnonzero(records.has_flag(NOT_PRIMARY))
            if len(rows):
                self._add(first + rows, records.listed(rows))
        if self.count:
            for records in file.chunks():
                reads = compress(file.reads_of(records), ~records.has_flag(NOT_PRIMARY))
                self._database.executemany("UPDATE others SET has_primary = 1 WHERE read = ?", zip(reads))

    def joined(self, each: Iterable[ReadRecords], records: PackedRecords) -> Iterator[ReadRecords]:
        """Those of the records that are main ones, with the others of their reads."""
        reads = self._file.reads_of(records)
        for record, read, is_other in zip(each, reads, records.has_flag(NOT_PRIMARY), strict=True):
            if not is_other or self._is_main(record.number, read):
                yield record._replace(others=self._take(record.number, read))

    def _is_main(self, number: int, read: bytes) -> bool:
        """Whether a record that is not primary stands in for one that is missing."""
        query = "SELECT number FROM others WHERE read = ? AND NOT has_primary ORDER BY bases DESC, number"
        return self._database.execute(query, (read,)).fetchone() == (number,)

    def _take(self, number: int, read: bytes) -> tuple[Packed, ...]:
        """The other records of a read. If two reads share a name, the first takes them all."""
        query = "SELECT number, data FROM others WHERE read = ? ORDER BY number"
        rows = self._database.execute(query, (read,)).fetchall()
        if rows:
            self._database.execute("DELETE FROM others WHERE read = ?", (read,))
        return tuple(Packed(*row) for row in rows if row[0] != number)

    def _add(self, numbers: np.ndarray, listed: list[bytes]) -> None:
        records = PackedRecords.of(listed)
        reads = self._file.reads_of(records)
        rows = zip(reads, numbers.tolist(), records.fields["bases"].tolist(), listed, strict=True)
        self._database.executemany("INSERT INTO others VALUES (?, ?, ?, 0, ?)", rows)
        self.count += len(listed)


class Records:
    """The main records of some reads. Bases are in the order in which they were sequenced.

    Attributes
    ----------
    packed : PackedRecords
    before : int
        The number of reads in the file before these, for messages.
    bases, qualities : numpy.ndarray
        Those of all reads, end to end. Read ``i`` has ``offsets[i]:offsets[i + 1]``.
    """

    def __init__(self, file: InputFile, reads: Sequence[ReadRecords], before: int = 0) -> None:
        self.file = file
        self.before = before
        self._reads = reads
        self._bytes = [read.main for read in reads]
        self.packed = PackedRecords.of(self._bytes)
        self.names = self.packed.names()
        self.sizes = self.packed.fields["bases"].astype(np.int64)
        self.offsets = np.concatenate([[0], np.cumsum(self.sizes)])
        self.bases, self.qualities = self.packed.sequenced_bases(self.offsets)
        self._refuse_equal_signs()
        if file.reference is not None:
            file.reference.check_reads(self._bytes, file.contigs)

    def __len__(self) -> int:
        return len(self._reads)

    @cached_property
    def groups(self) -> list[str]:
        """Each read's group. Some programs lose the tag, which does no harm if there is only one."""
        stated = self.file.read_groups
        only = stated[0].get("ID", "") if len(stated) == 1 else ""
        return [name or only for name in self.packed.texts("RG")]

    def has_masked_end(self) -> np.ndarray:
        """Which reads start or end with an N, as when a primer was masked in place of being cut."""
        rows = np.flatnonzero(self.sizes)
        ends = self.bases[np.stack([self.offsets[rows], self.offsets[rows + 1] - 1])]
        is_masked = np.zeros(len(self), bool)
        is_masked[rows] = (ends == ord("N")).any(axis=0)
        return is_masked

    def reverse_values(self, are_chosen: np.ndarray, tags: Sequence[TagValues]) -> None:
        """Reverse the bytes of some tags in the chosen records, from which a writer will start."""
        for row in np.flatnonzero(are_chosen).tolist():
            data = bytearray(self._bytes[row])
            for tag in tags:
                start = tag.starts[row] - self.packed.starts[row]
                if tag.sizes[row] > 0:
                    span = slice(start, start + tag.sizes[row])
                    data[span] = data[span][::-1]
            self._bytes[row] = bytes(data)
        self.packed = PackedRecords.of(self._bytes)

    def _refuse_equal_signs(self) -> None:
        """They have been unpacked as N."""
        rows = self.offsets.searchsorted(np.flatnonzero(self.bases == ord("N")), "right") - 1
        for row in np.unique(rows).tolist():
            if self.packed.has_equal_sign(row):
                cause = "its bases are written as =, as by samtools calmd -e: give the file from before that"
                raise self.file.source.error(cause, self.before + row + 1)

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of `Reads` from which a writer gets these records back."""
        joined = [
            join([(read.number, main), *read.others])
            for read, main in zip(self._reads, self._bytes, strict=True)
        ]
        return {
            "record": np.array(joined, object),
            "group": np.array(self.groups, object),
            "program": np.array(self.packed.texts("PG"), object),
            "no_witness": self.packed.has_flag(_REPEATS_ANOTHER),
            "has_molecular_tag": self._has_molecular_tag(),
        }

    def _has_molecular_tag(self) -> np.ndarray:
        has = {tag: self.packed.find(tag).sizes > 0 for tag in (*_MOLECULAR_TAGS, "DS")}
        # Beside DS, the size of a set of duplicates, MI names that set, which was found by position alone.
        has["MI"] &= ~has.pop("DS")
        return np.any(list(has.values()), axis=0)
