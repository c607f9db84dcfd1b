"""Errors of called reads against a reference. This needs the extra `evaluate`."""

from calibrator.evaluation.compare import evaluate
from calibrator.evaluation.result import Errors, Evaluation, InputEvaluation, QualityBand

__all__ = ["Errors", "Evaluation", "InputEvaluation", "QualityBand", "evaluate"]
