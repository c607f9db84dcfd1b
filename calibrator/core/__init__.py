"""What every other part shares: the batch of reads, evidence, limits and small utilities."""
