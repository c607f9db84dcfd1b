"""The workflow's sheet of runs, and its settings."""

import os
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from calibrator.errors import InputError
from calibrator.io.text.lines import is_missing
from calibrator.io.text.sheet import Sheet

# These columns are optional, and are passed to the options of the same names.
OPTIONS = ("flow_order", "key", "dataset")
# These are optional too. Each names a file, which is passed to the option beside it.
FILE_OPTIONS = {"barcodes": "samples", "reference": "reference"}
_REQUIRED = ("sample", "file")
_SPELLINGS = {
    "sample": "sample",
    "sample name": "sample",
    "sample id": "sample",
    "file": "file",
    "file name": "file",
    "path": "file",
    "flow order": "flow_order",
    "key": "key",
    "dataset": "dataset",
    "barcodes": "barcodes",
    "reference": "reference",
}
_LONGEST_FOLDER_NAME = 60

# What is wrong with a sheet, in one line.
SheetError = InputError


class _RowError(ValueError):
    """What is wrong with a row, which does not know its own line."""


@dataclass
class Run:
    sample: str
    options: dict[str, str]
    option_files: dict[str, Path]
    # These are its regions. They are absolute, so that none can pass for an option.
    files: list[Path] = field(default_factory=list)


def given_settings(config: dict[str, object]) -> dict[str, object]:
    """The settings that have a value. An empty one, which YAML reads as None, or ``NA`` means "not given"."""
    return {name: value for name, value in config.items() if value != [] and not is_missing(str(value))}


def read_sheet(path: Path) -> dict[str, Run]:
    """The runs, by the names of their output folders."""
    sheet = Sheet(path)
    rows = sheet.named_rows(_SPELLINGS, is_header=lambda names: names.issuperset(_REQUIRED))
    if rows is None:
        raise sheet.error("no line names the columns 'sample' and 'file'")
    if not rows:
        raise sheet.error("it lists no runs")
    runs: dict[str, Run] = {}
    for row in rows:
        try:
            _add(runs, _run_of(row.cells, path.absolute().parent))
        except _RowError as error:
            raise sheet.line_error(row.line, str(error)) from None
    return runs


def folder_name(sample: str) -> str:
    """One plain, visible path component, whatever the sample is called."""
    plain = re.sub(r"[^\w.-]+", "_", unicodedata.normalize("NFKC", sample))
    return plain.strip("._-")[:_LONGEST_FOLDER_NAME] or "sample"


def _run_of(cells: dict[str, str], base: Path) -> Run:
    """The run of one row, with its one file."""
    for column in _REQUIRED:
        if not cells[column]:
            raise _RowError(f"the column {column!r} is empty; are its cells divided like the header's?")
    if re.search(r"[\x00-\x1f]", "".join(cells.values())):
        raise _RowError("a cell holds a control character")
    sample = unicodedata.normalize("NFC", cells["sample"])
    options = {name: cells[name] for name in OPTIONS if not is_missing(cells.get(name, ""))}
    option_files = {}
    for column, option in FILE_OPTIONS.items():
        if not is_missing(cells.get(column, "")):
            option_files[option] = _existing_file(cells[column], base)
    return Run(sample, options, option_files, [_existing_file(cells["file"], base)])


def _existing_file(cell: str, base: Path) -> Path:
    # Unlike the methods of Path, these two functions never raise.
    file = base / os.path.expanduser(cell)  # noqa: PTH111
    if not os.path.isfile(file):  # noqa: PTH113
        raise _RowError(f"there is no file {str(file)!r}")
    if re.search("[{}]", str(file)):
        raise _RowError(f"Snakemake takes braces for wildcards: rename {str(file)!r}, or link to it")
    return file


def _add(runs: dict[str, Run], new: Run) -> None:
    """Add a row's run, or add its file to the run of the same sample."""
    folder = folder_name(new.sample)
    for other_folder, other in runs.items():
        # Some file systems take no notice of case.
        if other_folder.casefold() == folder.casefold() and other.sample != new.sample:
            raise _RowError(
                f"the samples {other.sample!r} and {new.sample!r} would share a folder: rename one"
            )
    if folder not in runs:
        runs[folder] = new
        return
    run = runs[folder]
    if new.options != run.options or new.option_files != run.option_files:
        columns = ", ".join([*OPTIONS, *FILE_OPTIONS])
        raise _RowError(f"the rows of {new.sample!r} are one run, so they need the same {columns}")
    (file,) = new.files
    if any(file.samefile(other) for other in run.files):
        raise _RowError(f"{new.sample!r} lists {str(file)!r} twice")
    run.files.append(file)
