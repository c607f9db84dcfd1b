"""The values of Ion Torrent's tags, with whatever is missing or senseless marked as such."""

from __future__ import annotations

from array import array
from typing import Any

import numpy as np

from calibrator.core.limits import MAX_BASES
from calibrator.io.bam.records import Records

FZ_SCALE = 100
# Our own tag has the flow of each base, where the bases do not follow the flow order, as after a 454 N.
BASE_FLOWS = "zf"
# Torrent Suite moves molecular tags and trimmed bases into these. The molecule is KS, ZT, ZE, SEQ, YE, YT.
BEFORE_INSERT = ("ZT", "ZE")
AFTER_INSERT = ("YE", "YT")


def are_signals(values: Any) -> bool:
    # Some versions of Torrent Suite write a single value as a placeholder.
    return isinstance(values, array) and len(values) > 1 and values.typecode != "f"


def counts(records: Records, tag: str) -> np.ndarray:
    """A tag that counts bases or flows, or -1."""
    values = [value if type(value) is int else -1 for value in records.tag(tag)]
    return sensible_counts(np.array(values))


def sensible_counts(values: np.ndarray) -> np.ndarray:
    is_sensible = (values >= 0) & (values <= MAX_BASES)
    return np.where(is_sensible, values, -1).astype(np.int64)


def rows(records: Records, tag: str, size: int) -> np.ndarray:
    """Reads × ``size``: a tag that is an array of that size, or NaN."""
    missing = [np.nan] * size
    found = [row.tolist() if type(row) is array and len(row) == size else missing for row in records.tag(tag)]
    return np.array(found, float)


def bases(records: Records, tags: tuple[str, ...]) -> list[str]:
    """The bases that these tags hold together."""
    joined = [""] * len(records)
    for tag in tags:
        for row, text in enumerate(records.tag(tag)):
            if isinstance(text, str):
                joined[row] += text.upper()
    return joined
