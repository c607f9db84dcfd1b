"""The tests of base independence and of drift along the flows, and the counters that describe a run."""

from calibrator.qc.counters import RunCounters
from calibrator.qc.drift import Drift, assess_drift
from calibrator.qc.independence import IndependenceResult, assess_independence

__all__ = ["Drift", "IndependenceResult", "RunCounters", "assess_drift", "assess_independence"]
