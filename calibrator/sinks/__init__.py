"""What becomes of called batches: files of reads, changes, sites, totals, or arrays in memory."""
