"""Checks of the simulator's options."""

from __future__ import annotations

import math
from collections.abc import Sequence

from calibrator.errors import UsageError


def check_range(name: str, value: float | None, least: float, most: float) -> None:
    """Refuse a value outside the range, or NaN. None stands for an option that was not given."""
    if value is not None and not least <= value <= most:
        raise UsageError(f"{name} must lie between {least:g} and {most:g}, not {value:g}")


def check_templates(templates: Sequence[str] | None, weights: Sequence[float] | None) -> None:
    """Refuse templates that cannot be read, and weights that do not suit them."""
    if templates is None:
        if weights is not None:
            raise UsageError("weights need templates")
        return
    if isinstance(templates, str) or len(templates) == 0 or not all(templates):
        raise UsageError("templates must be a list of sequences, none of them empty")
    if weights is None:
        return
    if len(weights) != len(templates):
        raise UsageError(f"there are {len(templates)} templates but {len(weights)} weights")
    check_weights("weights", weights)


def check_weights(name: str, weights: Sequence[float]) -> None:
    """Refuse relative amounts that cannot be scaled to probabilities."""
    if min(weights) < 0 or not 0 < sum(weights) < math.inf:
        raise UsageError(f"{name} must be finite, none negative and not all zero")
