"""Warnings about reads from Ultima Genomics."""

from calibrator.notices.notice import NoticeKind

READS_NOT_DECODED = NoticeKind(
    "reads-not-decoded",
    "{count:,} of {total:,} reads cannot be decoded and are kept as they are, such as {example}",
)
COUNTS_OUT_OF_REACH = NoticeKind(
    "counts-out-of-reach",
    "no plausible offset matches the counts of positive flows for {unmatched} of {total} nucleotides and "
    "stretches of flows, so those keep their stored calls, as all flows do if those are most; the bases are "
    "not independent, so use --method auto, or another --background",
)
COUNTS_DO_HARM = NoticeKind(
    "counts-do-harm",
    "overlapping reads show that the offsets which match the counts make more errors than the stored calls; "
    "use --method auto",
)
