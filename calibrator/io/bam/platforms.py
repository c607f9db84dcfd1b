"""What differs between sequencers: which tags hold the flow data, and how they follow new calls.

A platform is a module with the three functions of `Platform`, and an entry in `_MODULES`. One whose runs are
very large may also have a `RecordEditor`, by the name ``edit_records``.
"""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import Protocol

from pysam import AlignedSegment

from calibrator.core.reads import Calls, Reads
from calibrator.io.bam.packed import PackedRecords
from calibrator.io.bam.records import Records
from calibrator.io.bam.reference import Contig, Reference

# `Reads.header["platform"]` is a key of this.
_MODULES = {"ion": "calibrator.io.bam.ion", "ultima": "calibrator.io.bam.ultima"}


class TagReader(Protocol):
    """Makes reads from the records of one file."""

    batch_size: int

    def reads(self, records: Records) -> Reads:
        """The reads, whose columns and header need only hold what the platform adds or changes."""

    def finish(self) -> None:
        """Give the warnings that count the reads of the whole file."""


class TagWriter(Protocol):
    def __call__(self, row: int, record: AlignedSegment, old_size: int | None) -> list[str]:
        """Set the tags of one read of a batch, and name those that hold for its other records too.

        The record has its new bases and its final flag. It had ``old_size`` bases, unless it is new.
        """

    def copy(self, row: int, tags: list[str], main: AlignedSegment, other: AlignedSegment) -> None:
        """Bring those tags from the read's main record to a secondary or supplementary one."""


class RecordEditor(Protocol):
    def __call__(
        self, reads: Reads, records: PackedRecords, contigs: Sequence[Contig], reference: Reference | None
    ) -> list[bytes]:
        """The bytes that `rebuild` would give each aligned record, or none where that is left to it."""


class Platform(Protocol):
    def recognises(self, first: Records) -> bool:
        """Whether any of these reads has the platform's flow data."""

    def tag_reader(self, first: Records) -> TagReader:
        """A reader for the file that starts with these reads. It is given them again later."""

    def tag_writer(self, reads: Reads, calls: Calls) -> TagWriter:
        """A writer for a batch, whose new calls are ``calls``."""


def recognise(first: Records) -> tuple[str, Platform] | None:
    """The name and the module of the platform that made these reads."""
    for name, module in _MODULES.items():
        platform: Platform = import_module(module)
        if platform.recognises(first):
            return name, platform
    return None


def platform_of(reads: Reads) -> Platform:
    """The platform whose tags can hold these reads, wherever they came from."""
    return import_module(_MODULES["ion" if reads.has_signals else "ultima"])


def editor_of(reads: Reads) -> RecordEditor | None:
    return getattr(platform_of(reads), "edit_records", None)
