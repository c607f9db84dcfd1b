"""An evaluation as plain text, with the inputs side by side."""

from __future__ import annotations

from collections.abc import Sequence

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
    inputs = evaluation.inputs
    how = "each against its own record in" if evaluation.per_read else "mapped to"
    lines = [
        f"Compared {evaluation.compared:,} reads ({inputs[0].errors.bases:,} bases), "
        f"{how} {_printable(evaluation.reference)}",
        *(f"  [{number}] {_printable(one.name)}" for number, one in enumerate(inputs, 1)),
    ]
    if evaluation.discordant:
        lines.append(f"Left out {evaluation.discordant:,} reads that the inputs map to different places")
    sections = [
        ("Reads and errors", _overview(evaluation)),
        ("Errors per kb, by true homopolymer length (0: a base where none belongs)", _by_length(evaluation)),
        ("Errors per kb, by flow", _by_flow(evaluation)),
        ("Predicted and observed quality", _by_quality(evaluation)),
    ]
    for title, rows in sections:
        if len(rows) > 1:
            lines += ["", title, *_aligned(rows)]
    return "\n".join(lines)


def _overview(evaluation: Evaluation) -> Rows:
    inputs = evaluation.inputs
    rows = [["", *(f"[{number + 1}]" for number in range(len(inputs)))]]
    for name in ("reads", "missing", "unmapped", "perfect"):
        rows.append([name, *(f"{getattr(one, name):,}" for one in inputs)])
    for kind in (*KINDS, "total"):
        rows.append([f"{kind} per kb", *(f"{one.errors.per_kb(kind):.3f}" for one in inputs)])
    if len(inputs) > 1 and evaluation.ratio() is not None:
        rows.append(["ratio to [1]", *(f"{evaluation.ratio(index):.3f}" for index in range(len(inputs)))])
    return rows


def _by_length(evaluation: Evaluation) -> Rows:
    rows = [["length", "count", *_headings(evaluation, "ins", "del", "sub")]]
    for length in range(LONGEST_CLASS + 1):
        label = f"{length}+" if length == LONGEST_CLASS else str(length)
        count = f"{evaluation.homopolymers[length]:,}" if length else "-"
        rows.append([label, count, *_rates([one.by_length[length] for one in evaluation.inputs])])
    return rows


def _by_flow(evaluation: Evaluation) -> Rows:
    rows = [["flows", "bases", *_headings(evaluation, "ins", "del", "sub")]]
    for flow, first in evaluation.inputs[0].by_flow.items():
        rates = _rates([one.by_flow[flow] for one in evaluation.inputs])
        rows.append([f"{flow + 1}-{flow + FLOW_WINDOW}", f"{first.bases:,}", *rates])
    return rows


def _by_quality(evaluation: Evaluation) -> Rows:
    bands = [{band.lowest: band for band in one.qualities} for one in evaluation.inputs]
    rows = [["Phred", *_headings(evaluation, "bases", "predicted", "observed")]]
    for lowest in sorted(set().union(*bands)):
        cells = (cell for own in bands for cell in _band_cells(own.get(lowest)))
        rows.append([f"{lowest}-{lowest + BAND - 1}", *cells])
    return rows


def _band_cells(band: QualityBand | None) -> list[str]:
    if band is None:
        return ["-"] * 3
    observed = "no errors" if band.observed is None else f"{band.observed:.1f}"
    return [f"{band.bases:,}", f"{band.predicted:.1f}", observed]


def _headings(evaluation: Evaluation, first: str, *others: str) -> list[str]:
    return [name for number in range(len(evaluation.inputs)) for name in (f"[{number + 1}] {first}", *others)]


def _rates(errors: Sequence[Errors]) -> list[str]:
    return [f"{one.per_kb(kind):.3f}" for one in errors for kind in KINDS]


def _aligned(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def _printable(name: str) -> str:
    return name if name.isprintable() else ascii(name)
