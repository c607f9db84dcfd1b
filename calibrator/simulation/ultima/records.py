"""Simulated reads as the records of a sorted, indexed BAM file."""

from __future__ import annotations

import shutil
from array import array
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import pysam

from calibrator.io.bam.htslib import scratch_folder
from calibrator.io.bam.ultima_codec import PHRED_OFFSET
from calibrator.simulation.aligned_bam import MAPPING_QUALITY
from calibrator.simulation.bases import reverse_complement
from calibrator.simulation.ultima.instrument import FLOW_ORDER, LONGEST, Sequenced
from calibrator.simulation.ultima.template import CONTIG, Fragments

_GROUP_ID = "run"
_GROUP = {
    "ID": _GROUP_ID,
    "SM": "simulated",
    "PL": "ULTIMA",
    "FO": FLOW_ORDER,
    "mc": LONGEST,
    "tp": "reference",
}


class Window(NamedTuple):
    """The reads that start in one stretch of the genome."""

    names: list[str]
    fragments: Fragments
    sequenced: Sequenced

    def true_sequences(self) -> list[str]:
        text = self.sequenced.true_bases.tobytes().decode()
        offsets = self.fragments.offsets.tolist()
        return [text[span] for span in map(slice, offsets, offsets[1:])]


def write_bam(windows: Iterable[Window], reference: str, stream: BinaryIO, index_stream: BinaryIO) -> int:
    """Write the reads to ``stream`` and their index to ``index_stream``, and return their number."""
    header = {
        "HD": {"VN": "1.6", "SO": "coordinate"},
        "SQ": [{"SN": CONTIG, "LN": len(reference)}],
        "RG": [_GROUP],
    }
    letters = np.frombuffer(reference.encode(), np.uint8)
    count = 0
    # pysam needs files with names, which the streams may not have yet.
    with scratch_folder() as folder:
        path = folder / "run.bam"
        with pysam.AlignmentFile(str(path), "wb", header=header, format_options=["level=1"]) as file:
            for window in windows:
                count += len(window.names)
                for record in _records(window, letters):
                    file.write(record)
        pysam.index(str(path))
        for finished, destination in [(path, stream), (folder / "run.bam.bai", index_stream)]:
            with finished.open("rb") as source:
                shutil.copyfileobj(source, destination)
    return count


def _records(window: Window, reference: np.ndarray) -> Iterator[pysam.AlignedSegment]:
    calls = window.sequenced.calls
    values = window.sequenced.values
    text = calls.bases.tobytes().decode()
    qualities = values.qualities.tobytes()
    tp = values.tp.tobytes()
    t0 = (values.t0 + np.uint8(PHRED_OFFSET)).tobytes().decode()
    offsets = calls.offsets.tolist()
    for row, is_reverse in enumerate(window.fragments.is_reverse.tolist()):
        span = slice(offsets[row], offsets[row + 1])
        direction = -1 if is_reverse else 1
        bases = reverse_complement(text[span]) if is_reverse else text[span]
        record = pysam.AlignedSegment()
        record.query_name = window.names[row]
        record.flag = pysam.FREVERSE if is_reverse else 0
        record.query_sequence = bases
        record.query_qualities = array("B", qualities[span][::direction])
        _align(record, bases, window, row, reference)
        record.set_tag("tp", array("b", tp[span][::direction]))
        record.set_tag("t0", t0[span][::direction], "Z")
        record.set_tag("RG", _GROUP_ID, "Z")
        yield record


def _align(record: pysam.AlignedSegment, bases: str, window: Window, row: int, reference: np.ndarray) -> None:
    from calibrator.io.bam.realign import describe_alignment
    from calibrator.simulation.ultima.kernels import true_cigar

    fragments = window.fragments
    positions = fragments.positions[fragments.offsets[row] : fragments.offsets[row + 1]]
    direction = -1 if record.is_reverse else 1
    true_lengths = window.sequenced.true_lengths[row, ::direction]
    cigar = true_cigar(true_lengths, window.sequenced.lengths[row, ::direction], positions)
    start = int(positions[0])
    distance, md = describe_alignment(np.frombuffer(bases.encode(), np.uint8), cigar, reference[start:])
    record.reference_id = 0
    record.reference_start = start
    record.mapping_quality = MAPPING_QUALITY
    record.cigartuples = cigar.tolist()
    record.set_tag("NM", distance)
    record.set_tag("MD", md.tobytes().decode(), "Z")
