"""A sample's own k-mers, as a model of which base comes next."""

import threading

import numpy as np

# Short contexts survive a noisy read's errors, but recur by chance in a genome of megabases. Long ones do not.
ORDERS = (11, 16)
_MOST_ROWS = 2**25  # 256 MB for each order, however large the run
_ROWS_PER_BASE = 8  # a base is counted on two strands, and rows shared by chance should be rare
_PRIOR_WEIGHTS = 2.0 ** np.arange(0, 13)
TUNING_BASES = 60_000
_LEAST_GAIN = (0.001, 0.05)  # nats a base that each order must add, since longer ones learn shared errors too


class KmerModel:
    """Counts of the next base after contexts of several lengths, in bounded memory.

    Each order's counts are smoothed towards the shorter orders: P = (count + w × shorter) / (total + w).
    Long contexts are hashed and may share a row, so the counts do not depend on the order of the reads.
    """

    def __init__(self, bases: int, share: float = 1.0) -> None:
        """For a sample of about so many bases, with this ``share`` of the memory."""
        row_bits = max(min(bases * _ROWS_PER_BASE, int(_MOST_ROWS * share) - 1), 1024).bit_length()
        tables, rows = [], 0
        for order in ORDERS:
            hashed = 2 * order > row_bits
            tables.append((4**order - 1, 64 - row_bits if hashed else 0, rows))
            rows += 2**row_bits if hashed else 4**order
        self._all_tables = np.array(tables, np.uint64)
        self._locks = [threading.Lock() for _ in ORDERS]
        self.counts = np.zeros((rows, 4), np.uint16)
        self.used = np.zeros(0, int)  # the orders that `tune` found useful
        self.weights = np.zeros(0)
        self.gain = 0.0  # nats a base saved in predicting each read from the others

    @property
    def tables(self) -> np.ndarray:
        return self._all_tables[self.used]

    def add(self, lengths: np.ndarray, nucleotides: np.ndarray, ends: np.ndarray) -> None:
        """Count a batch of calls. Threads may do so at the same time."""
        from calibrator.calling.decode_kernels import count_kmers

        for level in range(len(ORDERS)):
            with self._locks[level]:
                count_kmers(lengths, nucleotides, ends, self._all_tables[level], ORDERS[level], self.counts)

    def tune(self, lengths: np.ndarray, nucleotides: np.ndarray, ends: np.ndarray) -> None:
        """Choose the orders and weights that best predict these counted reads from all the others."""
        from calibrator.calling.decode_kernels import count_support

        support = np.empty((TUNING_BASES, len(ORDERS), 2), np.float32)
        filled = count_support(
            lengths, nucleotides, ends, self._all_tables, max(ORDERS), self.counts, support
        )
        if filled == 0:
            return
        chance, useful, weights = np.full(filled, 0.25, np.float32), [], []
        tried = _PRIOR_WEIGHTS.astype(np.float32)[:, None]
        for level, (seen, total) in enumerate(support[:filled].transpose(1, 2, 0)):
            chances = (np.maximum(seen, 0) + tried * chance) / (np.maximum(total, 0) + tried)
            scores = np.log(chances).mean(axis=1)
            best = int(scores.argmax())
            if scores[best] - np.log(chance).mean() > _LEAST_GAIN[len(useful)]:
                chance = chances[best]
                useful.append(level)
                weights.append(_PRIOR_WEIGHTS[best])
        self.used, self.weights = np.array(useful, int), np.array(weights, float)
        self.gain = float(np.log(4 * chance).mean())
