"""Results as the Markdown tables that the docs show."""

from collections.abc import Iterable, Sequence


def print_row(cells: Iterable[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_table(title: str, header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> None:
    """Each row is printed as soon as it is known, and `print_row` may add more."""
    print(f"\n{title}\n")
    print_row(header)
    print_row(["---"] * len(header))
    for row in rows:
        print_row(row)
