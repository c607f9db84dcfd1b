"""Signals and a fitted model become lengths and qualities."""
