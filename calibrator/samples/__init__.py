"""From a barcoded run to trimmed reads for each sample: sheets, assignment, cutting and the tables."""
