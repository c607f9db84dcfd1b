"""The optimiser that fits thresholds to the exact distribution of positive signals."""
