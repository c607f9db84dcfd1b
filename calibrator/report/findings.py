"""What a job hands over to have its report built."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from calibrator.core.reads import Reads
from calibrator.qc import IndependenceResult, RunCounters
from calibrator.report.limits import ChosenLimits, Limits, limits_for
from calibrator.report.preview import Preview
from calibrator.signals.summary import FitSummary
from calibrator.theory.arguments import ION_CYCLE
from calibrator.thresholds.table import Thresholds

_ION_READ_NAME = re.compile(r"(\w+:)?\d+:\d+")  # Ion Torrent names a read by its run, row and column.


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """What a command found out about a run. docs/report.md gives the keys of the dicts.

    Attributes
    ----------
    command : str
        "calibrate" or "qc".
    inputs, outputs : list of str
        The names of the files.
    options : dict
        The options that shaped the result.
    name : str or None
        The run's name, which titles the page.
    platform : str or None
        "454", "ion" or "ultima". By default it is told from the reads.
    sample : Reads
        The subsample that the fit used.
    fit, independence
        What the fit and the test of independence made of that subsample.
    method, requested_method, reason : str
        The method that was used, the one that was asked for, and why the first was chosen.
    thresholds : Thresholds or None
        The table that calibration.json holds. It is None if there are no signals.
    errors_before, errors_after : float or None
        The expected errors per kb in the stored calls and in the new ones, or None without a model.
    counters : RunCounters
        Totals over all reads.
    preview : Preview
        What calling and trimming the subsample gave.
    limits : dict or None
        The limits that the user chose for some checks.
    reads_input, reads_written : int
        The second is None if the command writes no reads.
    left_out : dict
        The reads that were not written, by reason.
    warnings : list of Notice
        They may be repeated.
    phasing, chip : dict or None
        The rates of phasing that were removed, and `ChipMap.to_dict`.
    raw_wells : bool
        The input has no stored calls.
    mixed : bool
        Some inputs suit neither the run's levels nor any of their own.
    groups : list of dict
        How each file, read group or region differs from the run.
    samples : dict or None
        What each sample got, and the reads that went to none.
    sites : dict or None
        The places that are disputed or have two lengths.
    offsets : dict or None
        For stored probabilities, the offsets of the log odds between lengths, by nucleotide.
    """

    command: str
    inputs: list[str]
    outputs: list[str]
    options: dict[str, Any]
    name: str | None = None
    platform: str | None = None
    sample: Reads
    fit: FitSummary
    method: str
    requested_method: str
    reason: str
    thresholds: Thresholds | None
    errors_before: float | None
    errors_after: float | None
    independence: IndependenceResult
    counters: RunCounters
    preview: Preview = field(default_factory=Preview)
    limits: ChosenLimits | None = None
    reads_input: int
    reads_written: int | None
    left_out: dict[str, int]
    warnings: Sequence[str]
    phasing: dict[str, float] | None = None
    chip: dict[str, Any] | None = None
    raw_wells: bool = False
    mixed: bool = False
    groups: Sequence[dict[str, Any]] | None = None
    samples: dict[str, Any] | None = None
    sites: dict[str, Any] | None = None
    offsets: dict[str, Any] | None = None

    @property
    def instrument(self) -> str:
        """The platform. Both of those that store signals write SFF, so the format does not tell."""
        if self.platform:
            return self.platform
        if self.phasing or self.sample.flow_order.startswith(ION_CYCLE):
            return "ion"
        if len(self.sample) and _ION_READ_NAME.fullmatch(self.sample.names[0]):
            return "ion"
        return "454"

    @property
    def all_limits(self) -> dict[str, Limits]:
        return limits_for(self.instrument, self.limits)

    @property
    def compared(self) -> RunCounters:
        """Counters that set new calls beside stored ones: of all reads if they were called, else of some."""
        if self.command == "qc" and self.preview.counters.reads:
            return self.preview.counters
        return self.counters

    @property
    def has_signals(self) -> bool:
        """Ultima's files hold the probabilities of lengths, and no signals."""
        return self.platform != "ultima"

    @property
    def is_recalled(self) -> bool:
        """Whether the counters compare new calls with stored ones."""
        return self.command == "calibrate" and not self.raw_wells
