"""Warnings about barcodes, and about the sheet that lists them."""

from calibrator.notices.notice import NoticeKind

BARCODES_TOO_ALIKE = NoticeKind(
    "barcodes-too-alike",
    "the barcodes of {sample} ({barcode}) and {other_sample} ({other_barcode}) are too alike: one wrong base "
    "can put a read in the other sample (such pairs of samples: {pairs:,})",
)
SAMPLES_WITHOUT_READS = NoticeKind(
    "samples-without-reads",
    "{count:,} of its {total:,} samples got no reads: {names}",
)
SAMPLES_TRIMMED_AWAY = NoticeKind(
    "samples-trimmed-away",
    "{count:,} of its {total:,} samples had reads, but all were too short once cut and trimmed: {names}",
)
UNMATCHED_BARCODES = NoticeKind(
    "unmatched-barcodes",
    "{share:.0%} of the reads start with barcodes that match no sample ({listing}); "
    "is a row missing or mistyped?",
)
EARLIER_SAMPLE_FILES = NoticeKind(
    "earlier-sample-files",
    "the output folder also holds reads that are not from this sheet ({names}); remove them, "
    "or go by samples.tsv",
)
FEW_READS_MATCH = NoticeKind(
    "few-reads-match",
    "only {share:.0%} of the reads match the sheet, and its reverse complement or the key does not help; "
    "is it the sheet of this run?",
)
OTHER_BARCODES = NoticeKind(
    "other-barcodes",
    "only {share:.0%} of the reads match the sheet; the run seems to hold other barcodes ({listing})",
)
SHEET_WOULD_MATCH = NoticeKind(
    "sheet-would-match",
    "only {share:.0%} of the reads match the sheet, but {better_share:.0%} would with {change}",
)
RUN_SEEMS_BARCODED = NoticeKind(
    "run-seems-barcoded",
    "the run seems to hold {count:,} barcodes ({listing}), and is treated as one sample, which can erase "
    "what only one of them has; give --samples a sheet of barcodes to keep them apart (or --split, if "
    "each file or read group is a sample)",
)
SAMPLES_POOLED = NoticeKind(
    "samples-pooled",
    "the read groups name {count:,} samples ({names}), whose reads correct each other here, which can erase "
    "what only one of them has; --split keeps them apart",
)
