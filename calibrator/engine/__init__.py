"""The one way to open, check, fit and call a run. Every job, and the estimator, is a few lines over it.

``as_run`` opens the inputs. ``fit_run`` gives them a calibration of their own, or ``use_calibration`` a saved
one. ``call_run`` then calls every read and hands the calls to sinks.
"""

from calibrator.engine.calling import Sink, call_run
from calibrator.engine.fitting import fit_run, use_calibration
from calibrator.engine.inputs import ReaderOptions, as_run

__all__ = ["ReaderOptions", "Sink", "as_run", "call_run", "fit_run", "use_calibration"]
