"""BAM files with flow signals."""
