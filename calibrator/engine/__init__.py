"""The one way to open, fit and call a run. Every job, and the estimator, is a few lines over it.

`run.open_run` opens the inputs. `fit.fit_run` gives them a calibration of their own, or
`fit.use_calibration` a saved one. `call.call_run` then calls every read, for the sinks.
"""
