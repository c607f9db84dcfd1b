"""Writing a calibration in another program's format."""

from __future__ import annotations

import gzip
import os

from calibrator import io
from calibrator import notices as kinds
from calibrator.calibration import Calibration
from calibrator.core.limits import EXPORT_FORMATS
from calibrator.core.methods import STORED
from calibrator.errors import InputError, UsageError
from calibrator.exports.tables import lookup_table, threshold_table
from calibrator.exports.torrent import checked_pair, torrent_json
from calibrator.notices import Notices, issue
from calibrator.signals.groups import Grouping
from calibrator.thresholds.table import NO_THRESHOLDS, group_scales

# BaseCaller takes one calibration, so a file that cannot help would only displace the vendor's.
_NO_PHASING = (
    "BaseCaller needs the levels of signals that still hold phasing, and this run's held none; "
    "calibrate an Ion Torrent run's 1.wells, or its BAM with ZM tags"
)
_NOT_CALIBRATED = "its run could not be calibrated, so BaseCaller is better off with its own calibration"


def export(
    calibration: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str,
    group: str | None = None,
    block_size: tuple[int, int] | None = None,
    block_offset: tuple[int, int] | None = None,
) -> None:
    """Write a calibration for another program. What that program's user should know is a `CalibratorWarning`.

    Parameters
    ----------
    calibration : path
        A calibration.json.
    output : path
        The file to write. ``.gz`` compresses it, and ``"-"`` is standard output.
    format : {"thresholds", "lookup", "torrent"}
        A table with a row for each flow, the likelihoods for denoisers, or the JSON for Torrent Suite's
        BaseCaller. That needs a calibration of Ion Torrent's raw wells or ``ZM`` tags.
    group : str, optional
        The file, read group or region whose thresholds to write, by its name in the report. By default they
        are those of the run as a whole.
    block_size, block_offset : pair of int, optional
        For "torrent" only: the columns and rows of wells to cover, and the first of each.

    Examples
    --------
    >>> import calibrator
    >>> report = calibrator.calibrate(calibrator.simulate(200, flows=200, seed=1).reads, "out")
    >>> calibrator.export("out/calibration.json", "thresholds.tsv", format="thresholds")
    >>> open("thresholds.tsv").readline().split()[:3]
    ['flow', 'nucleotide', 'min_1']
    """
    if format not in EXPORT_FORMATS:
        raise UsageError(f"{format!r} is no export format; use {', '.join(EXPORT_FORMATS)}")
    if format != "torrent" and (block_size is not None or block_offset is not None):
        raise UsageError("a block's size and offset apply only to the format torrent")
    size = checked_pair("size", block_size, least=1)
    offset = checked_pair("offset", block_offset, least=0)

    saved = Calibration.load(calibration)
    if saved.thresholds is None:
        raise InputError(calibration, NO_THRESHOLDS)
    thresholds = saved.thresholds.of_group(group_scales(saved.groups.to_list()), group)
    notices = Notices()
    if saved.method is STORED:
        notices.add(kinds.PLAIN_THRESHOLDS())
    # The groups whose levels the file does not hold. Every group's calibrated signals share one lookup table.
    left_out = [] if group is not None or format == "lookup" else list(saved.groups.groupings)
    if format == "thresholds":
        content = threshold_table(thresholds)
        if saved.phasing:
            notices.add(kinds.CORRECTED_THRESHOLDS())
    elif format == "torrent":
        if saved.phasing is None:
            raise InputError(calibration, _NO_PHASING)
        if saved.model is None:
            raise InputError(calibration, _NOT_CALIBRATED)
        chip = saved.groups.chip
        if chip and group in chip.groups:
            chip = None  # The thresholds are those of one region already.
        left_out = [grouping for grouping in left_out if grouping is not chip]
        content = torrent_json(saved.phasing, thresholds, chip, size, offset)
    elif saved.model is None or saved.model.peaks is None:
        cause = "its run could not be calibrated, so there are no peaks for a lookup table"
        raise InputError(calibration, cause)
    else:
        content = lookup_table(saved.model.peaks)
    _notice_groups(left_out, notices)

    if os.fspath(output).lower().endswith(".gz"):
        content = gzip.compress(content, mtime=0)
    with io.Outputs([calibration]) as outputs:
        outputs.add(output).write(content)
    for notice in notices:
        issue(notice)


def _notice_groups(groupings: list[Grouping], notices: Notices) -> None:
    for grouping in groupings:
        names = [name for name, group in grouping.groups.items() if group.scale]
        notices.add(kinds.UNNAMED_GROUP(groups=len(names), kind=grouping.kind, name=names[0]))
