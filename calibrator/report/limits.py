"""The limits at which each check of a run warns and fails."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple

from calibrator.errors import UsageError


class Limits(NamedTuple):
    """A check warns or fails if its figure is worse than these. With None, it never does."""

    warn: float | None
    fail: float | None


# Users give a check's name with its two limits.
ChosenLimits = Mapping[str, Sequence[float | None]]

# For these checks a low figure is bad. For all others a high one is.
HIGHER_IS_BETTER = frozenset({"q20_percent", "read_length"})
# Errors of 10 and 30 per kb are mean qualities of 20 and 15.
_DEFAULTS = {
    "noise": Limits(None, 150),
    "errors_per_kb": Limits(10, 30),
    "miscalibration": Limits(None, 2),
    "drift_percent": Limits(2, None),
    "blurred_percent": Limits(10, None),
    "q20_percent": Limits(80, 50),
    "read_length": Limits(100, 40),
    "trimmed_away_percent": Limits(50, 90),
    "lost_wells_percent": Limits(70, 90),
    "unassigned_percent": Limits(15, 50),
    "group_gain_percent": Limits(10, None),
}
_BY_PLATFORM = {
    "454": {},
    # Ion Torrent's shortest kits read 100 bases, and many panels less.
    "ion": {"read_length": Limits(50, 25)},
    # Ultima's reads end before their qualities fall as far as the others' do.
    "ultima": {"q20_percent": Limits(85, 60)},
}
CHECK_NAMES = tuple(_DEFAULTS)


def limits_for(platform: str, chosen: ChosenLimits | None) -> dict[str, Limits]:
    """The limits of every check: the platform's, but for those that the user chose."""
    return _DEFAULTS | _BY_PLATFORM[platform] | checked_limits(chosen)


def checked_limits(chosen: ChosenLimits | None) -> dict[str, Limits]:
    """A user's limits, or a `UsageError` that says what is wrong with them."""
    if chosen is None:
        return {}
    if not isinstance(chosen, Mapping):
        raise UsageError(f"the limits must be a dict such as {{'errors_per_kb': (5, 20)}}, not {chosen!r}")
    return {name: _checked(name, pair) for name, pair in chosen.items()}


def parse_limits(texts: Sequence[str]) -> dict[str, Limits]:
    """Limits from texts such as "errors_per_kb=5,20", in which a limit may be left empty."""
    chosen = {}
    for text in texts:
        name, _, numbers = text.partition("=")
        try:
            warn, fail = (float(number) if number.strip() else None for number in numbers.split(","))
        except ValueError:
            raise UsageError(f"a limit must be like errors_per_kb=5,20 (warn, fail), not {text!r}") from None
        chosen[name.strip().replace("-", "_")] = (warn, fail)
    return checked_limits(chosen)


def _checked(name: str, pair: Sequence[float | None]) -> Limits:
    if name not in _DEFAULTS:
        raise UsageError(f"there is no check {name!r}; use {', '.join(CHECK_NAMES)}")
    if not isinstance(pair, list | tuple) or len(pair) != 2 or not all(map(_is_limit, pair)):
        raise UsageError(f"{name} needs two limits from 0, to warn and to fail at, not {pair!r}")
    limits = Limits(*pair)
    if limits.warn is not None and limits.fail is not None and is_worse(name, limits.warn, limits.fail):
        raise UsageError(f"{name} would fail at {limits.fail:g} before it warns at {limits.warn:g}")
    return limits


def _is_limit(value: object) -> bool:
    return value is None or (isinstance(value, Real) and 0 <= float(value) < math.inf)


def is_worse(name: str, figure: float, limit: float | None) -> bool:
    """Whether a figure of the check ``name`` lies beyond a limit."""
    if limit is None:
        return False
    return figure < limit if name in HIGHER_IS_BETTER else figure > limit
