"""Writing a calibration in the formats that other programs read."""

from __future__ import annotations

import gzip
import os
import warnings
from numbers import Integral

import numpy as np

from calibrator import io
from calibrator.calibration import Calibration
from calibrator.core.defaults import EXPORT_FORMATS
from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.stored_json import to_json
from calibrator.emission.peaks import Peaks
from calibrator.emission.thresholds import TABLE_LENGTHS, Thresholds
from calibrator.errors import CalibratorWarning, InputError, UsageError

_LOOKUP_LENGTHS, _LOOKUP_SIGNALS = 10, 1000  # fixed in the denoisers: lengths 0 to 9, signals 0.00 to 9.99
_FREEDOM = 5  # of the Student-t peaks: with normal tails, one stray flow would keep a read out of its cluster
_LEAST_MASS = 1e-100

_TORRENT_MAGIC = "5131cef78deb965eca8bba4bc517319b"
_TORRENT_BINS = 100
_TORRENT_SHIFTED = 3  # thresholds; by default BaseCaller leaves calls of 4 or more alone
_TORRENT_REACH = _TORRENT_BINS // 4  # as far as Torrent Suite's own trainer moves a threshold
_ANY_CHIP = 2**16  # wells along a side


def export(
    calibration: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str,
    block_size: tuple[int, int] | None = None,
    block_offset: tuple[int, int] | None = None,
) -> None:
    """Write a calibration.json as "thresholds", "lookup" or "torrent". ``-`` is standard output.

    "torrent" is experimental. It alone takes ``block_size`` and ``block_offset``, in columns and rows of
    wells, and by default covers any chip. What the reader of the file should know is a `CalibratorWarning`.
    """
    if format not in EXPORT_FORMATS:
        raise UsageError(f"{format!r} is no export format; use {', '.join(EXPORT_FORMATS)}")
    if format != "torrent" and (block_size is not None or block_offset is not None):
        raise UsageError("a block's size and offset apply only to the format torrent")
    size = _checked_pair("size", (_ANY_CHIP, _ANY_CHIP) if block_size is None else block_size, least=1)
    offset = _checked_pair("offset", (0, 0) if block_offset is None else block_offset, least=0)

    saved = Calibration.load(calibration)
    if format == "thresholds":
        content = _threshold_table(saved.thresholds)
    elif format == "torrent":
        content = _torrent_json(saved.thresholds, size, offset)
    elif saved.model is None:
        raise InputError(
            calibration, "its run could not be calibrated, so there are no peaks for a lookup table"
        )
    else:
        content = _lookup_table(saved.model.peaks)
    if os.fspath(output).lower().endswith(".gz"):
        content = gzip.compress(content, mtime=0)
    with io.Outputs([calibration]) as outputs:
        outputs.add(output).write(content)
    for caveat in _caveats(saved, format):
        warnings.warn(caveat, CalibratorWarning, stacklevel=2)


def _checked_pair(name: str, pair: tuple[int, int], least: int) -> tuple[int, int]:
    if np.shape(pair) != (2,) or not all(isinstance(n, Integral) and least <= n <= _ANY_CHIP for n in pair):
        raise UsageError(f"a block's {name} is two whole numbers from {least} to {_ANY_CHIP}, not {pair!r}")
    return int(pair[0]), int(pair[1])


def _caveats(saved: Calibration, format: str) -> list[str]:
    caveats = []
    if saved.method.name == "stored":
        caveats.append("the run could not be calibrated, so these thresholds are simply n + 0.5")
    if format == "thresholds" and saved.front_end.changes_reads:
        caveats.append(
            "these thresholds suit phase-corrected signals, not the run's own ZM tags or raw wells"
        )
    if format == "torrent":
        caveats.append("the format torrent is experimental: it has never been tried in BaseCaller")
        if (np.abs(_torrent_shifts(saved.thresholds)) > _TORRENT_REACH).any():
            caveats.append("thresholds further than 0.25 from n + 0.5 were moved to that limit")
    return caveats


def _threshold_table(thresholds: Thresholds) -> bytes:
    rows = [["flow", "nucleotide", *(f"min_{length + 1}" for length in range(TABLE_LENGTHS))]]
    by_flow = zip(thresholds.flow_order, thresholds.by_flow(thresholds.cuts).tolist(), strict=True)
    rows += [[str(flow), base, *map(repr, cuts)] for flow, (base, cuts) in enumerate(by_flow, 1)]
    return "".join("\t".join(row) + "\n" for row in rows).encode()


def _lookup_table(peaks: Peaks) -> bytes:
    """For each length, -ln P(length) and then -ln P(signal | length) for each signal in hundredths."""
    from scipy.special import stdtr

    shares, centres, spreads = (values[:_LOOKUP_LENGTHS, None] for values in peaks)
    # Signals are written from 0 and read up to 9.99, so the two outer bins take the tails.
    edges = np.r_[-np.inf, (np.arange(1, _LOOKUP_SIGNALS) - 0.5) / 100, np.inf]
    standard = (edges - centres) / (spreads * np.sqrt((_FREEDOM - 2) / _FREEDOM))
    # Far above a peak the distribution function rounds to 1, so that side is taken from its mirror image.
    below, above = np.diff(stdtr(_FREEDOM, standard)), -np.diff(stdtr(_FREEDOM, -standard))
    masses = np.where(standard[:, 1:] < 0, below, above)
    costs = np.abs(np.log(np.hstack([shares / shares.sum(), masses]).clip(_LEAST_MASS, 1)))
    return "".join(f"{cost:.6f}\n" for cost in costs.ravel()).encode()


def _torrent_shifts(thresholds: Thresholds) -> np.ndarray:
    """Nucleotides × windows × thresholds: each one's distance from n + 0.5, in bins."""
    distances = thresholds.cuts[..., :_TORRENT_SHIFTED] - (np.arange(_TORRENT_SHIFTED) + 0.5)
    return np.rint(distances * _TORRENT_BINS).astype(np.int64)


def _torrent_json(thresholds: Thresholds, size: tuple[int, int], offset: tuple[int, int]) -> bytes:
    # BaseCaller's lists start with a threshold below length 0, and end with two that stay where they are.
    shifts = np.pad(
        _torrent_shifts(thresholds).clip(-_TORRENT_REACH, _TORRENT_REACH), [(0, 0), (0, 0), (1, 2)]
    )
    regions = [
        {"element_start_xyflow": [*offset, window * thresholds.window]}
        | dict(zip(NUCLEOTIDES, shifts[:, window].tolist(), strict=True))
        for window in range(shifts.shape[1])
    ]
    histogram = {
        "MagicCode": _TORRENT_MAGIC,
        "num_hps": _TORRENT_SHIFTED + 1,
        "num_bins": _TORRENT_BINS,
        "block_offset_x": offset[0],
        "block_offset_y": offset[1],
        "block_size_x": size[0],
        "block_size_y": size[1],
        "num_regions_x": 1,
        "num_regions_y": 1,
        "flow_window_size": thresholds.window,
        "num_flow_windows": len(regions),
        "RegionData": regions,
    }
    return to_json({"HPHistogram": histogram})
