"""Warnings about reading and writing BAM, SAM and CRAM."""

from calibrator.notices.notice import NoticeKind

READS_WITHOUT_SIGNALS = NoticeKind(
    "reads-without-signals",
    "{count:,} of {total:,} reads have no flow signals, so they keep their bases",
)
BASES_DO_NOT_FIT = NoticeKind(
    "bases-do-not-fit",
    "the bases of {count:,} of {total:,} reads do not fit their flow signals, so they are kept as they are",
)
NAMES_CHANGED = NoticeKind(
    "bam-names-changed",
    "some names are too long for BAM or have characters that it forbids, and were changed",
)
ALIGNMENTS_DROPPED = NoticeKind(
    "alignments-dropped",
    "the input is aligned, but the output is not; --aligned keeps the alignments",
)
NO_ALIGNMENTS = NoticeKind(
    "no-alignments",
    "--aligned was given, but the input has no alignments to keep, so its reads are written unmapped",
)
NO_REFERENCE = NoticeKind(
    "no-reference",
    "{count:,} changed records had no usable MD tag, so their CIGAR was edited without a reference and "
    "they have no NM or MD; --reference FASTA gives them both",
)
