"""Every warning that a user can be given, worded in this one place.

A warning is data too. Code looks at a notice's ``code`` and ``facts``, and never at its words.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from typing import Any

from calibrator.errors import CalibratorWarning, with_keywords


class Notice(str):
    """The text of a warning, which also says what kind it is.

    Attributes
    ----------
    code : str
        The kind of warning, such as ``"crossed-clips"``. Unlike the words, it does not change.
    source : str
        The file that the warning is about, or ``""`` if it is about the whole run.
    facts : dict
        The figures and names that the text mentions.
    """

    code: str
    source: str
    facts: dict[str, Any]
    for_commands: str  # The text as it was written, with the commands' options.

    def for_python(self) -> Notice:
        """The same notice, with keywords in place of options."""
        notice = Notice(self.source + with_keywords(self.removeprefix(self.source)))
        vars(notice).update(vars(self), for_commands=str(self))
        return notice


@dataclass(frozen=True)
class NoticeKind:
    """One kind of warning. ``template`` is a format string with a field for each fact."""

    code: str
    template: str

    def __call__(self, source: object = "", /, **facts: Any) -> Notice:
        """A notice of this kind about ``source``."""
        text = self.template.format(**facts)
        name = str(source)
        notice = Notice(f"{name}: {text}" if name else text)
        notice.code = self.code
        notice.source = name
        notice.facts = facts
        return notice


class Tally(dict[str, int]):
    """A fact that counts things by name. The names are in order, however the counts were added up."""

    def __add__(self, other: dict[str, int]) -> Tally:
        return Tally(sorted((Counter(self) + Counter(other)).items()))

    def __str__(self) -> str:
        return ", ".join(f"{count:,} {ascii(name)[1:-1]}" for name, count in self.items())


class Notices(list[Notice]):
    """The notices of one job, in order. A run is read several times, so each is kept only once."""

    def add(self, *notices: Notice) -> None:
        for notice in notices:
            if notice not in self:
                self.append(notice)


def issue(notice: Notice, stacklevel: int = 2) -> None:
    """Give a notice as a Python warning, whose ``args[0]`` is the notice itself."""
    warnings.warn(CalibratorWarning(notice.for_python()), stacklevel=stacklevel + 1)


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
    "some bases lie outside the run's flows, and were put on the nearest one; a read with one in its insert "
    "keeps its bases",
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


# Reading and writing BAM, SAM and CRAM.
READS_WITHOUT_SIGNALS = NoticeKind(
    "reads-without-signals",
    "{count:,} of {total:,} reads have no flow signals, so they keep their bases",
)
BASES_DO_NOT_FIT = NoticeKind(
    "bases-do-not-fit",
    "the bases of {count:,} of {total:,} reads do not fit their flow signals, so they are kept as they are",
)
FZ_UNLIKE_RUN = NoticeKind(
    "fz-unlike-run",
    "its few reads disagree with the rest of the run on whether FZ holds phasing, so they keep their bases",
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
TAGS_DROPPED = NoticeKind("tags-dropped", "tags that no longer hold for their records were dropped: {tags}")
NO_REFERENCE = NoticeKind(
    "no-reference",
    "{count:,} changed records had no usable MD tag, so their CIGAR was edited without a reference and "
    "they have no NM or MD; --reference FASTA gives them both",
)


# Outputs that other programs will not read as the user expects.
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


# Obstacles that keep a run from being calibrated.
TOO_SMALL = NoticeKind(
    "too-small",
    "the run is too small to calibrate (it needs {reads} reads with {flows:,} flows in their inserts)",
)
TOO_SMALL_FOR_PHASING = NoticeKind("too-small-for-phasing", "the run is too small to learn its phasing from")
NO_POSITIVE_FLOWS = NoticeKind("no-positive-flows", "the signals do not divide into empty and positive flows")
NO_PEAKS = NoticeKind("no-peaks", "the signals show no peaks at whole lengths")
MODEL_MISLED = NoticeKind("model-misled", "the fitted model would change clear signals")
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
    PHASING = "the reads are called with a model of their phasing alone"


def with_fallback(obstacle: Notice, fallback: Fallback) -> Notice:
    """The notice of an obstacle, which goes on to say what is done instead."""
    kind = NoticeKind(obstacle.code, "{obstacle}, so {fallback}")
    notice = kind(obstacle=obstacle, fallback=fallback.value)
    notice.facts = obstacle.facts | {"fallback": fallback.name.lower()}
    return notice


# A fit that is in doubt.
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

# Reads that keep their calls, since the model would make them worse.
UNLIKE_INPUT = NoticeKind(
    "unlike-input",
    "the model does not suit its signals, so its reads keep their stored calls; calibrate it by itself",
)
ALREADY_CALIBRATED = NoticeKind(
    "already-calibrated",
    "calibrator has called these reads before, and a second calibration would only add errors, so they keep "
    "their calls; to call them anew, give the instrument's own file",
)

# A saved calibration that gains little on a run.
OTHER_NOISE = NoticeKind(
    "other-noise",
    "{calibration} does not suit it: expect {errors:.1f} errors per kb, against {stored:.1f} in the stored "
    "calls and {refitted:.1f} if you calibrate this run itself",
)
EMPTY_CALIBRATION = NoticeKind(
    "empty-calibration", "its run could not be calibrated, so the stored calls are kept"
)


# Reads from Ultima Genomics.
READS_NOT_DECODED = NoticeKind(
    "reads-not-decoded",
    "{count:,} of {total:,} reads cannot be decoded and are kept as they are, such as {example}",
)
TAGS_TURNED = NoticeKind(
    "tags-turned",
    "tp and t0 ran against the bases of {count:,} of {total:,} reads, as after samtools fastq or a "
    "lift-over, and were turned round",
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


# Barcodes, and the sheet that lists them.
BARCODES_TOO_ALIKE = NoticeKind(
    "barcodes-too-alike",
    "the barcodes of {sample} ({barcode}) and {other_sample} ({other_barcode}) are too alike: one wrong base "
    "can put a read in the other sample (such pairs of samples: {pairs:,})",
)
NOT_TURNED = NoticeKind(
    "not-turned",
    "some reads start from the far end of their amplicon; only FASTQ and FASTA can hold them turned round, "
    "so in a format with flows they face the other way",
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


# A job's inputs and outputs as a whole.
NO_READS = NoticeKind("no-reads", "it holds no reads, and was skipped")
FEW_WELLS = NoticeKind(
    "few-wells", "only {kept:,} of {wells:,} wells gave a read; check --key and --flow-order"
)
ALL_LEFT_OUT = NoticeKind("all-left-out", "every read was left out, so the output is empty")

# Exported thresholds.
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


# Large sorted files and their regions.
RECORDS_NOT_JOINED = NoticeKind(
    "records-not-joined",
    "in a file this large a read's records are not joined, so {reads:,} split reads keep their calls, and "
    "{records:,} secondary and supplementary records are written as they are",
)
NOT_SCATTERED = NoticeKind(
    "not-scattered",
    "one job calls all its reads, because only an indexed file of over {records:,} records whose header says "
    "SO:coordinate is scattered over regions",
)

# These kinds count reads or records, so each region has a notice with figures of its own.
_COUNTING = {
    kind.code: kind
    for kind in (
        RECORDS_NOT_JOINED,
        READS_NOT_DECODED,
        READS_WITHOUT_SIGNALS,
        BASES_DO_NOT_FIT,
        NO_REFERENCE,
        TAGS_DROPPED,
        TAGS_TURNED,
    )
}


def added_up(notices: Iterable[Notice], reads: int) -> list[Notice]:
    """The notices of all regions as those of their run, which has ``reads`` in all."""
    merged: dict[str, Notice] = {}
    for notice in notices:
        if notice.code not in _COUNTING:
            merged[notice] = notice
            continue
        facts = dict(notice.facts)
        if notice.code in merged:
            for name, earlier in merged[notice.code].facts.items():
                facts[name] = earlier + facts[name] if isinstance(earlier, int | Tally) else earlier
        if "total" in facts:
            facts["total"] = reads  # A region with nothing to say has given no total.
        merged[notice.code] = _COUNTING[notice.code](notice.source, **facts)
    return list(merged.values())
