"""Our own HDF5 layout, which docs/formats.md describes."""

FORMAT = "flowgram-calibrator"
# Raise this whenever a reader of the present version would misread the new files.
VERSION = 1
