"""Warnings about an output that other programs will not read as the user expects."""

from calibrator.notices.notice import NoticeKind

SIGNALS_HOLD_PHASING = NoticeKind(
    "signals-hold-phasing",
    "these signals still hold phasing, so rounding them does not give the bases",
)
AMPLICONNOISE_FLOW_ORDER = NoticeKind(
    "ampliconnoise-flow-order",
    "AmpliconNoise assumes flow order TACG, which this run does not have",
)
AMPLICONNOISE_LONG_LINES = NoticeKind(
    "ampliconnoise-long-lines",
    "AmpliconNoise cannot read lines of {limit:,} bytes or more",
)
