"""Thresholds that turn signals into lengths. All of this needs numpy alone.

- ``table.py`` has the table, and the thresholding loop that calls with it.
- ``optimiser.py`` moves the thresholds until the counts of positive signals fit the theory.
- ``counts.py`` has those counts, as observed and as expected.
- ``levels.py`` has the typical signals between which the thresholds lie.
"""
