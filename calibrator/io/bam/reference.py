"""The FASTA file of ``--reference``.

For a contig that its FASTA index lacks, htslib looks elsewhere: at the header's ``UR`` field, and by checksum
along ``REF_PATH``, which may name a server. So htslib is only ever given an index that lists every contig of
the header. Those that the user's FASTA lacks have entries that cannot be read.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import pysam
from pysam import AlignedSegment

from calibrator.core.headers import fields_of
from calibrator.errors import InputError
from calibrator.io.bam.htslib import scratch_folder
from calibrator.io.source import reason

_CHECKSUM_STEP = 1 << 22  # Bases are hashed so many at a time.
_LONGEST_EMPTY = 1 << 28  # htslib may load a whole contig before it fails, whatever length a header claims.
_COMPARED_RECORDS = 200
_FEWEST_COMPARED_BASES = 100
_MOST_MISMATCHES = 0.3  # Reads differ from their reference in a few bases of 100, and from another in 75.


class Contig(NamedTuple):
    name: str
    length: int
    checksum: str  # The header's M5, or "".


def contigs_in(lines: Iterable[str]) -> list[Contig]:
    """The contigs that the ``@SQ`` lines of a header describe."""
    contigs = []
    for line in lines:
        if not line.startswith("@SQ"):
            continue
        fields = fields_of(line)
        length = fields.get("LN", "")
        size = int(length) if length.isdecimal() else 0
        contigs.append(Contig(fields.get("SN", ""), size, fields.get("M5", "").lower()))
    return contigs


class _Version(NamedTuple):
    """One state of a file, by which its index and checksums are remembered."""

    path: Path
    size: int
    modified: int


class _Index(NamedTuple):
    lines: str  # The content of a .fai file.
    blocks: bytes | None  # The content of a .gzi file, if the FASTA is compressed.
    lengths: dict[str, int]


class Reference:
    """A FASTA file. It is open only inside `opened`, since a split run has hundreds of writers."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        try:
            file = Path(path).resolve()
            with file.open("rb") as stream:
                status = os.fstat(stream.fileno())
        except (OSError, ValueError) as error:
            raise InputError(self.name, f"the reference cannot be read: {reason(error)}") from None
        self._version = _Version(file, status.st_size, status.st_mtime_ns)
        index = _index_of(self._version)
        if index is None:
            raise InputError(self.name, "the reference must be a FASTA file, plain or compressed with bgzip")
        self._index = index

    def has(self, contig: Contig) -> bool:
        """A download that was cut short still has the name of its last contig, but not its length."""
        return self._index.lengths.get(contig.name) == contig.length

    def check(self, contig: Contig) -> None:
        """Refuse a reference that is not the one that the header describes."""
        length = self._index.lengths.get(contig.name)
        if length is None:
            raise self._wrong(f"it has no contig {contig.name!r}")
        if length != contig.length:
            raise self._wrong(f"its {contig.name!r} has {length:,} bases, and not {contig.length:,}")
        if contig.checksum and contig.checksum != self.checksum(contig):
            raise self._wrong(f"its {contig.name!r} does not have the checksum (M5) that the header states")

    def check_reads(self, records: Sequence[AlignedSegment], contigs: Sequence[Contig]) -> None:
        """Refuse a reference that the aligned bases contradict, as when only its names are right."""
        mapped = [record for record in records if is_aligned(record) and record.query_sequence]
        compared = 0
        mismatches = 0
        with self.opened() as fasta:
            for record in mapped[:_COMPARED_RECORDS]:
                contig = contigs[record.reference_id]
                self.check(contig)
                bases = self.fetch(fasta, contig, record.reference_start, record.reference_end or 0)
                pairs = _aligned_bases(record, bases)
                compared += len(pairs)
                mismatches += sum(ours != theirs for ours, theirs in pairs)
        if compared >= _FEWEST_COMPARED_BASES and mismatches > _MOST_MISMATCHES * compared:
            raise self._wrong(f"{mismatches / compared:.0%} of the aligned bases differ from it")

    def checksum(self, contig: Contig) -> str:
        return _checksum_of(self._version, contig.name)

    def fetch(self, fasta: pysam.FastaFile, contig: Contig, start: int, stop: int) -> str:
        """Bases in upper case. Those beyond the contig's end are N."""
        try:
            bases = fasta.fetch(contig.name, start, stop)
        except (OSError, ValueError):
            raise _damaged(self.name) from None
        return bases.upper().ljust(stop - start, "N")

    @contextmanager
    def opened(self) -> Iterator[pysam.FastaFile]:
        with scratch_folder() as folder, pysam.FastaFile(_linked(self._version, folder)) as fasta:
            yield fasta

    def complete_copy(self, folder: Path, contigs: Sequence[Contig]) -> str:
        """A path in ``folder`` that is safe to give htslib for a CRAM file with these contigs."""
        missing = [contig for contig in contigs if contig.name not in self._index.lengths]
        return _linked(self._version, folder, _unreadable_entries(missing))

    def _wrong(self, cause: str) -> InputError:
        return InputError(self.name, f"this is not the reference of the alignments: {cause}")


def empty_reference(folder: Path, contigs: Sequence[Contig]) -> str:
    """As `Reference.complete_copy`, if the user gave none. A CRAM file may well hold all that it needs.

    If it does not, htslib finds lines with no ends, and fails. A file that ends early would also stop it, but
    it would then print a line that no setting silences.
    """
    path = folder / "reference.fasta"
    path.symlink_to("/dev/zero")
    entries = [
        f"{contig.name}\t{min(max(contig.length, 1), _LONGEST_EMPTY)}\t0\t1\t2\n" for contig in contigs
    ]
    _write_text(folder / "reference.fasta.fai", "".join(entries))
    return str(path)


def is_aligned(record: AlignedSegment) -> bool:
    has_place = record.reference_id >= 0 and record.reference_start >= 0
    return has_place and not record.is_unmapped and record.cigarstring is not None


def _aligned_bases(record: AlignedSegment, theirs: str) -> list[tuple[str, str]]:
    """Each aligned base with the reference's, unless that is masked."""
    # pysam counts padding as bases of the read, and so would pair the wrong ones.
    if "P" in (record.cigarstring or ""):
        return []
    ours = record.query_sequence or ""
    pairs = []
    for offset, position in record.get_aligned_pairs(matches_only=True):
        base = theirs[position - record.reference_start]
        if base != "N":
            pairs.append((ours[offset], base))
    return pairs


def _unreadable_entries(contigs: Sequence[Contig]) -> str:
    far_beyond_the_end = 1 << 42
    # To htslib, a length of 0 means that the contig is still to be looked for.
    return "".join(
        f"{contig.name}\t{max(contig.length, 1)}\t{far_beyond_the_end}\t60\t61\n" for contig in contigs
    )


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, "utf-8", "surrogateescape")


def _damaged(name: object) -> InputError:
    return InputError(name, "the reference is damaged, or its index (.fai) is out of date")


def _link(version: _Version, folder: Path) -> Path:
    """A second name for the FASTA, so that htslib never writes an index into the user's folder."""
    link = folder / "reference.fasta"
    link.symlink_to(version.path)
    return link


def _linked(version: _Version, folder: Path, more_entries: str = "") -> str:
    index = _index_of(version)
    assert index is not None
    link = _link(version, folder)
    _write_text(Path(f"{link}.fai"), index.lines + more_entries)
    if index.blocks is not None:
        Path(f"{link}.gzi").write_bytes(index.blocks)
    return str(link)


@lru_cache(maxsize=4)
def _index_of(version: _Version) -> _Index | None:
    """The user's own index if it is up to date, or else a new one. It is None if the file is no FASTA."""
    with scratch_folder() as folder:
        link = _link(version, folder)
        for suffix in (".fai", ".gzi"):
            own = Path(f"{version.path}{suffix}")
            if os.access(own, os.R_OK) and own.stat().st_mtime_ns >= version.modified:
                Path(f"{link}{suffix}").write_bytes(own.read_bytes())
        try:
            with pysam.FastaFile(str(link)) as fasta:
                lengths = dict(zip(fasta.references, fasta.lengths, strict=True))
        except (OSError, ValueError):
            return None
        lines = Path(f"{link}.fai").read_text("utf-8", "surrogateescape")
        blocks = Path(f"{link}.gzi")
        return _Index(lines.rstrip("\n") + "\n", blocks.read_bytes() if blocks.exists() else None, lengths)


@lru_cache(maxsize=1 << 16)
def _checksum_of(version: _Version, contig: str) -> str:
    digest = hashlib.md5(usedforsecurity=False)
    with scratch_folder() as folder, pysam.FastaFile(_linked(version, folder)) as fasta:
        for start in range(0, fasta.get_reference_length(contig), _CHECKSUM_STEP):
            try:
                bases = fasta.fetch(contig, start, start + _CHECKSUM_STEP)
            except (OSError, ValueError):
                raise _damaged(version.path) from None
            digest.update(bases.upper().encode("utf-8", "surrogateescape"))
    return digest.hexdigest()
