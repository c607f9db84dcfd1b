"""Notices about fitting a run, and about using a calibration."""

from enum import Enum

from calibrator.notices.notice import Notice, NoticeKind

# These are the obstacles that keep a run from being calibrated.
TOO_SMALL = NoticeKind(
    "too-small",
    "the run is too small to calibrate (it needs {reads} reads with {flows:,} flows in their inserts)",
)
TOO_SMALL_FOR_PHASING = NoticeKind("too-small-for-phasing", "the run is too small to learn its phasing from")
NO_POSITIVE_FLOWS = NoticeKind("no-positive-flows", "the signals do not divide into empty and positive flows")
NO_PEAKS = NoticeKind("no-peaks", "the signals show no peaks at whole lengths")
WRONG_FLOW_ORDER = NoticeKind(
    "wrong-flow-order", "the signals do not fit the flow order (check --flow-order)"
)
IMPLAUSIBLE_CHANGES = NoticeKind(
    "implausible-changes",
    "calibration would change {share:.0%} of the calls, in both directions, which no drift explains: the "
    "bases do not seem to belong to these signals",
)


class Fallback(Enum):
    """How the reads of a run that cannot be calibrated are called."""

    STORED = "the stored calls are kept"
    ROUNDING = "the reads are called by rounding"
    FRONT_END = "the reads are called with a model of their phasing alone"


def with_fallback(obstacle: Notice, fallback: Fallback) -> Notice:
    """The notice of an obstacle, which goes on to say what is done instead."""
    kind = NoticeKind(obstacle.code, "{obstacle}, so {fallback}")
    notice = kind(obstacle=obstacle, fallback=fallback.value)
    notice.facts = obstacle.facts | {"fallback": fallback.name.lower()}
    return notice


NOT_CONVERGED = NoticeKind("not-converged", "the count optimiser did not converge")
OUTSIDE_VALLEY = NoticeKind(
    "outside-valley",
    "the thresholds that match the counts lie outside the valley between 0-mers and 1-mers, so the bases are "
    "not independent and these calls may be worse than the stored ones; use --method auto, or another "
    "--background",
)
DEPENDENT_BASES = NoticeKind(
    "dependent-bases",
    "the bases are not independent, so thresholds that match the counts may be worse than the stored calls",
)
UNLIKE_INPUT = NoticeKind(
    "unlike-input",
    "its signal levels are not those of the other inputs, so its calls may be far worse than the stored "
    "ones; calibrate it by itself",
)
HOLDS_POSTERIORS = NoticeKind(
    "holds-posteriors",
    "the header says that calibrator has already corrected these probabilities, and a second calibration "
    "counts the other reads twice; give the instrument's own file",
)
ALREADY_CALIBRATED = NoticeKind(
    "already-calibrated",
    "its signals have been rewritten by calibrator, and a second calibration only adds errors; give the "
    "instrument's own file",
)

OTHER_LEVELS = NoticeKind(
    "other-levels",
    "its signal levels are not those of {calibration}, so its calls may be far worse than the stored ones; "
    "calibrate this run itself, or give signals on the scale that was fitted",
)
OTHER_NOISE = NoticeKind(
    "other-noise",
    "{calibration} does not suit it: expect {errors:.1f} errors per kb, against {stored:.1f} in the stored "
    "calls and {refitted:.1f} if you calibrate this run itself",
)
OTHER_FRONT_END = NoticeKind(
    "other-front-end", "it seems to differ from the calibration's run in whether it holds phasing"
)
EMPTY_CALIBRATION = NoticeKind(
    "empty-calibration", "its run could not be calibrated, so the stored calls are kept"
)
