"""An open BAM, SAM or CRAM input, whose every failure is one clear line."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

import pysam
from pysam import AlignedSegment

from calibrator.core.cleanup import temporary_folder
from calibrator.core.headers import fields_of
from calibrator.errors import CalibratorError, InputError
from calibrator.io.bam import cram, detect
from calibrator.io.bam.htslib import AlignmentFile, cannot_spool, quietly
from calibrator.io.bam.reference import Contig, Reference, contigs_in, empty_reference
from calibrator.io.messenger import reason
from calibrator.io.source import Source

# Asked for only flags, contigs and positions, htslib decodes a CRAM file without its reference.
_ONLY_POSITIONS = "required_fields=0xe"


class InputFile:
    """The header of an input, and any number of passes over its records.

    Whatever touches a handle or its records must do so inside `guarded`.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.reads_so_far = 0  # This is only for messages.
        self.reference = None if source.reference is None else Reference(source.reference)
        self._is_cram = detect.is_cram(source)
        self._resources = ExitStack()
        self._reference_path: str | None = None
        self._checked_contigs: set[int] = {-1}
        with self.guarded(), self._open() as handle:
            lines = [line for line in str(handle.header).split("\n") if line]
            self.contigs = _contigs_of(handle, lines)
            if self._is_cram:
                self._check_cram()
        self.read_groups = [fields_of(line) for line in lines if line.startswith("@RG\t")]
        self.lines = _with_contigs([line for line in lines if not line.startswith("@RG\t")], self.contigs)

    def open(self) -> pysam.AlignmentFile:
        """A new handle at the first record. It is closed with this file."""
        with self.guarded():
            if self._is_cram and self.contigs and self._reference_path is None:
                self._reference_path = self._complete_reference()
            handle = self._open(reference_filename=self._reference_path)
        self._resources.callback(_close, handle)
        return handle

    def checked(self, records: Iterator[AlignedSegment]) -> Iterator[AlignedSegment]:
        """The records of a handle, with the reference checked for each contig as it is reached."""
        try:
            for record in records:
                if record.reference_id not in self._checked_contigs:
                    self._check_contig(record.reference_id)
                yield record
        except OSError:
            if self._is_cram:
                self._blame_reference()
            raise

    def note_progress(self, handle: pysam.AlignmentFile) -> None:
        with suppress(OSError, OverflowError, NotImplementedError):
            offset = handle.tell()
            if handle.is_bam:
                offset >>= 16  # The rest of a virtual offset counts within a compressed block.
            if offset > 0 and self.source.size:
                self.source.progress = min(offset / self.source.size, 1.0)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn whatever pysam raises on a damaged file into an `InputError`."""
        try:
            with quietly:
                yield
        except CalibratorError:
            raise
        except Exception as error:  # pysam raises all manner of built-in errors.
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

    def _check_contig(self, number: int) -> None:
        if self.reference is not None:
            self.reference.check(self.contigs[number])
        self._checked_contigs.add(number)

    def _check_cram(self) -> None:
        """Make sure that htslib will find all that it needs in the user's reference."""
        if not cram.has_end_marker(self.source.path()):
            raise self.source.error("truncated: the CRAM file lacks its end marker")
        if self.reference is not None and all(map(self.reference.has_whole, self.contigs)):
            return
        for number in self._needed_contigs():
            if self.reference is None:
                raise self.source.error("this CRAM file needs its reference: give it with --reference FASTA")
            self._check_contig(number)

    def _needed_contigs(self) -> list[int]:
        needed = cram.needed_contigs(self.source.path())
        if cram.SEVERAL_CONTIGS in needed:
            with self._open(format_options=[_ONLY_POSITIONS]) as handle:
                needed = {record.reference_id for record in handle.fetch(until_eof=True)} - {-1}
        return sorted(needed)

    def _blame_reference(self) -> None:
        """htslib fails in the same way on a damaged CRAM file as on a wrong base in its reference."""
        if self.reference is None:
            return
        needed = self._needed_contigs()
        for number in needed:
            self._check_contig(number)
        if not all(self.contigs[number].checksum for number in needed):
            raise self.source.error(f"it is damaged, or {self.reference.name} is not its reference")

    def _damaged(self, error: Exception) -> InputError:
        kind = "CRAM" if self._is_cram else "BAM" if detect.is_bam(self.source) else "SAM"
        if "EOF marker" in str(error):
            return self.source.error(f"truncated: the {kind} file lacks its end marker")
        cause = f"the {kind} file is damaged or truncated: {reason(error)[:200]}"
        return self.source.error(cause, read=self.reads_so_far + 1 if self.reads_so_far else None)


def _close(handle: pysam.AlignmentFile) -> None:
    with quietly, suppress(OSError):  # htslib repeats a failure that has been reported already.
        handle.close()


def _contigs_of(handle: pysam.AlignmentFile, lines: list[str]) -> list[Contig]:
    """The contigs as records number them. BAM lists them twice, and its text may disagree with that list."""
    stated = contigs_in(line for line in lines if line.startswith("@SQ\t"))
    checksums = {contig.name: contig.checksum for contig in stated}
    sizes = zip(handle.references, handle.lengths, strict=True)
    return [Contig(name, length, checksums.get(name, "")) for name, length in sizes]


def _with_contigs(lines: list[str], contigs: list[Contig]) -> list[str]:
    """The header's lines, with ``@SQ`` lines that agree with the records."""
    if contigs_in(line for line in lines if line.startswith("@SQ\t")) == contigs:
        return lines
    others = [line for line in lines if not line.startswith("@SQ\t")]
    return others + [f"@SQ\tSN:{contig.name}\tLN:{contig.length}" for contig in contigs]
