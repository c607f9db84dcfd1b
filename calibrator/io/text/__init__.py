"""Flowgrams and tables as text."""
