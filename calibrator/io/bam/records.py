"""The header and records of a BAM file through pysam: each read once, and every failure one line."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.columns import FLOW_TAGS, TEXT_TAGS
from calibrator.errors import CalibratorError
from calibrator.io.source import Source, reason

_REVERSE, _NOT_PRIMARY, _HARD_CLIP = 0x10, 0x900, 5
_TAGS = [(tag, tag.encode()) for tag in (*FLOW_TAGS, *TEXT_TAGS, "RG")]
_COMPLEMENT = str.maketrans("ACGT", "TGCA")


class Record(NamedTuple):
    """A read in the order in which it was sequenced."""

    name: str
    sequence: str
    qualities: Any  # bytes-like, or None
    tags: dict[str, Any]
    clipped_start: int  # bases before the first that were hard-clipped


class BamFile:
    def __init__(self, source: Source) -> None:
        try:
            import pysam
        except ImportError:
            raise source.error("reading BAM needs pysam: pip install 'flowgram-calibrator[bam]'") from None
        self._pysam, self._source = pysam, source
        self.count = 0  # of the reads taken so far
        with self._guarded():
            self._file = self._open()
        self._records = self._each_once()

    def header_lines(self, kind: str) -> list[dict[str, str]]:
        """The fields of each header line of one kind, such as RG."""
        with self._guarded():
            lines = [line.split("\t") for line in str(self._file.header).split("\n")]
        return [
            {field[:2]: field[3:] for field in line[1:] if field[2:3] == ":"}
            for line in lines
            if line[0] == f"@{kind}"
        ]

    def take(self, count: int) -> list[Record]:
        """The next reads; none at the end of the file."""
        records: list[Record] = []
        with self._guarded():
            for found in islice(self._records, count):
                sequence, qualities = found.query_sequence or "", found.query_qualities
                start = end = 0
                if cigar := found.cigartuples:
                    start = cigar[0][1] if cigar[0][0] == _HARD_CLIP else 0
                    end = cigar[-1][1] if cigar[-1][0] == _HARD_CLIP else 0
                if found.flag & _REVERSE:
                    sequence, qualities = sequence.translate(_COMPLEMENT)[::-1], qualities and qualities[::-1]
                    start = end
                name = found.query_name or ""
                # Asked for one by one, htslib checks each tag's size; get_tags() can crash on a damaged one.
                tags = {tag: found.get_tag(raw) for tag, raw in _TAGS if found.has_tag(raw)}
                records.append(Record(name, sequence, qualities, tags, start))
                self.count += 1
            with suppress(OSError, OverflowError):
                self._source.progress = min(max(self._file.tell() >> 16, 0) / (self._source.size or 1), 1.0)
        return records

    def close(self) -> None:
        with suppress(CalibratorError), self._guarded():  # htslib repeats a failure that was already reported
            self._file.close()

    def _open(self) -> Any:
        class Quiet(self._pysam.AlignmentFile):  # type: ignore[name-defined]
            def _open(self, *arguments: Any, **options: Any) -> None:
                try:
                    super()._open(*arguments, **options)
                except Exception:
                    with suppress(OSError):  # left open, it would print a traceback when it is collected
                        self.close()
                    raise

        # An absolute path, because htslib would take a name such as "http:x" for an address.
        return Quiet(str(self._source.path().absolute()), "rb", check_sq=False)

    def _each_once(self) -> Iterator[Any]:
        orphans, others = None, 0
        for record in self._file.fetch(until_eof=True):
            if record.flag & _NOT_PRIMARY:
                if orphans is None:  # most files have only primary records, and are spared this pass
                    orphans = self._find_orphans()
                others += 1
                if others - 1 not in orphans:
                    continue
            yield record

    def _find_orphans(self) -> set[int]:
        """For each read with no primary record, its fullest other one, counted among those not primary."""
        primaries, others, sizes = array("q"), array("q"), array("q")
        with self._open() as file:
            for record in file.fetch(until_eof=True):
                if record.flag & _NOT_PRIMARY:
                    others.append(hash(record.query_name))
                    sizes.append(record.query_length)
                else:
                    primaries.append(hash(record.query_name))
        names = np.array(others)
        alone = np.flatnonzero(~np.isin(names, primaries))
        alone = alone[np.argsort(-np.array(sizes)[alone], kind="stable")]
        return set(alone[np.unique(names[alone], return_index=True)[1]].tolist())

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        verbosity = self._pysam.set_verbosity(0)
        try:
            yield
        except CalibratorError:
            raise
        except Exception as error:  # pysam raises all manner of built-in errors on damaged records
            if "EOF marker" in str(error):
                raise self._source.error("truncated: the BAM file lacks its end marker") from None
            cause = f"the BAM file is damaged or truncated: {reason(error)[:200]}"
            raise self._source.error(cause, read=self.count + 1 if self.count else None) from None
        finally:
            self._pysam.set_verbosity(verbosity)
