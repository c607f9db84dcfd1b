"""Joining the BAM files of a run's regions into one BAM, SAM or CRAM file."""

from __future__ import annotations

import heapq
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path

import pysam
from pysam import AlignedSegment

from calibrator.core.headers import fields_of, with_field
from calibrator.errors import InputError, OutputError
from calibrator.io.bam.htslib import AlignmentFile, quietly
from calibrator.io.bam.reference import Reference, contigs_in
from calibrator.io.source import reason

_MODES = {"bam": "wb", "sam": "w", "cram": "wc"}
# These are as in `writer`, which says why.
_OPTIONS = {"bam": ["level=3"], "sam": [], "cram": ["version=3.0", "store_md=1", "store_nm=1"]}
_CRAM_FILE_NAME = slice(6, 26)
_LONGEST_BAI_CONTIG = 1 << 29
_AFTER_ALL_CONTIGS = 1 << 31


def merge_records(
    pieces: Sequence[Path],
    path: Path,
    format: str,
    reference: str | os.PathLike[str] | None,
    threads: int,
) -> str | None:
    """Write the records of all pieces to ``path``. The result is the suffix of its index, if it has one.

    Realignment can move a record past the edge of its region, so sorted pieces are merged by position.
    ``reference`` is for aligned CRAM, and links to it are made beside ``path``.
    """
    with quietly, ExitStack() as resources:
        files = [resources.enter_context(_opened(piece)) for piece in pieces]
        lines = _joined_header(files)
        is_sorted = fields_of(lines[0]).get("SO") == "coordinate"
        each_piece = list(map(_records_of, files, pieces))
        records = heapq.merge(*each_piece, key=_position) if is_sorted else chain(*each_piece)
        try:
            with _created(path, format, lines, reference, threads) as merged:
                for record in records:
                    merged.write(record)
            if format == "cram":
                _blank_name(path)
            return _index(path, format, lines) if is_sorted else None
        except (OSError, pysam.SamtoolsError) as error:
            raise OutputError(
                path, f"cannot be written, perhaps for lack of space: {reason(error)}"
            ) from None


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
    """The pieces differ only in the read groups that were made for reads without one."""
    groups: dict[str, str] = {}
    for file in files:
        for line in str(file.header).split("\n"):
            if line.startswith("@RG\t"):
                groups.setdefault(fields_of(line)["ID"], line)
    others = [line for line in str(files[0].header).split("\n") if line and not line.startswith("@RG\t")]
    before = sum(line.startswith(("@HD\t", "@SQ\t")) for line in others)
    return [*others[:before], *groups.values(), *others[before:]]


def _created(
    path: Path, format: str, lines: list[str], reference: str | os.PathLike[str] | None, threads: int
) -> pysam.AlignmentFile:
    options = _OPTIONS[format]
    fasta = None
    if format == "cram" and reference is None:
        options = [*options, "no_ref=1"]
    elif format == "cram" and reference is not None:
        fasta = Reference(reference)
        lines = [_with_checksum(line, fasta) for line in lines]
    header = pysam.AlignmentHeader.from_text("".join(f"{line}\n" for line in lines))
    # Only BAM is known to come out the same for any number of threads.
    threads = threads if format == "bam" else 1
    file = AlignmentFile(str(path), _MODES[format], header=header, format_options=options, threads=threads)
    if fasta:
        file.add_hts_options(
            [f"reference={fasta.complete_copy(path.parent, contigs_in(_contig_lines(lines)))}"]
        )
    return file


def _contig_lines(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if line.startswith("@SQ\t")]


def _with_checksum(line: str, reference: Reference) -> str:
    """htslib would look elsewhere for any contig that has no checksum."""
    for contig in contigs_in(_contig_lines([line])):
        if not contig.checksum:
            reference.check(contig)
            return with_field(line, "M5", reference.checksum(contig))
    return line


def _blank_name(path: Path) -> None:
    with path.open("r+b") as file:
        file.seek(_CRAM_FILE_NAME.start)
        file.write(bytes(_CRAM_FILE_NAME.stop - _CRAM_FILE_NAME.start))


def _index(path: Path, format: str, lines: list[str]) -> str | None:
    if format == "sam":
        return None
    suffix = ".crai"
    if format == "bam":
        longest = max((contig.length for contig in contigs_in(_contig_lines(lines))), default=0)
        suffix = ".bai" if longest <= _LONGEST_BAI_CONTIG else ".csi"
    pysam.index(*(["-c"] if suffix == ".csi" else []), str(path), f"{path}{suffix}")
    return suffix
