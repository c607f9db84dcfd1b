"""Whole jobs on files: sample a run, fit, then stream its batches through calling to the writers."""
