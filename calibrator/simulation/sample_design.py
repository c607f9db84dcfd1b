"""The table in which the command is told each sample's barcode, share and templates."""

from __future__ import annotations

import csv
from pathlib import Path
from typing import Any

from calibrator.errors import InputError, UsageError
from calibrator.io.sequences import read_sequences
from calibrator.simulation.barcodes import BarcodedSample

_COLUMNS = ("sample", "barcode", "share", "templates", "weights", "primer", "reverse_barcode")


def read_templates(path: str) -> list[str]:
    """The sequences of a FASTA file."""
    templates = []
    for name, bases, _ in read_sequences(path):
        if not bases:
            raise InputError(path, f"the record {name!r} has no bases")
        templates.append(bases)
    return templates


def read_design(path: str) -> tuple[list[BarcodedSample], list[str]]:
    """The samples of a tab-separated table, and the files of templates that it names."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror}") from None
    table = csv.DictReader(lines, delimiter="\t", restval="", quoting=csv.QUOTE_NONE)
    samples = []
    template_files = []
    try:
        _check_columns(path, set(table.fieldnames or []))
        for row in table:
            if row.get("templates"):
                row["templates"] = str(Path(path).parent / row["templates"])
                template_files.append(row["templates"])
            samples.append(_sample_of(row))
    except (UsageError, csv.Error) as error:
        raise InputError(path, f"line {table.line_num}: {error}") from None
    if not samples:
        raise InputError(path, "it lists no samples")
    return samples, template_files


def _check_columns(path: str, columns: set[str]) -> None:
    if not {"sample", "barcode"} <= columns <= set(_COLUMNS):
        optional = ", ".join(_COLUMNS[2:])
        raise InputError(path, f"expected the tab-separated columns sample, barcode and any of {optional}")


def _sample_of(row: dict[str, str]) -> BarcodedSample:
    if None in row:
        raise UsageError("it has more cells than the header")
    options: dict[str, Any] = {name: row.get(name, "") for name in ("primer", "reverse_barcode")}
    if row.get("templates"):
        options["templates"] = read_templates(row["templates"])
    try:
        if row.get("share"):
            options["share"] = float(row["share"])
        if row.get("weights"):
            options["weights"] = [float(weight) for weight in row["weights"].split(",")]
    except ValueError:
        raise UsageError("a share or a weight is not a number") from None
    return BarcodedSample(row["sample"], row["barcode"], **options)
