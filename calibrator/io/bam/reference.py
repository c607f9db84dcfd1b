"""The FASTA file of ``--reference``.

For a contig that its FASTA index lacks, htslib looks elsewhere: at the header's ``UR`` field, and by checksum
along ``REF_PATH``, which may name a server. So htslib is only ever given an index that lists every contig of
the header. Those that the user's FASTA lacks have entries that cannot be read.
"""

from __future__ import annotations

import gzip
import hashlib
import os
import re
import threading
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import pysam
from pysam import AlignedSegment

from calibrator.core.headers import fields_of
from calibrator.core.subsample import evenly_spaced
from calibrator.errors import InputError
from calibrator.io.bam.htslib import quietly, scratch_folder, unpack
from calibrator.io.bam.packed import starts_of
from calibrator.io.source import reason

_CHECKSUM_STEP = 1 << 22  # Bases are hashed so many at a time.
_LONGEST_EMPTY = 1 << 28  # htslib may load a whole contig before it fails, whatever length a header claims.
_COMPARED_RECORDS = 10  # Of each batch, and of each new contig. A panel may have thousands of those.
_FEWEST_COMPARED_BASES = 100
_MOST_MISMATCHES = 0.3  # Reads differ from their reference in a few bases of 100, and from another in 60.
# Bisulphite turns C into T, on either strand. Each pair is a read's base and the reference's.
_CONVERTED = {("T", "C"), ("A", "G")}
_LONGEST_TITLE = 1 << 20
_TITLE = re.compile(rb"([^\s>]?)\s*>(\S*)(?:[^\S\n].*)?\n")
_PAIRING = (pysam.CMATCH, pysam.CEQUAL, pysam.CDIFF)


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
    checksums: dict[str, str]  # Those that have been worked out so far.


class _OpenFasta:
    """One handle for all readers and writers. A split run has hundreds, and many contigs are slow to open."""

    def __init__(self, version: _Version) -> None:
        self._lock = threading.Lock()
        with scratch_folder() as folder:
            self._file = pysam.FastaFile(_linked(version, folder))

    def fetch(self, contig: str, start: int, stop: int) -> str:
        with self._lock, quietly:
            return self._file.fetch(contig, start, stop).upper()


# By the process too, since a forked one would share the handle's position.
_OPEN_FASTAS: WeakValueDictionary[tuple[_Version, int], _OpenFasta] = WeakValueDictionary()


class Reference:
    """A FASTA file. It stays open for as long as any such object for it is in use."""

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
        key = self._version, os.getpid()
        self._fasta = _OPEN_FASTAS[key] = _OPEN_FASTAS.get(key) or _OpenFasta(self._version)
        self._confirmed: set[Contig] = set()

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

    def check_reads(self, records: Sequence[bytes], contigs: Sequence[Contig]) -> None:
        """Refuse a reference that some of a batch's records contradict, as when only its names are right."""
        numbers = starts_of(records)[0]
        placed = np.flatnonzero(numbers >= 0)
        rows = set(placed[evenly_spaced(len(placed), _COMPARED_RECORDS)].tolist())
        for number in np.unique(numbers[placed]).tolist():
            if contigs[number] not in self._confirmed:
                self.check(contigs[number])
                own = np.flatnonzero(numbers == number)
                rows.update(own[evenly_spaced(len(own), _COMPARED_RECORDS)].tolist())
        if rows:
            chosen = unpack([records[row] for row in sorted(rows, key=numbers.__getitem__)], len(contigs))
            for number, own_records in groupby(chosen, attrgetter("reference_id")):
                self._compare(own_records, contigs[number])

    def _compare(self, records: Iterable[AlignedSegment], contig: Contig) -> None:
        """One record may be misaligned, so it takes two to show that a part of a contig is wrong."""
        tallies = [(0, 0)]
        for record in records:
            if is_aligned(record) and record.query_sequence:
                bases = self.fetch(contig, record.reference_start, record.reference_end or 0)
                tallies.append(_tally(*_aligned_bases(record, bases)))
        mismatches, sizes = np.transpose(tallies)
        contradicts = mismatches > _MOST_MISMATCHES * sizes
        is_shown = contradicts.sum() > 1 or (contig not in self._confirmed and contradicts[sizes > 0].all())
        if is_shown and sizes[contradicts].sum() >= _FEWEST_COMPARED_BASES:
            share = mismatches[contradicts].sum() / sizes[contradicts].sum()
            raise self._wrong(
                f"in places on {contig.name!r}, {share:.0%} of the aligned bases differ from it"
            )
        if sizes.sum() >= _FEWEST_COMPARED_BASES:
            self._confirmed.add(contig)

    def checksum(self, contig: Contig) -> str:
        if contig.name not in self._index.checksums:
            digest = hashlib.md5(usedforsecurity=False)
            length = self._index.lengths[contig.name]
            for start in range(0, length, _CHECKSUM_STEP):
                bases = self.fetch(contig, start, min(start + _CHECKSUM_STEP, length))
                digest.update(bases.encode("utf-8", "surrogateescape"))
            self._index.checksums[contig.name] = digest.hexdigest()
        return self._index.checksums[contig.name]

    def fetch(self, contig: Contig, start: int, stop: int) -> str:
        """Bases in upper case. Those beyond the contig's end are N."""
        try:
            return self._fasta.fetch(contig.name, start, stop).ljust(stop - start, "N")
        except (OSError, ValueError):
            raise _damaged(self.name) from None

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


def _aligned_bases(record: AlignedSegment, theirs: str) -> tuple[str, str]:
    """The bases of the read and of the reference that are aligned to each other."""
    ours = record.query_sequence or ""
    blocks = []
    offset = position = 0
    for code, size in record.cigartuples or []:
        if code in _PAIRING:
            blocks.append((ours[offset : offset + size], theirs[position : position + size]))
        offset += size * (code in (*_PAIRING, pysam.CINS, pysam.CSOFT_CLIP))
        position += size * (code in (*_PAIRING, pysam.CDEL, pysam.CREF_SKIP))
    return "".join(block[0] for block in blocks), "".join(block[1] for block in blocks)


def _tally(ours: str, theirs: str) -> tuple[int, int]:
    """The mismatches, and the bases that the reference does not mask."""
    pairs = [] if ours == theirs else [pair for pair in zip(ours, theirs, strict=False) if pair[0] != pair[1]]
    mismatches = sum(pair[0] not in "N=" and pair[1] != "N" and pair not in _CONVERTED for pair in pairs)
    return mismatches, len(theirs) - theirs.count("N")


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
    """The user's own index if it fits the file, or else a new one. It is None if the file is no FASTA."""
    own = {suffix: Path(f"{version.path}{suffix}") for suffix in (".fai", ".gzi")}
    recent = {
        suffix: path.read_bytes()
        for suffix, path in own.items()
        if os.access(path, os.R_OK) and path.stat().st_mtime_ns >= version.modified
    }
    index = _load_index(version, recent) if recent else None
    return index if index and _fits(index, version.path) else _load_index(version, {})


def _load_index(version: _Version, files: dict[str, bytes]) -> _Index | None:
    """htslib makes whatever is not among ``files``, which are given by their suffixes."""
    with scratch_folder() as folder:
        link = _link(version, folder)
        for suffix, content in files.items():
            Path(f"{link}{suffix}").write_bytes(content)
        try:
            with pysam.FastaFile(str(link)) as fasta:
                lengths = dict(zip(fasta.references, fasta.lengths, strict=True))
        except (OSError, ValueError):
            return None
        lines = Path(f"{link}.fai").read_text("utf-8", "surrogateescape")
        blocks = Path(f"{link}.gzi")
        return _Index(
            lines.rstrip("\n") + "\n", blocks.read_bytes() if blocks.exists() else None, lengths, {}
        )


def _fits(index: _Index, path: Path) -> bool:
    """Whether each contig starts, breaks its first line and ends where the index says. Dates cannot tell."""
    end = 0
    try:
        with path.open("rb") as file:
            for line in index.lines.encode("utf-8", "surrogateescape").splitlines():
                name, *numbers = line.split(b"\t")
                length, start, line_bases, line_bytes = map(int, numbers)
                first_line = min(length, line_bases, _LONGEST_TITLE)
                if not 0 < start - end < _LONGEST_TITLE:
                    return False
                # The first byte is the last base of the contig before, if there is one.
                before = max(end - 1, 0)
                text = _bytes_at(file, index, before, start - before + first_line + 1)
                bases = text[start - before :].split(b"\n")[0].rstrip()
                title = _TITLE.fullmatch(text, 0, start - before)
                if not title or title[2] != name or bool(title[1]) != bool(end) or len(bases) != first_line:
                    return False
                lines, last = divmod(length - 1, line_bases)
                end = start + lines * line_bytes + last + 1
            return bool(re.fullmatch(rb"\S\s*", _bytes_at(file, index, end - 1, _LONGEST_TITLE)))
    except (OSError, ValueError, EOFError, ArithmeticError, zlib.error):
        return False


def _bytes_at(file: BinaryIO, index: _Index, offset: int, size: int) -> bytes:
    """Some of the FASTA's text. A .gzi file lists each block's offsets in the file and in the text."""
    if index.blocks is None:
        file.seek(offset)
        return file.read(size)
    blocks = np.frombuffer(index.blocks, "<i8", offset=8).reshape(-1, 2)
    passed = blocks[:, 1].searchsorted(offset, "right")
    in_file, in_text = blocks[passed - 1].tolist() if passed else (0, 0)
    file.seek(in_file)
    with gzip.GzipFile(fileobj=file) as text:
        text.seek(offset - in_text)
        return text.read(size)
