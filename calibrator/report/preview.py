"""What calling and trimming a run would give, tried out on its subsample."""

from __future__ import annotations

from dataclasses import dataclass, field

from calibrator.qc import Drift, RunCounters


@dataclass(frozen=True)
class TrimmingTrial:
    """What ``--trim-quality`` and ``--min-length`` would leave. The shares are of the untrimmed reads'."""

    quality: int
    min_length: int
    reads_kept: float
    bases_kept: float
    mean_length: float
    expected_errors_per_kb: float
    q20_share: float


@dataclass(frozen=True)
class Preview:
    """The subsample with each read called by itself. A run with no calibration has the empty one."""

    counters: RunCounters = field(default_factory=RunCounters)
    drift: Drift | None = None
    trimming: list[TrimmingTrial] = field(default_factory=list)
