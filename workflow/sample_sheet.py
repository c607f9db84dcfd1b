"""The sample sheet, as people and spreadsheets save it. This needs the standard library alone."""

import codecs
import csv
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

OPTIONS = ("flow_order", "key", "dataset")  # optional columns, passed to the options of the same names
_SYNONYMS = {"sample_name": "sample", "sample_id": "sample", "path": "file", "floworder": "flow_order"}
_SEPARATORS = "\t,;| "
_COMMENT = re.compile(r"\s*#(?!\d)")  # "#1" is a likely name for a sample


class SheetError(ValueError):
    """What is wrong with a sheet, in one line."""


@dataclass
class Run:
    sample: str
    options: dict[str, str]
    files: list[Path] = field(default_factory=list)  # its regions; absolute, so none can pass for an option


def read_sheet(sheet: Path) -> dict[str, Run]:
    """The runs, by the names of their output folders."""
    runs: dict[str, Run] = {}
    try:
        for number, row in _rows(_text(sheet)):
            try:
                _add(runs, row, sheet.absolute().parent)
            except SheetError as error:
                raise SheetError(f"line {number}: {error}") from None
        if not runs:
            raise SheetError("it lists no runs")
    except SheetError as error:
        raise SheetError(f"{sheet}: {error}") from None
    return runs


def folder_name(sample: str) -> str:
    """One plain, visible path component, whatever the sample is called."""
    return re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFKC", sample)).strip("._-")[:60] or "sample"


def _text(sheet: Path) -> str:
    try:
        data = sheet.read_bytes()
        return data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8")
    except OSError as error:
        raise SheetError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None
    except UnicodeDecodeError:
        raise SheetError("it is not UTF-8 or UTF-16 text: save it as 'CSV UTF-8'") from None


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _header(line: str) -> tuple[str, list[str]] | None:
    """The separator and the columns, if this line names them."""
    for separator in _SEPARATORS:
        names = [re.sub(r"[\s-]+", "_", cell.lower().lstrip("# ")) for cell in _cells(line, separator)]
        columns = [_SYNONYMS.get(name, name) for name in names]
        # A title may well have both words in it, so with spaces between them only known names count.
        if {"sample", "file"} <= set(columns) and (
            separator != " " or set(columns) <= {"sample", "file", *OPTIONS}
        ):
            return separator, columns
    return None


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    lines = enumerate(re.split(r"\r\n|\r|\n", text.replace("\ufeff", "").rstrip("\x1a")), 1)
    try:
        header = next(filter(None, (_header(line) for _, line in lines)), None)
        if header is None:
            raise SheetError("no line names the columns 'sample' and 'file'")
        separator, columns = header
        if twice := [name for name in ("sample", "file", *OPTIONS) if columns.count(name) > 1]:
            raise SheetError(f"there are two columns for {twice[0]!r}")
        for number, line in lines:
            cells = _cells(line, separator)
            if not any(cells) or _COMMENT.match(line) or _header(line) == header:
                continue
            if any(cells[len(columns) :]):
                raise SheetError(f"line {number}: it has more cells than the header; quote any {separator!r}")
            yield number, dict(zip(columns, cells, strict=False))
    except csv.Error as error:
        raise SheetError(f"it is not a table: {error}") from None


def _add(runs: dict[str, Run], row: dict[str, str], base: Path) -> None:
    for column in ("sample", "file"):
        if not row.get(column):
            raise SheetError(f"the column {column!r} is empty; are its cells divided like the header's?")
    sample = unicodedata.normalize("NFC", row["sample"])
    options = {name: row[name] for name in OPTIONS if row.get(name)}
    if any(re.search(r"[\x00-\x1f]", cell) for cell in (sample, row["file"], *options.values())):
        raise SheetError("a cell holds a control character")
    file = base / os.path.expanduser(row["file"])  # noqa: PTH111  unlike Path's, this never raises
    if not os.path.isfile(file):  # noqa: PTH113  likewise
        raise SheetError(f"there is no file {str(file)!r}")
    if re.search("[{}]", str(file)):
        raise SheetError(f"Snakemake takes braces for wildcards: rename {str(file)!r}, or link to it")

    folder = folder_name(sample)
    for name, other in runs.items():
        if name.casefold() == folder.casefold() and other.sample != sample:
            raise SheetError(f"the samples {other.sample!r} and {sample!r} would share a folder: rename one")
    run = runs.setdefault(folder, Run(sample, options))
    if options != run.options:
        raise SheetError(f"the rows of {sample!r} are one run, so they need the same {', '.join(OPTIONS)}")
    if any(file.samefile(other) for other in run.files):
        raise SheetError(f"{sample!r} lists {row['file']!r} twice")
    run.files.append(file)
