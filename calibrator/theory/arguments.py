"""Checks of the arguments that the distributions and the simulator share."""

from numbers import Integral

from calibrator.core.flow_order import NUCLEOTIDES, spell_out
from calibrator.errors import UsageError

_MOST_SFF_FLOWS = 65_535  # An SFF file can hold no more.
ION_CYCLE = "TACGTACGTCTGAGCATCGATCGATGTACAGC"
NAMED_FLOW_ORDERS = {"454": "TACG", "ion": ION_CYCLE, "i": ION_CYCLE}  # mothur calls Ion's order I.


def flow_cycle(flow_order: str) -> str:
    """The upper-case letters of a flow order that is given by its letters or by its name."""
    letters = NAMED_FLOW_ORDERS.get(flow_order.lower(), flow_order)
    return spell_out(letters, len(letters))


def is_plain_cycle(cycle: str) -> bool:
    """Whether a flow order has each nucleotide once, as the paper assumes."""
    return sorted(cycle) == list(NUCLEOTIDES)


def whole_number(value: object, name: str, least: int = 0, most: int = _MOST_SFF_FLOWS) -> int:
    """The value as an int, unless it is no whole number from ``least`` to ``most``."""
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise UsageError(f"{name} must be a whole number from {least} to {most:,}, not {value}")
    return int(value)


def check_range(name: str, value: float | None, least: float, most: float) -> None:
    """Refuse a value outside the range, or NaN. None stands for an option that was not given."""
    if value is not None and not least <= value <= most:
        raise UsageError(f"{name} must lie between {least:g} and {most:g}, not {value:g}")


def count_flows(flows: int | None, cycles: int | None, cycle: str) -> int:
    """The number of flows, given as such or as passes through ``cycle``."""
    if (flows is None) == (cycles is None):
        raise UsageError("give either a number of flows or a number of cycles")
    if flows is None:
        most_cycles = _MOST_SFF_FLOWS // len(cycle)
        return whole_number(cycles, "cycles", most=most_cycles) * len(cycle)
    return whole_number(flows, "flows")


def counted_nucleotides(nucleotide: str | None) -> list[bool]:
    """Whether the flows of A, C, G and T count."""
    if nucleotide is None:
        return [True, True, True, True]
    is_counted = [nucleotide.upper() == letter for letter in NUCLEOTIDES]
    if not any(is_counted):
        raise UsageError(f"the nucleotide must be A, C, G or T, not {nucleotide!r}")
    return is_counted


def cycles_or_signals(cycles: int | None, signals: int | None) -> tuple[int, int]:
    """The FRLM's two counts, with 0 for the one that is not fixed."""
    if (cycles is None) == (signals is None):
        raise UsageError("give either a number of cycles or a number of positive signals")
    if signals is None:
        return whole_number(cycles, "cycles", 1, _MOST_SFF_FLOWS // 4), 0
    return 0, whole_number(signals, "signals", 1)
