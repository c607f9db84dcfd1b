"""HDF5 files, in our own layout or as a plain dataset of signals."""
