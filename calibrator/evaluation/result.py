"""What an evaluation found, as data and as plain text with the inputs side by side."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from calibrator.version import __version__

KINDS = ("insertions", "deletions", "substitutions")
FLOW_WINDOW = 100
LONGEST_CLASS = 8  # Homopolymers of this length or more are counted together.
BAND = 10  # A band of qualities is this many Phred points wide.

Rows = list[list[str]]


@dataclass(frozen=True)
class Errors:
    """Counts of wrong bases, and the reference bases that they are rates of.

    Attributes
    ----------
    bases : int
        The reference bases that were compared.
    insertions, deletions, substitutions : int
        The wrong bases of each kind.

    Examples
    --------
    >>> Errors(bases=2000, insertions=3, deletions=2, substitutions=1).total
    6
    """

    bases: int
    insertions: int
    deletions: int
    substitutions: int

    @property
    def total(self) -> int:
        """The wrong bases of all kinds."""
        return self.insertions + self.deletions + self.substitutions

    def per_kb(self, kind: str = "total") -> float:
        """Compute an error rate.

        Parameters
        ----------
        kind : {"total", "insertions", "deletions", "substitutions"}, default "total"
            The errors to count.

        Returns
        -------
        float
            1000 × errors / reference bases.

        Examples
        --------
        >>> Errors(bases=2000, insertions=3, deletions=2, substitutions=1).per_kb("insertions")
        1.5
        """
        return 1000 * getattr(self, kind) / self.bases

    def to_dict(self) -> dict[str, Any]:
        """Return the counts and rates as they stand in `Evaluation.to_dict`."""
        rates = {kind: self.per_kb(kind) for kind in (*KINDS, "total")}
        return asdict(self) | {"per_kb": rates}


@dataclass(frozen=True)
class QualityBand:
    """The called bases with qualities from ``lowest`` to ``lowest + 9``.

    Attributes
    ----------
    lowest : int
        The band's lowest Phred quality.
    bases : int
        The number of bases in it.
    predicted_errors : float
        The sum of their error probabilities, 10^(-quality / 10).
    observed_errors : int
        The errors that were blamed on them.

    Examples
    --------
    >>> band = QualityBand(lowest=30, bases=10_000, predicted_errors=10.0, observed_errors=100)
    >>> band.predicted, band.observed
    (30.0, 20.0)
    """

    lowest: int
    bases: int
    predicted_errors: float
    observed_errors: int

    @property
    def predicted(self) -> float:
        """The Phred value of the mean error probability: 10 log10(bases / predicted errors)."""
        return 10 * math.log10(self.bases / self.predicted_errors)

    @property
    def observed(self) -> float | None:
        """The Phred value of the observed error rate, or None if there was no error."""
        if not self.observed_errors:
            return None
        return 10 * math.log10(self.bases / self.observed_errors)

    def to_dict(self) -> dict[str, Any]:
        """Return the band as it stands in `Evaluation.to_dict`."""
        return asdict(self) | {"predicted": self.predicted, "observed": self.observed}


@dataclass(frozen=True)
class InputEvaluation:
    """One input's part of an `Evaluation`. Errors are those in the compared reads alone.

    Attributes
    ----------
    name : str
        The input's path, or ``input N`` for a `Reads`.
    reads : int
        The reads with bases in this input.
    missing : int
        The reads that are absent or empty here, but known from another input or from their truth.
    unmapped : int
        The reads that were not found in the reference.
    perfect : int
        The compared reads with no error.
    errors : Errors
        All its errors.
    by_length : dict of int to Errors
        The errors by true homopolymer length, as rates of all compared bases. 0 is for inserted bases that
        extend no homopolymer, and 8 includes longer ones.
    by_flow : dict of int to Errors
        The errors in each window of 100 flows, by its first flow from 0. Empty if no input has flows.
    qualities : tuple of QualityBand
        The predicted and observed qualities. Empty if the input has none.

    Examples
    --------
    >>> from pathlib import Path
    >>> from calibrator import evaluate
    >>> _ = Path("truth.fasta").write_text(">read1\\nGATTTACA\\n")
    >>> _ = Path("reads.fasta").write_text(">read1\\nGATTTTACA\\n")
    >>> evaluate("reads.fasta", reference="truth.fasta").inputs[0].by_length[3].insertions
    1
    """

    name: str
    reads: int
    missing: int
    unmapped: int
    perfect: int
    errors: Errors
    by_length: dict[int, Errors]
    by_flow: dict[int, Errors]
    qualities: tuple[QualityBand, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return this input's counts as they stand in `Evaluation.to_dict`."""
        return {
            "name": self.name,
            "reads": self.reads,
            "missing": self.missing,
            "unmapped": self.unmapped,
            "perfect": self.perfect,
            "errors": self.errors.to_dict(),
            "by_length": _as_rows(self.by_length, "length"),
            "by_flow": _as_rows(self.by_flow, "first_flow"),
            "qualities": [band.to_dict() for band in self.qualities],
        }


@dataclass(frozen=True)
class Evaluation:
    """Several inputs' errors, on the same reads and the same stretch of reference for each read.

    Attributes
    ----------
    reference : str
        The reference's path.
    per_read : bool
        Whether the reference held a record for each read, so that nothing was mapped.
    compared : int
        The reads that were compared.
    discordant : int
        The reads that were left out because the inputs map them to stretches that do not overlap.
    homopolymers : dict of int to int
        How many homopolymers of each length the compared stretches hold.
    inputs : tuple of InputEvaluation
        The errors of each input, in the order given.

    Examples
    --------
    >>> from pathlib import Path
    >>> from calibrator import evaluate
    >>> _ = Path("truth.fasta").write_text(">read1\\nGATTACCA\\n")
    >>> _ = Path("reads.fasta").write_text(">read1\\nGATTTACCA\\n")
    >>> result = evaluate("reads.fasta", "truth.fasta", reference="truth.fasta")
    >>> result.compared, result.ratio(), result.to_dict()["schema"]
    (1, 0.0, 'calibrator-evaluation')
    """

    reference: str
    per_read: bool
    compared: int
    discordant: int
    homopolymers: dict[int, int]
    inputs: tuple[InputEvaluation, ...]

    def ratio(self, index: int = -1) -> float | None:
        """Compare an input's errors with the first input's.

        Parameters
        ----------
        index : int, default -1
            The input's position in ``inputs``. By default it is the last.

        Returns
        -------
        float or None
            Its errors divided by the first input's, or None if that has none.
        """
        baseline = self.inputs[0].errors.total
        if not baseline:
            return None
        return self.inputs[index].errors.total / baseline

    def to_dict(self) -> dict[str, Any]:
        """Give all counts and rates as plain values.

        Returns
        -------
        dict
            What ``calibrator evaluate --json`` prints.
        """
        homopolymers = [{"length": length, "count": count} for length, count in self.homopolymers.items()]
        inputs = []
        for index, result in enumerate(self.inputs):
            inputs.append(result.to_dict() | {"ratio": self.ratio(index)})
        return {
            "schema": "calibrator-evaluation",
            "schema_version": [1, 0],
            "calibrator_version": __version__,
            "reference": self.reference,
            "per_read": self.per_read,
            "compared": self.compared,
            "discordant": self.discordant,
            "flow_window": FLOW_WINDOW,
            "homopolymers": homopolymers,
            "inputs": inputs,
        }


def _as_rows(errors_by_key: dict[int, Errors], key_name: str) -> list[dict[str, Any]]:
    return [{key_name: key} | errors.to_dict() for key, errors in errors_by_key.items()]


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
