"""Pickles from version 0.1 look for this class here."""

from calibrator.emission.thresholds import Thresholds

__all__ = ["Thresholds"]
