"""Where each simulated read came from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

NO_TEMPLATE = -1


class Origins(NamedTuple):
    """The source of each read's fragment. Each field is an array with a value for each read."""

    sample: np.ndarray  # the sample's number, from 0
    template: np.ndarray  # the template's number within its sample, or NO_TEMPLATE for fresh random bases
    start: np.ndarray  # the fragment is template[start:stop], though the flows may end before it does
    stop: np.ndarray
    is_reverse: np.ndarray  # the read spells the reverse complement of that
    leading_bases: np.ndarray  # the bases of barcode, linker and primer before the fragment

    def take(self, rows: slice | Sequence[int] | np.ndarray) -> Origins:
        """The origins of some of the reads."""
        return Origins(*(np.atleast_1d(values[rows]) for values in self))
