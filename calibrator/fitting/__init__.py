"""A sample of a run becomes a calibration."""
