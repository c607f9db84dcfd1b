"""The table of thresholds, the loop that calls with it, and the optimiser that fits it to the counts."""
