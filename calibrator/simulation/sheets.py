"""The samples of a simulated run: the table that designs them, and their sheet in other programs' formats."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from calibrator.errors import InputError, UsageError
from calibrator.io.sequences import read_sequences
from calibrator.io.text.sheet import Sheet
from calibrator.simulation.experiment import BarcodedSample, Experiment

_DESIGN_COLUMNS = ("sample", "barcode", "share", "templates", "weights", "primer", "reverse_barcode")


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
    spellings = {column: column for column in _DESIGN_COLUMNS}
    rows = sheet.named_rows(spellings, lambda names: {"sample", "barcode"} <= names, skips_unknown=False)
    if rows is None:
        raise sheet.error(f"expected the columns sample, barcode and any of {', '.join(_DESIGN_COLUMNS[2:])}")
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


def sheet_text(experiment: Experiment, format: str) -> str:
    """The samples as a QIIME mapping file, a mothur oligos file or a FASTA file of barcodes."""
    if not experiment.sample_names:
        raise UsageError("a run without barcodes or samples has no sheet")
    if format not in _SHEET_FORMATS:
        raise UsageError(f"{format!r} is no format of sheets; use one of {', '.join(_SHEET_FORMATS)}")
    rows = _SHEET_FORMATS[format](experiment)
    return "".join("\t".join(row) + "\n" for row in rows)


def _qiime_rows(experiment: Experiment) -> list[list[str]]:
    samples = experiment.pooled_samples
    primers = [sample.primer or experiment.primer for sample in samples]
    columns = {
        "#SampleID": experiment.sample_names,
        "BarcodeSequence": [sample.barcode for sample in samples],
        "LinkerPrimerSequence": [experiment.linker + primer for primer in primers],
    }
    if experiment.reverse_primer:
        columns["ReversePrimer"] = [experiment.reverse_primer for _ in samples]
    if any(sample.reverse_barcode for sample in samples):
        columns["ReverseBarcode"] = [sample.reverse_barcode for sample in samples]
    columns["Description"] = ["simulated" for _ in samples]
    rows = zip(*columns.values(), strict=True)
    return [list(columns), *map(list, rows)]


def _mothur_rows(experiment: Experiment) -> list[list[str]]:
    samples = experiment.pooled_samples
    if any(sample.primer for sample in samples):
        raise UsageError("an oligos file cannot give a sample a primer of its own; use the format qiime")
    rows = []
    if experiment.primer:
        rows.append(["forward", experiment.primer])
    if experiment.reverse_primer:
        rows.append(["reverse", experiment.reverse_primer])
    if experiment.linker:
        # What lies between barcode and primer is a spacer to mothur, whose linker comes before the barcode.
        rows.append(["spacer", experiment.linker])
    are_paired = any(sample.reverse_barcode for sample in samples)
    for sample in samples:
        barcodes = [sample.barcode or "NONE"]
        if are_paired:
            barcodes.append(sample.reverse_barcode or "NONE")
        rows.append(["barcode", *barcodes, sample.name])
    return rows


def _fasta_rows(experiment: Experiment) -> list[list[str]]:
    rows = []
    for sample in experiment.pooled_samples:
        rows.append([f">{sample.name}"])
        rows.append([sample.barcode])
    return rows


_SHEET_FORMATS = {"qiime": _qiime_rows, "mothur": _mothur_rows, "fasta": _fasta_rows}
