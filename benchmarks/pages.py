"""The measured blocks of a Markdown page: finding them, reading their tables, and rewriting them."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "docs/results.md"
README = ROOT / "README.md"

_BLOCK = re.compile(r"^<!-- measured: ([\w-]+) -->\n(.*?)^<!-- end -->$", re.MULTILINE | re.DOTALL)


def blocks_of(page: Path) -> dict[str, str]:
    """The text between each pair of marks, by its name."""
    return {name: text.strip() for name, text in _BLOCK.findall(page.read_text(encoding="utf-8"))}


def rewrite(page: Path, name: str, text: str) -> None:
    """Give one block a new text. The page is replaced whole, so an interrupt cannot cut it short."""
    old = page.read_text(encoding="utf-8")
    (block,) = (found for found in _BLOCK.finditer(old) if found[1] == name)
    draft = page.with_name(f".{page.name}.{name}.tmp")
    draft.write_text(f"{old[: block.start(2)]}\n{text.strip()}\n\n{old[block.end(2) :]}", encoding="utf-8")
    draft.replace(page)


def rows_of(text: str) -> list[dict[str, str]]:
    """The rows of every table in a text, each by the names of its table's columns."""
    rows = []
    for table in re.findall(r"(?:^\|.*\n?)+", text, re.MULTILINE):
        header, _, *body = map(_cells, table.splitlines())
        rows += [dict(zip(header, cells, strict=True)) for cells in body]
    return rows


def _cells(line: str) -> list[str]:
    return [cell.strip(" *") for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
