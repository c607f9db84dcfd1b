"""Reading BAM, SAM and CRAM, aligned or not. Each read comes once, in the direction it was sequenced."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import chain, islice

from calibrator.core.reads import Reads
from calibrator.io.bam import platforms
from calibrator.io.bam.families import Family, read_families
from calibrator.io.bam.file import InputFile
from calibrator.io.bam.records import Records
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

_FIRST_LOOK = 500  # The kind of file is told from so many reads.
_MOST_LOOKS = 20  # A file may start with reads that have lost their tags.
_NO_FLOW_TAGS = (
    "its reads have no flow signals (ZM or FZ tags) and no probabilities (Ultima Genomics' tp): for Ion "
    "Torrent, use the unaligned BAM from Torrent Suite's basecaller_results folder, or the run's 1.wells; "
    "FASTQ and SRA exports drop these tags"
)


def read_batches(source: Source) -> Iterator[Reads]:
    with InputFile(source) as file:
        handle = file.open()
        with closing(read_families(file, handle)) as families:  # type: ignore[type-var]
            for reads in batches_of(file, families):
                file.note_progress(handle)
                yield reads


def batches_of(
    file: InputFile, families: Iterator[Family], head: Iterator[Family] | None = None
) -> Iterator[Reads]:
    """The reads of a whole file, or of any part of it. A part needs ``head``, the file's own first reads."""
    first = _take(file, head or families, _FIRST_LOOK)
    if not first:
        return
    name, tag_reader = _recognise(file, first, head or families)
    header = {"platform": name, "read_groups": file.read_groups, "lines": file.lines}
    remaining = families if head else chain(first, families)
    file.reads_so_far = 0
    while batch := _take(file, remaining, tag_reader.batch_size):
        records = Records(file, batch, before=file.reads_so_far - len(batch))
        reads = tag_reader.reads(records)
        yield replace(reads, columns=records.columns() | reads.columns, header=header | reads.header)
    tag_reader.finish()


def _recognise(
    file: InputFile, first: list[Family], families: Iterator[Family]
) -> tuple[str, platforms.TagReader]:
    """The platform's name and reader. Any further reads that had to be looked at are added to ``first``."""
    for _ in range(_MOST_LOOKS):
        records = Records(file, first)
        found = platforms.recognise(records)
        if found is not None:
            name, platform = found
            logger.debug("%s: its reads have the tags of the platform %r", file.source.name, name)
            if file.reference is not None:
                file.reference.check_reads(records.main, file.contigs)
            return name, platform.tag_reader(records)
        more = _take(file, families, _FIRST_LOOK)
        if not more:
            break
        first += more
    raise file.source.error(_NO_FLOW_TAGS)


def _take(file: InputFile, families: Iterator[Family], count: int) -> list[Family]:
    taken = []
    with file.guarded():
        for family in islice(families, count):
            taken.append(family)
            file.reads_so_far += 1
    return taken
