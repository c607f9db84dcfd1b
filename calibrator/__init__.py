"""Reference-free recalibration of base-calling thresholds for flowgram sequencers."""
