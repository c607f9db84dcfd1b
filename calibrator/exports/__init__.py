"""A calibration in the formats that other programs read."""
