"""Warnings about large sorted files and their regions."""

from collections.abc import Iterable

from calibrator.notices.bam import BASES_DO_NOT_FIT, NO_REFERENCE, READS_WITHOUT_SIGNALS
from calibrator.notices.notice import Notice, NoticeKind
from calibrator.notices.ultima import READS_NOT_DECODED

RECORDS_NOT_JOINED = NoticeKind(
    "records-not-joined",
    "in a file this large a read's records are not joined, so {reads:,} split reads keep their calls, and "
    "{records:,} secondary and supplementary records go only to --aligned output, as they are",
)
NOT_SCATTERED = NoticeKind(
    "not-scattered",
    "one job calls all its reads, because only an indexed file of over {records:,} records whose header says "
    "SO:coordinate is scattered over regions",
)
OLD_INDEX = NoticeKind(
    "old-index",
    "its index is older than the file; if the file has changed, regions miss reads until it is indexed again",
)

# These kinds count reads or records, so each region has a notice with figures of its own.
_COUNTING = {
    kind.code: kind
    for kind in (RECORDS_NOT_JOINED, READS_NOT_DECODED, READS_WITHOUT_SIGNALS, BASES_DO_NOT_FIT, NO_REFERENCE)
}


def added_up(notices: Iterable[Notice], reads: int) -> list[Notice]:
    """The notices of all regions as those of their run, which has so many reads."""
    merged: dict[str, Notice] = {}
    for notice in notices:
        if notice.code not in _COUNTING:
            merged[notice] = notice
            continue
        facts = dict(notice.facts)
        if notice.code in merged:
            for name, earlier in merged[notice.code].facts.items():
                facts[name] = earlier + facts[name] if isinstance(earlier, int) else earlier
        if "total" in facts:
            facts["total"] = reads  # A region with nothing to say has given no total.
        merged[notice.code] = _COUNTING[notice.code](notice.source, **facts)
    return list(merged.values())
