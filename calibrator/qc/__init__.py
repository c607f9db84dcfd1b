"""The test of base independence, and the counters that describe a run."""

from calibrator.qc.counters import RunCounters
from calibrator.qc.independence import assess_independence
from calibrator.qc.result import IndependenceResult

__all__ = ["IndependenceResult", "RunCounters", "assess_independence"]
