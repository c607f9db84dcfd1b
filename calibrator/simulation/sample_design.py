"""The table in which the command is told each sample's barcode, share and templates."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from calibrator.errors import InputError, UsageError
from calibrator.io.sequences import read_sequences
from calibrator.io.text.sheet import Sheet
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
    """The samples of a table, and the files of templates that it names."""
    sheet = Sheet(path)
    spellings = {column: column for column in _COLUMNS}
    rows = sheet.named_rows(spellings, lambda names: {"sample", "barcode"} <= names, skips_unknown=False)
    if rows is None:
        raise sheet.error(f"expected the columns sample, barcode and any of {', '.join(_COLUMNS[2:])}")
    if not rows:
        raise sheet.error("it lists no samples")
    samples = []
    template_files = []
    for line, cells in rows:
        if cells.get("templates"):
            cells["templates"] = str(Path(path).parent / cells["templates"])
            template_files.append(cells["templates"])
        try:
            samples.append(_sample_of(cells))
        except UsageError as error:
            raise sheet.line_error(line, str(error)) from None
    return samples, template_files


def _sample_of(row: dict[str, str]) -> BarcodedSample:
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
