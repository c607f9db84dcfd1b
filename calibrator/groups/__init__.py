"""Groups of reads with signal levels of their own: files, read groups, and regions of a plate or chip."""
