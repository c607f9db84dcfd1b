"""Which wells hold one template of the library."""

from __future__ import annotations

import numpy as np

from calibrator.core.columns import column
from calibrator.core.reads import Reads
from calibrator.frontends.ion_phasing.decoding import Decoding

EMPTY, MASKED, BAD_KEY, MIXED, TOO_SHORT = "empty well", "masked", "bad key", "mixed well", "too short"
_FAINTEST = 0.25  # of the usual key signal
_JUDGED_FLOWS = 88  # after the key: early enough for every real read to be clean
# Signals from no one template are fitted to a disorder of 0.04 to 0.08. A typical real read has under 0.01.
_LEAST_MIXED, _SURELY_MIXED = 0.037, 0.06


def screen(reads: Reads, levels: np.ndarray, keyed: np.ndarray, usual_level: float) -> np.ndarray:
    """Why each well is not worth calling, or ``""``."""
    reasons = np.full(len(reads), "", object)
    reasons[~keyed] = BAD_KEY
    reasons[levels <= _FAINTEST * usual_level] = EMPTY
    for name, reason in (("masked", MASKED), ("empty", EMPTY)):
        if (flagged := column(reads, name)) is not None:
            reasons[flagged != 0] = reason
    return reasons


def usual_level(reads: Reads, levels: np.ndarray, keyed: np.ndarray) -> float:
    """The median key signal, weighted by itself: on a sparse chip most wells show the key only by chance."""
    lit = np.sort(levels[screen(reads, levels, keyed, 0.0) == ""]).astype(float)
    return float(lit[np.searchsorted(np.cumsum(lit), lit.sum() / 2)]) if len(lit) else 0.0


def judged_flows(known: np.ndarray) -> slice:
    """The flows on which a well is found mixed or not. ``known`` is that of `Traces`."""
    return slice(start := int(known[:, 0].max(initial=0)), start + _JUDGED_FLOWS)


def disorder(decoding: Decoding) -> np.ndarray:
    """The mean squared distance of each well's early short signals from its calls."""
    early = judged_flows(decoding.known)
    lengths = decoding.lengths[:, early]
    squares = np.minimum((decoding.weigh().signals[:, early] - lengths) ** 2, 0.25)
    return (squares * (lengths <= 2)).sum(axis=1) / np.maximum((lengths <= 2).sum(axis=1), 1)


def mixed_limit(disorders: np.ndarray) -> float:
    """The disorder above which a well is mixed: higher in a run whose cleanest wells are noisy too."""
    return round(float(np.clip(3.5 * np.quantile(disorders, 0.1), _LEAST_MIXED, _SURELY_MIXED)), 4)
