"""An evaluation as plain text, with the inputs side by side."""

from __future__ import annotations

from calibrator.evaluation.result import (
    BAND,
    FLOW_WINDOW,
    KINDS,
    LONGEST_CLASS,
    Errors,
    Evaluation,
    QualityBand,
)

Rows = list[list[str]]


def format_evaluation(evaluation: Evaluation) -> str:
    """The text that ``calibrator evaluate`` prints."""
    sections = {
        "Reads and errors": _overview,
        "Errors per kb, by true homopolymer length (0: a base where none belongs)": _by_length,
        "Errors per kb, by flow": _by_flow,
        "Predicted and observed quality": _by_quality,
    }
    lines = _introduction(evaluation)
    for title, make_rows in sections.items():
        rows = make_rows(evaluation)
        has_more_than_headings = len(rows) > 1
        if has_more_than_headings:
            lines += ["", title, *_in_columns(rows)]
    return "\n".join(lines)


def _introduction(evaluation: Evaluation) -> list[str]:
    bases = evaluation.inputs[0].errors.bases
    how = "each against its own record in" if evaluation.per_read else "mapped to"
    reference = _printable(evaluation.reference)
    lines = [f"Compared {evaluation.compared:,} reads ({bases:,} bases), {how} {reference}"]
    for label, result in zip(_labels(evaluation), evaluation.inputs, strict=True):
        lines.append(f"  {label} {_printable(result.name)}")
    if evaluation.discordant:
        lines.append(f"Left out {evaluation.discordant:,} reads that the inputs map to different places")
    return lines


def _overview(evaluation: Evaluation) -> Rows:
    inputs = evaluation.inputs
    rows = [["", *_labels(evaluation)]]
    for name in ("reads", "missing", "unmapped", "perfect"):
        counts = [f"{getattr(result, name):,}" for result in inputs]
        rows.append([name, *counts])
    for kind in (*KINDS, "total"):
        rates = [f"{result.errors.per_kb(kind):.3f}" for result in inputs]
        rows.append([f"{kind} per kb", *rates])
    if len(inputs) > 1 and evaluation.ratio() is not None:
        ratios = [f"{evaluation.ratio(index):.3f}" for index in range(len(inputs))]
        rows.append(["ratio to [1]", *ratios])
    return rows


def _by_length(evaluation: Evaluation) -> Rows:
    rows = [["length", "count", *_headings(evaluation, "ins", "del", "sub")]]
    for length in range(LONGEST_CLASS + 1):
        label = f"{length}+" if length == LONGEST_CLASS else str(length)
        count = f"{evaluation.homopolymers[length]:,}" if length else "-"
        row = [label, count]
        for result in evaluation.inputs:
            row += _rate_cells(result.by_length[length])
        rows.append(row)
    return rows


def _by_flow(evaluation: Evaluation) -> Rows:
    rows = [["flows", "bases", *_headings(evaluation, "ins", "del", "sub")]]
    for flow, errors in evaluation.inputs[0].by_flow.items():
        row = [f"{flow + 1}-{flow + FLOW_WINDOW}", f"{errors.bases:,}"]
        for result in evaluation.inputs:
            row += _rate_cells(result.by_flow[flow])
        rows.append(row)
    return rows


def _by_quality(evaluation: Evaluation) -> Rows:
    bands_by_input = []
    for result in evaluation.inputs:
        bands_by_input.append({band.lowest: band for band in result.qualities})
    in_any_input = set().union(*bands_by_input)

    rows = [["Phred", *_headings(evaluation, "bases", "predicted", "observed")]]
    for lowest in sorted(in_any_input):
        row = [f"{lowest}-{lowest + BAND - 1}"]
        for bands in bands_by_input:
            row += _band_cells(bands.get(lowest))
        rows.append(row)
    return rows


def _rate_cells(errors: Errors) -> list[str]:
    return [f"{errors.per_kb(kind):.3f}" for kind in KINDS]


def _band_cells(band: QualityBand | None) -> list[str]:
    if band is None:
        return ["-", "-", "-"]
    observed = "no errors" if band.observed is None else f"{band.observed:.1f}"
    return [f"{band.bases:,}", f"{band.predicted:.1f}", observed]


def _labels(evaluation: Evaluation) -> list[str]:
    return [f"[{index + 1}]" for index in range(len(evaluation.inputs))]


def _headings(evaluation: Evaluation, first: str, *others: str) -> list[str]:
    """The same headings for each input, with the input's label before the first."""
    headings = []
    for label in _labels(evaluation):
        headings += [f"{label} {first}", *others]
    return headings


def _in_columns(rows: Rows) -> list[str]:
    """Indented lines, with the first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [cell.rjust(width) for cell, width in zip(row, widths, strict=True)]
        cells[0] = row[0].ljust(widths[0])
        lines.append("  " + "  ".join(cells))
    return lines


def _printable(name: str) -> str:
    return name if name.isprintable() else ascii(name)
