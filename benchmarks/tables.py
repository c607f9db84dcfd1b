"""Results as the Markdown tables that the docs show."""

from collections.abc import Iterable, Sequence

# The classes of homopolymers in which private variants are planted.
KEPT_COLUMNS = ("Kept: 1- and 2-mers", "3-mers", "4- to 6-mers")


def format_row(cells: Iterable[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def format_table(header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> str:
    return "\n".join(map(format_row, [header, ["---"] * len(header), *rows]))


def print_row(cells: Iterable[object]) -> None:
    print(format_row(cells), flush=True)


def print_table(title: str, header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> None:
    """Each row is printed as soon as it is known, and `print_row` may add more."""
    print(f"\n{title}\n\n{format_table(header)}", flush=True)
    for row in rows:
        print_row(row)
