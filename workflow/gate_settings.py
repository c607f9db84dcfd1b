"""The workflow's settings that judge runs: the gates, and the limits of the grade."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from calibrator.report import load_report
from calibrator.report.grading import GATES, gates_met, parse_limits


@dataclass(frozen=True)
class GateSettings:
    fail_on: list[str]
    max_errors_per_kb: float | None
    limits: list[str]

    @classmethod
    def of(cls, settings: dict[str, Any]) -> GateSettings:
        """A `ValueError` says which setting is wrong."""
        fail_on = _listed(settings["fail_on"], ",")
        for gate in fail_on:
            if gate not in GATES:
                raise ValueError(f"there is no gate {gate!r}; fail_on takes {', '.join(GATES)}")
        limits = _listed(settings["limits"], " ")
        # A wrong limit should stop the workflow now, and not in every job.
        parse_limits(limits)
        return cls(fail_on, _error_rate(settings["max_errors_per_kb"]), limits)

    @property
    def is_set(self) -> bool:
        return bool(self.fail_on) or self.max_errors_per_kb is not None

    def met_by(self, reports: dict[str, str]) -> list[str]:
        """A line for each gate that a run meets, given the path of each run's report.json."""
        lines = []
        for run, path in reports.items():
            for reason in gates_met(load_report(path), self.fail_on, self.max_errors_per_kb):
                lines.append(f"{run}: {reason}")
        return lines


def _listed(setting: Any, separator: str) -> list[str]:
    items = setting if isinstance(setting, list) else str(setting or "").split(separator)
    return [str(item).strip() for item in items if str(item).strip()]


def _error_rate(setting: Any) -> float | None:
    if setting is None:
        return None
    try:
        rate = float(setting)
    except (TypeError, ValueError):
        rate = math.nan
    if not 0 <= rate < math.inf:
        raise ValueError(f"max_errors_per_kb must be a number from 0, not {setting!r}")
    return rate
