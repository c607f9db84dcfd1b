"""What a read costs in the Python API, for each size of batch, as inside another base-caller."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

import calibrator
from benchmarks.tables import print_table

SIZES = (1, 3, 10, 30, 50, 100, 200, 1_000, 10_000, 100_000)
FITTED_READS = 2_000
# The signals are dim, so that every batch has changed calls and the calibration must be checked against it.
RUN = {"flows": 400, "gain": 0.85, "genome_size": 50_000}
TURNS = 3
READS_IN_A_TURN = 2_000
CALLS_IN_A_TURN = 30


def microseconds(call: Callable[[np.ndarray], object], signals: np.ndarray, size: int) -> float:
    """The CPU time for each read, in the quickest turn."""
    count = min(max(READS_IN_A_TURN // size, 1), CALLS_IN_A_TURN, len(signals) // size)
    batches = np.split(signals[: count * size], count)
    turns = []
    for _ in range(TURNS):
        start = time.process_time()
        for batch in batches:
            call(batch)
        turns.append(time.process_time() - start)
    return 1e6 * min(turns) / (count * size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, help="the reads in a batch")
    sizes = parser.parse_args().sizes
    fitted = calibrator.simulate(FITTED_READS, seed=1, **RUN).reads
    signals = calibrator.simulate(max(*sizes, READS_IN_A_TURN), seed=2, **RUN).reads.signals
    chain, default = (calibrator.Calibrator(method, threads=1).fit(fitted) for method in ("chain", "auto"))
    calls = {
        "`Thresholds.call`": chain.thresholds_.call,
        "`predict`, `chain`": chain.predict,
        "`predict`, the default": default.predict,
    }
    rows = (
        [f"{size:,}", *(f"{microseconds(call, signals, size):,.1f}" for call in calls.values())]
        for size in sizes
    )
    print_table(f"CPU microseconds for each read of {RUN['flows']} flows", ["Reads in a batch", *calls], rows)


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
