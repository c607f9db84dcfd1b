"""Reference-free recalibration of base-calling thresholds for flowgram sequencers.

Names are imported on first use, so that a program pays only for the libraries that it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calibrator.errors import CalibratorError, CalibratorWarning, InputError, OutputError, UsageError
from calibrator.version import __version__

if TYPE_CHECKING:
    from calibrator import theory
    from calibrator.calling.thresholds import Thresholds
    from calibrator.estimator import Calibrator
    from calibrator.evaluation import evaluate
    from calibrator.io import open, read
    from calibrator.pipeline.apply import apply
    from calibrator.pipeline.calibrate import calibrate
    from calibrator.pipeline.convert import convert, write
    from calibrator.pipeline.export import export
    from calibrator.pipeline.given import independence_test
    from calibrator.pipeline.quality_control import quality_control
    from calibrator.reads import Reads
    from calibrator.report import load_report, render_html
    from calibrator.simulation import simulate

_HOMES = {
    "Calibrator": "estimator",
    "Reads": "reads",
    "Thresholds": "calling.thresholds",
    "apply": "pipeline.apply",
    "calibrate": "pipeline.calibrate",
    "convert": "pipeline.convert",
    "evaluate": "evaluation",
    "export": "pipeline.export",
    "independence_test": "pipeline.given",
    "load_report": "report",
    "open": "io",
    "quality_control": "pipeline.quality_control",
    "read": "io",
    "render_html": "report",
    "simulate": "simulation",
    "write": "pipeline.convert",
}

__all__ = [
    "Calibrator",
    "CalibratorError",
    "CalibratorWarning",
    "InputError",
    "OutputError",
    "Reads",
    "Thresholds",
    "UsageError",
    "__version__",
    "apply",
    "calibrate",
    "convert",
    "evaluate",
    "export",
    "independence_test",
    "load_report",
    "open",
    "quality_control",
    "read",
    "render_html",
    "simulate",
    "theory",
    "write",
]


def __dir__() -> list[str]:
    return list(__all__)


if not TYPE_CHECKING:  # or type checkers would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name == "theory":
            return import_module("calibrator.theory")
        if name in _HOMES:
            return getattr(import_module(f"calibrator.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'calibrator' has no attribute {name!r}")
