"""Reading BAM, SAM and CRAM, aligned or not. Each read comes once, in the direction it was sequenced."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice

from calibrator.core.columns import Columns
from calibrator.core.reads import Reads
from calibrator.core.threads import read_ahead
from calibrator.io.bam.file import InputFile, ReadRecords, Records, records_by_read
from calibrator.io.bam.ion import IonTagReader
from calibrator.io.bam.ultima import UltimaTagReader
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

_FIRST_LOOK = 500  # The kind of file is told from so many reads.
_MOST_LOOKS = 20  # A file may start with reads that have lost their tags.
_NO_FLOW_TAGS = "its reads have no flow signals (ZM or FZ tags) and no probabilities (Ultima Genomics' tp)"
# These are by the platform that a read group states.
_ADVICE = {
    "IONTORRENT": "for Ion Torrent, use the unaligned BAM from Torrent Suite's basecaller_results folder, "
    "or the run's 1.wells",
    "ULTIMA": "for Ultima Genomics, use the instrument's own CRAM or BAM, or carry the tags through the "
    "aligner with samtools fastq -T tp,t0",
    "LS454": "for 454, use the run's SFF file",
}


def read_batches(source: Source) -> Iterator[Reads]:
    with InputFile(source) as file, closing(records_by_read(file)) as by_read:  # type: ignore[type-var]
        yield from batches_of(file, by_read)


def batches_of(
    file: InputFile, by_read: Iterator[ReadRecords], head: Iterator[ReadRecords] | None = None
) -> Iterator[Reads]:
    """The reads of a whole file, or of any part of it. A part needs ``head``, the file's own first reads."""
    first = _take(file, head or by_read, _FIRST_LOOK)
    if not first:
        return
    tag_reader = _recognise(file, first, head or by_read)
    header = {"platform": tag_reader.platform, "read_groups": file.read_groups, "lines": file.lines}
    remaining = by_read if head else chain(first, by_read)
    file.reads_so_far = 0

    def unpacked() -> Iterator[Records]:
        while batch := _take(file, remaining, tag_reader.batch_size):
            yield Records(file, batch, before=file.reads_so_far - len(batch))

    # Inflating the records takes about as long as decoding their tags.
    with closing(read_ahead(unpacked(), waits=True)) as each:
        for records in each:
            reads = tag_reader.reads(records)
            yield replace(
                reads, columns=Columns(records.columns() | reads.columns), header=header | reads.header
            )
    tag_reader.finish()


def _recognise(
    file: InputFile, first: list[ReadRecords], by_read: Iterator[ReadRecords]
) -> IonTagReader | UltimaTagReader:
    """The reader of the file's tags. Any further reads that had to be looked at are added to ``first``."""
    for _ in range(_MOST_LOOKS):
        records = Records(file, first)
        for tag_reader in (IonTagReader, UltimaTagReader):
            if tag_reader.recognises(records):
                logger.debug("%s: its reads have the tags of %r", file.source.name, tag_reader.platform)
                return tag_reader(records)
        more = _take(file, by_read, _FIRST_LOOK)
        if not more:
            break
        first += more
    raise file.source.error(f"{_NO_FLOW_TAGS}: {_advice_for(file)}")


def _advice_for(file: InputFile) -> str:
    platforms = sorted({group["PL"].upper() for group in file.read_groups if group.get("PL")})
    advice = [text for platform, text in _ADVICE.items() if platform in platforms or not platforms]
    if not advice:
        return f"its platform is {platforms[0][:40]!r}, and not 454, Ion Torrent or Ultima Genomics"
    return "; ".join([*advice, "FASTQ and SRA exports drop these tags"])


def _take(file: InputFile, by_read: Iterator[ReadRecords], count: int) -> list[ReadRecords]:
    taken = []
    with file.guarded():
        for read in islice(by_read, count):
            taken.append(read)
            file.reads_so_far += 1
    return taken
