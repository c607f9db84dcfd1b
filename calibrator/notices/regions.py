"""Warnings about large sorted files and their regions."""

from calibrator.notices.notice import NoticeKind

RECORDS_NOT_JOINED = NoticeKind(
    "records-not-joined",
    "in a file this large a read's records are not joined, so {reads:,} split reads keep their calls, and "
    "{records:,} secondary and supplementary records go only to --aligned output, as they are",
)
OLD_INDEX = NoticeKind(
    "old-index",
    "its index is older than the file; if the file has changed, regions miss reads until it is indexed again",
)
