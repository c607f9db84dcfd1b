"""Notices about a job's inputs and outputs as a whole."""

from calibrator.notices.notice import NoticeKind

GIVEN_TWICE = NoticeKind("given-twice", "it was given twice, so each of its reads counts twice")
NO_READS = NoticeKind("no-reads", "it holds no reads, and was skipped")
FEW_WELLS = NoticeKind(
    "few-wells", "only {kept:,} of {wells:,} wells gave a read; check --key and --flow-order"
)
ALL_LEFT_OUT = NoticeKind("all-left-out", "every read was left out, so the output is empty")

NO_GROUPS = NoticeKind(
    "no-groups", "no group has levels of its own, so the thresholds for {group!r} are those of the whole run"
)
UNNAMED_GROUP = NoticeKind(
    "unnamed-group",
    "these thresholds do not suit {groups:,} of the run's groups, such as {kind} {name!r}; see --group",
)
PLAIN_THRESHOLDS = NoticeKind(
    "plain-thresholds", "the run could not be calibrated, so these thresholds are simply n + 0.5"
)
CORRECTED_THRESHOLDS = NoticeKind(
    "corrected-thresholds",
    "these thresholds suit phase-corrected signals, not the run's own ZM tags or raw wells",
)
TORRENT_UNTRIED = NoticeKind(
    "torrent-untried", "the format torrent is experimental: it has never been tried in BaseCaller"
)
TORRENT_LIMITED = NoticeKind(
    "torrent-limited", "thresholds further than {limit} from n + 0.5 were moved to that limit"
)
