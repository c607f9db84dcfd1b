"""Pickles from version 0.1 look for this class here."""

from calibrator.engine.read_files import Written

__all__ = ["Written"]
