"""Simulated reads as the sorted, aligned BAM file that an Ion Torrent laboratory would have."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import BinaryIO

import pysam

from calibrator.core.reads import Reads
from calibrator.io import create_writer
from calibrator.io.streams import reporting
from calibrator.simulation.alignments import ReadAlignment

MAPPING_QUALITY = 60


def write_aligned_bam(
    reads: Reads,
    alignments: Sequence[ReadAlignment | None],
    reference: Mapping[str, str],
    stream: BinaryIO,
    index_stream: BinaryIO,
) -> None:
    """Write the reads with their flow tags and alignments to ``stream``, and the index beside it."""
    # pysam needs files with names, which the streams may not have yet.
    with reporting("the temporary folder (TMPDIR)"), tempfile.TemporaryDirectory() as folder:
        unaligned = Path(folder, "unaligned.bam")
        aligned = Path(folder, "aligned.bam")
        index = Path(folder, "aligned.bam.bai")
        with unaligned.open("w+b") as file, create_writer(file, "bam", name=str(unaligned)) as writer:
            writer.write(reads)
        _add_alignments(unaligned, aligned, dict(zip(reads.names, alignments, strict=True)), reference)
        pysam.index(str(aligned))
        for path, destination in [(aligned, stream), (index, index_stream)]:
            with path.open("rb") as source:
                shutil.copyfileobj(source, destination)


def _add_alignments(
    unaligned: Path,
    aligned: Path,
    alignments: Mapping[str, ReadAlignment | None],
    reference: Mapping[str, str],
) -> None:
    with pysam.AlignmentFile(str(unaligned), check_sq=False) as source:
        header = _aligned_header(source.header, reference)
        records = [pysam.AlignedSegment.fromstring(record.to_string(), header) for record in source]
    for record in records:
        alignment = alignments[str(record.query_name)]
        if alignment is not None:
            _set_alignment(record, alignment)
    records.sort(key=lambda record: (record.is_unmapped, record.reference_id, record.reference_start))
    with pysam.AlignmentFile(str(aligned), "wb", header=header) as destination:
        for record in records:
            destination.write(record)


def _aligned_header(unaligned: pysam.AlignmentHeader, reference: Mapping[str, str]) -> pysam.AlignmentHeader:
    lines = unaligned.to_dict()
    lines["HD"] = {"VN": "1.6", "SO": "coordinate"}
    lines["SQ"] = [{"SN": name, "LN": len(bases)} for name, bases in reference.items()]
    for group in lines["RG"]:
        group["PL"] = "IONTORRENT"
    # The file stands for an instrument's output, so it must not say that calibrator has been over it.
    lines.pop("PG", None)
    return pysam.AlignmentHeader.from_dict(lines)


def _set_alignment(record: pysam.AlignedSegment, alignment: ReadAlignment) -> None:
    """Place the record on the reference. Its flow tags stay in the order of sequencing."""
    # Setting the bases erases the qualities.
    qualities = record.query_qualities
    if alignment.is_reverse and qualities is not None:
        qualities = qualities[::-1]
    record.query_sequence = alignment.bases
    record.query_qualities = qualities
    record.is_unmapped = False
    record.is_reverse = alignment.is_reverse
    record.reference_name = alignment.contig
    record.reference_start = alignment.position
    record.mapping_quality = MAPPING_QUALITY
    record.cigarstring = alignment.cigar
    record.set_tag("NM", alignment.edit_distance)
    record.set_tag("MD", alignment.mismatches)
