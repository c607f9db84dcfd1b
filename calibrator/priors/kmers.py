"""A sample's own k-mers, as a model of which base comes next."""

import math
import threading

import numpy as np

# Short contexts survive a noisy read's errors. Only long ones are unique in a genome of megabases.
ORDERS = (11, 16)
TUNING_BASES = 60_000
DEEP_GAIN = 0.22  # k-mers with a lower `gain` mostly come from duplicates, which share their errors
_LEAST_SAVED = (0.001, 0.05)  # nats a base, by the first and any further order; long ones learn errors too
_MOST_ROWS = 2**25  # 256 MB for each order, however large the run
_ROWS_PER_FLOW = 4  # so that rows shared by chance are rare
_PRIOR_WEIGHTS = 2.0 ** np.arange(13, dtype=np.float32)


class KmerModel:
    """Counts of the next base after contexts of several lengths, in bounded memory.

    Each order's counts are smoothed towards the shorter orders: P = (count + w × shorter) / (total + w).
    Long contexts are hashed and may share a row, so the counts do not depend on the order of the reads.
    """

    def __init__(self, flows: int, share: float = 1.0, orders: tuple[int, ...] = ORDERS) -> None:
        """For reads with so many flows in all, and with this ``share`` of the memory."""
        row_bits = max(min(flows * _ROWS_PER_FLOW, int(_MOST_ROWS * share) - 1), 1024).bit_length()
        tables, rows = [], 0
        for order in orders:
            hashed = 2 * order > row_bits
            tables.append((4**order - 1, 64 - row_bits if hashed else 0, rows))
            rows += 2**row_bits if hashed else 4**order
        self.orders = orders  # these three have a row for each order, and `tune` drops the useless ones
        self.tables = np.array(tables, np.uint64)
        self.weights = np.ones(len(orders))
        self.counts = np.zeros((rows, 4), np.uint16)
        self.gain = 0.0  # the share of the chain's uncertainty about a read's bases that the others remove
        self._unsaved = math.log(4)  # the rest of it, in nats a base
        self._locks = [threading.Lock() for _ in orders]

    def add(self, lengths: np.ndarray, nucleotides: np.ndarray, ends: np.ndarray) -> None:
        """Count a batch of calls. Threads may do so at the same time."""
        from calibrator.priors.kmer_kernels import count_kmers

        for order, table, lock in zip(self.orders, self.tables, self._locks, strict=True):
            with lock:
                count_kmers(lengths, nucleotides, ends, table, order, self.counts)

    def tune(
        self, lengths: np.ndarray, nucleotides: np.ndarray, ends: np.ndarray, transitions: np.ndarray
    ) -> None:
        """End the counting: keep the orders and weights that best predict these reads from all the others."""
        from calibrator.priors.kmer_kernels import count_support

        support = np.empty((TUNING_BASES, len(self.orders), 2), np.float32)
        pairs = np.empty(TUNING_BASES, np.uint8)
        filled = count_support(
            lengths, nucleotides, ends, self.tables, max(ORDERS), self.counts, support, pairs
        )
        # K-mers must beat the chain. Against even odds, a skewed genome would pass for a deep run.
        chance = by_chain = transitions.astype(np.float32).take(pairs[:filled])
        useful: list[int] = []
        saved, uncertainty = 0.0, float(-np.log(by_chain).sum()) / max(filled, 1)
        for level, (seen, total) in enumerate(support[:filled].clip(min=0).transpose(1, 2, 0)):
            chances = (seen + _PRIOR_WEIGHTS[:, None] * chance) / (total + _PRIOR_WEIGHTS[:, None])
            savings = np.log(chances / by_chain).sum(axis=1) / max(filled, 1)
            best = int(savings.argmax())
            if savings[best] - saved > _LEAST_SAVED[bool(useful)]:
                chance, saved, self.weights[level] = chances[best], float(savings[best]), _PRIOR_WEIGHTS[best]
                useful.append(level)
        self.gain, self._unsaved = saved / max(uncertainty, 1e-9), uncertainty - saved
        self.orders = tuple(self.orders[level] for level in useful)
        self.tables, self.weights = self.tables[useful], self.weights[useful]

    def orders_for_more_reads(self) -> tuple[int, ...]:
        """Where little is left to predict, more reads of the same sample cannot make another order useful."""
        return self.orders if self._unsaved < _LEAST_SAVED[1] else ORDERS
