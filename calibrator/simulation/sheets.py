"""The sheet of barcodes and primers that goes with a simulated run, in the formats of other programs."""

from __future__ import annotations

from calibrator.errors import UsageError
from calibrator.simulation.experiment import Experiment


def sheet_text(experiment: Experiment, format: str) -> str:
    """The samples as a QIIME mapping file, a mothur oligos file or a FASTA file of barcodes."""
    if not experiment.sample_names:
        raise UsageError("a run without barcodes or samples has no sheet")
    if format not in _FORMATS:
        raise UsageError(f"{format!r} is no format of sheets; use one of {', '.join(_FORMATS)}")
    rows = _FORMATS[format](experiment)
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


_FORMATS = {"qiime": _qiime_rows, "mothur": _mothur_rows, "fasta": _fasta_rows}
