"""Warnings about an input: what was repaired, assumed or ignored while it was read."""

from calibrator.notices.notice import NoticeKind

# Flow orders and keys.
GIVEN_ORDER_CONTRADICTED = NoticeKind(
    "given-order-contradicted",
    "the stored bases contradict the flow order that was given",
)
HEADER_ORDER_REPLACED = NoticeKind(
    "header-order-replaced",
    "the header's flow order contradicts the reads; using theirs, {cycle} repeated",
)
HEADER_ORDER_PARTLY_REPLACED = NoticeKind(
    "header-order-partly-replaced",
    "the header's flow order contradicts the reads; using theirs, and the header's elsewhere "
    "(--flow-order sets it)",
)
NO_SINGLE_ORDER = NoticeKind(
    "no-single-order",
    "the stored bases follow no one flow order; keeping the header's (--flow-order sets it)",
)
ION_ORDER_ASSUMED = NoticeKind(
    "ion-order-assumed",
    "the signals do not fit flow order TACG; using Ion Torrent's 32 flows, which fit",
)
NO_KNOWN_KEY = NoticeKind(
    "no-known-key",
    "the reads start with no known key, so none was trimmed (--key sets it)",
)
KEY_ASSUMED = NoticeKind(
    "key-assumed",
    "the reads start with {key}, which was taken as the key (--key sets it)",
)
KEY_IGNORED = NoticeKind(
    "key-ignored",
    "the key holds letters other than A, C, G and T, and is ignored",
)

# SFF and its text dump.
CLIPS_BEYOND_READS = NoticeKind(
    "clips-beyond-reads",
    "some right clips lie beyond their reads, which are kept to their last base",
)
CROSSED_CLIPS = NoticeKind(
    "crossed-clips",
    "some reads have crossed clips, so their inserts are empty",
)
BYTES_SWAPPED = NoticeKind(
    "bytes-swapped",
    "its signals are stored in the wrong byte order, and were swapped",
)
BASES_OUTSIDE_FLOWS = NoticeKind(
    "bases-outside-flows",
    "some bases lie outside the run's flows, and were put on the nearest one",
)
INDEX_CUT_SHORT = NoticeKind(
    "index-cut-short",
    "the index is cut short, but all the reads are there",
)
INDEX_MISSING = NoticeKind(
    "index-missing",
    "the header points to an index that is not there; the reads do not need it",
)
LAST_BYTES_IGNORED = NoticeKind(
    "last-bytes-ignored",
    "the last {size:,} bytes were ignored",
)
UNCOUNTED_READS_IGNORED = NoticeKind(
    "uncounted-reads-ignored",
    "the last {size:,} bytes, which look like more reads than the header counts, were ignored",
)
HEADER_COUNTS_TOO_FEW = NoticeKind(
    "header-counts-too-few",
    "its header counts {stated:,} reads, but all {found:,} were read",
)

# Tables of signals.
FIRST_LINE_COUNTS_TOO_FEW = NoticeKind(
    "first-line-counts-too-few",
    "its first line counts {stated:,} reads, but all {found:,} were read",
)
LENGTHS_BEYOND_FLOWS = NoticeKind(
    "lengths-beyond-flows",
    "some lengths are greater than the number of flows, and were cut to it",
)
SUMMARY_ROW_IGNORED = NoticeKind(
    "summary-row-ignored",
    "line {line} looks like a row of totals or means, and was not taken for a read",
)
SIGNALS_IN_HUNDREDTHS = NoticeKind(
    "signals-in-hundredths",
    "its signals look like hundredths, and were divided by 100",
)
DATASET_IN_HUNDREDTHS = NoticeKind(
    "dataset-in-hundredths",
    "the values of {dataset!r} look like hundredths, and were divided by 100",
)

# Raw wells.
WELLS_NOT_FINITE = NoticeKind(
    "wells-not-finite",
    "some wells have NaN or infinite signals, and count as empty",
)
MASK_OF_OTHER_CHIP = NoticeKind(
    "mask-of-other-chip",
    "the bfmask.bin beside it is not for {rows} × {columns} wells, and is ignored",
)
MASK_UNREADABLE = NoticeKind(
    "mask-unreadable",
    "the bfmask.bin beside it is ignored: {cause}",
)
