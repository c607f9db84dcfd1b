"""Pickles from version 0.1 look for these classes here."""

from calibrator.core.reads import Calls, Inserts, Reads

__all__ = ["Calls", "Inserts", "Reads"]
