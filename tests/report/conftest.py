from dataclasses import replace

import numpy as np
import pytest

from calibrator.qc import RunCounters, assess_independence
from calibrator.report import build_report
from calibrator.signals.model import FitSummary
from calibrator.simulation import simulate
from calibrator.theory import ffcm
from calibrator.thresholds.optimiser import CountMatch
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

GAIN = 0.6


@pytest.fixture(scope="session")
def make_report():
    """Reports on a dim run with a fit made by hand, so that every number in them is known."""
    run = simulate(120, gain=GAIN, fragment_length=200, seed=1)
    levels = np.broadcast_to(GAIN * np.arange(TABLE_LENGTHS + 1), (4, 4, TABLE_LENGTHS + 1))
    table = Thresholds(run.reads.flow_order, 100, levels[..., :-1] + GAIN / 2, levels)
    expected = ffcm(32).pmf(np.arange(33))
    windows = (1000 * expected).round().astype(int)
    match = CountMatch([0.5, 0.01, 0.002], True, True, 32, expected, np.roll(windows, -3), windows)
    summary = FitSummary("", table, match, True, None, None)
    outcome = {"method": "chain", "requested_method": "auto", "reason": "It fits best.", "thresholds": table}
    outcome |= {"errors_before": 200.0, "errors_after": 8.0}

    def make(rows=slice(None), fit=None, **changes):
        fit = fit or {}
        reads, lengths = run.reads[rows], run.lengths[rows]
        arguments = {
            "command": "calibrate",
            "inputs": ["runs/dim.sff"],
            "options": {"method": "auto", "format": ["fastq", "sff"]},
            "subsample": reads,
            "fit": replace(summary, **{name: value for name, value in fit.items() if name not in outcome}),
            **{name: fit.get(name, value) for name, value in outcome.items()},
            "independence": assess_independence(reads, (reads.signals / GAIN + 0.5).astype(np.uint8)),
            "counters": RunCounters.of(
                reads, reads.with_lengths(lengths, np.full(lengths.shape, 30, np.uint8))
            ),
            "reads_input": len(reads) + 2,
            "reads_written": len(reads),
            "left_out": {"empty insert": 2},
            "outputs": ["reads.fastq"],
            "warnings": [],
        }
        return build_report(**arguments | changes)

    return make


@pytest.fixture(scope="session")
def chip():
    wells = np.full((48, 64), 100)
    wells[:4, :4] = 0
    kept = wells * np.arange(64) // 80
    return {"rows": 480, "columns": 640, "bin": 10, "wells": wells.tolist(), "kept": kept.tolist()}


@pytest.fixture(scope="session")
def plate():
    """A plate of samples, of which one is empty, one small and one noisy."""
    rows = []
    for number in range(384):
        reads = {100: 0, 200: 20}.get(number, 500 + number)
        errors = {100: None, 300: 9.0}.get(number, 2.0)
        row = {"name": f"S{number}", "reads": reads, "bases": 250 * reads, "mean_length": 250.0}
        rows.append(row | {"left_out": 0, "expected_errors_per_kb": errors})
    known_bases = {"bases": 10_000, "errors_before": 50, "errors_after": 20}
    unassigned = {"unassigned": 900, "unassigned_by_reason": {"no barcode": 900}}
    return {"rows": rows, "known_bases": known_bases, **unassigned}


@pytest.fixture(scope="session")
def sites():
    strands = [
        {"strand": "+", "reads": 47, "mean_signal": 1.45, "call": 2, "histogram": [0] * 13 + [10, 27, 10]},
        {"strand": "-", "reads": 4, "mean_signal": 1.98, "call": 2, "histogram": [0] * 19 + [3, 1]},
    ]
    site = {"sample": "", "left": "GATC", "base": "A", "right": "CGTT", "length": 2, "kind": "disputed"}
    return {"total": 12, "worst": [site | {"strands": strands}]}
