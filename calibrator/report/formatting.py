"""How the report writes numbers."""


def count(number: float) -> str:
    return f"{number:,.0f}"


def plural(number: int, noun: str) -> str:
    """The number with its noun, as in "1 read" and "2,000 reads"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float) -> str:
    if 0 < share < 1e-4:
        return "under 0.01%"
    if share < 0.1:
        return f"{100 * share:.2g}%"
    return f"{share:.0%}"


def change(ratio: float) -> str:
    """A ratio as a signed percentage, so that 0.9 is "−10.0%"."""
    return f"{ratio - 1:+.1%}".replace("-", "−")


def signed(value: float) -> str:
    # Adding zero turns a negative zero into a plain one.
    return f"{round(value, 2) + 0.0:+.2f}".replace("-", "−")


def rate(errors: float) -> str:
    """Errors per kb."""
    if 0 < errors < 0.05:
        return "under 0.1"
    return f"{errors:,.0f}" if errors >= 10 else f"{errors:.1f}"


def length_errors(per_kb: float) -> str:
    """A rate of expected errors, with what it covers."""
    return f"{rate(per_kb)} expected errors per kb in homopolymer length"


def probability(pvalue: float) -> str:
    """With its sign, as it follows a "p". Smaller values would claim more than is known."""
    return "< 0.0001" if pvalue < 1e-4 else f"= {pvalue:.2g}"
