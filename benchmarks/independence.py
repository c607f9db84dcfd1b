"""Measure how often the tests reject simulated runs: their size, then their power.

The exit status is 3 if a size lies further from 5% than chance allows, or a power is under 99% (95% along
the flows).
"""

import argparse
import itertools
import sys
from collections.abc import Iterator

import numpy as np

import calibrator
from benchmarks.processes import LIMIT_MISSED
from benchmarks.tables import print_row, print_table
from calibrator.qc import assess_drift
from calibrator.simulation import Simulated, simulate
from calibrator.theory import Background

ALPHA = 0.05
COMPOSITIONS = [[0.25, 0.25, 0.25, 0.25], [0.35, 0.15, 0.15, 0.35], [0.15, 0.4, 0.25, 0.2]]
INDEPENDENT = [Background.iid(shares) for shares in COMPOSITIONS]
# These are about the bases that follow A, C, G and T in human DNA, where CG is rare.
HUMAN_LIKE = Background.markov(
    [
        [0.33, 0.17, 0.24, 0.26],
        [0.35, 0.26, 0.05, 0.34],
        [0.29, 0.21, 0.26, 0.24],
        [0.22, 0.20, 0.25, 0.33],
    ]
)
REPEATING = Background.markov(np.full((4, 4), 0.22) + 0.12 * np.eye(4))
FRAGMENT_LENGTHS = [None, 150, 300]


def acyclic_order(flows: int = 800) -> str:
    """An order like the 454's pattern B: three cycles for the key, then shuffled cycles."""
    rng = np.random.default_rng(0)
    order = "TACG" * 3
    while len(order) < flows:
        cycle = "".join(rng.permutation(list("ACGT")))
        if cycle[0] != order[-1]:
            order += cycle
    return order


def simulated_runs(
    count: int, backgrounds: list[Background], reads: int, seed: int = 0, order_from: str | None = None
) -> Iterator[tuple[str, Simulated]]:
    """Runs with the names of their flow orders: every order, background and kind of fragment in turn."""
    acyclic = calibrator.read(order_from).flow_order if order_from else acyclic_order()
    orders = {"cyclic": ("TACG", 400), "Ion": ("ion", 400), "acyclic": (acyclic, len(acyclic))}
    designs = itertools.cycle(itertools.product(FRAGMENT_LENGTHS, backgrounds, orders))
    for number in range(count):
        fragment_length, background, name = next(designs)
        flow_order, flows = orders[name]
        run = simulate(
            reads,
            flow_order=flow_order,
            flows=flows,
            fragment_length=fragment_length,
            background=background,
            seed=seed + number,
        )
        yield name, run


def show(labels: list[str], rejected: list) -> np.ndarray:
    """Print a row of the table, and return the share of runs that each test rejected."""
    shares = np.atleast_1d(np.mean(rejected, axis=0))
    print_row([*labels, len(rejected), *(f"{share:.1%}" for share in shares)])
    return shares


def is_right_size(share: float, runs: int) -> bool:
    """Of 1,000 runs, 3 to 7% may be rejected."""
    return abs(share - ALPHA) <= 0.02 * np.sqrt(1000 / runs)


def independence_rejections(run: Simulated) -> list[bool]:
    """By the tests together and by each. An inconclusive verdict is no rejection."""
    result = calibrator.independence_test(run.reads)
    pvalues = [result.pvalue, *(test.pvalue for test in result.tests.values())]
    return [pvalue < ALPHA for pvalue in pvalues]


def measure_independence(args: argparse.Namespace) -> bool:
    print_table("Independence", ["Bases", "Runs", "Combined", "Counts", "Transitions", "Run lengths"])
    runs = simulated_runs(args.runs, INDEPENDENT, args.reads, args.seed, args.order_from)
    combined, counts, *_ = show(["independent"], [independence_rejections(run) for _, run in runs])
    passed = is_right_size(combined, args.runs) and is_right_size(counts, args.runs)
    for label, background in (
        ("human-like dinucleotides", HUMAN_LIKE),
        ("a base repeats at 0.34", REPEATING),
    ):
        runs = simulated_runs(args.power_runs, [background], args.reads, args.seed, args.order_from)
        power = show([label], [independence_rejections(run) for _, run in runs])[0]
        passed = passed and power >= 0.99
    return passed


def drifted_calls(run: Simulated, direction: int) -> np.ndarray:
    """The calls of a 0|1 threshold that moves steadily from 0.5, just far enough to double the errors."""
    signals = run.reads.signals
    rounded = run.reads.stored_lengths()
    inside = run.reads.inserts.mask(run.reads.flows)
    progress = np.arange(run.reads.flows) / run.reads.inserts.end.max()

    def errors(lengths: np.ndarray) -> int:
        return np.count_nonzero((lengths != run.lengths) & inside)

    doubled = 2 * errors(rounded)
    for shift in np.arange(0.01, 1, 0.01):
        is_positive = signals >= 0.5 + direction * shift * progress
        lengths = np.where(is_positive, np.maximum(rounded, 1), 0)
        if errors(lengths) >= doubled:
            break
    return lengths


def rejects_drift(run: Simulated, stored: np.ndarray) -> bool:
    """The true lengths stand in for the new calls, which only choose the windows and the background."""
    drift = assess_drift(run.reads, stored, run.lengths)
    return drift is not None and drift.stored.pvalue is not None and drift.stored.pvalue < ALPHA


def measure_drift(args: argparse.Namespace) -> bool:
    print_table("Along the flows", ["Bases", r"0\|1 threshold", "Runs", "Rejected"])
    passed = True
    for label, backgrounds in (("independent", INDEPENDENT), ("human-like", [HUMAN_LIKE])):
        runs = simulated_runs(args.runs, backgrounds, args.reads, args.seed, args.order_from)
        [size] = show([label, "sound"], [rejects_drift(run, run.reads.stored_lengths()) for _, run in runs])
        passed = passed and is_right_size(size, args.runs)
        for movement, direction in (("rises", 1), ("falls", -1)):
            runs = simulated_runs(args.power_runs, backgrounds, args.reads, args.seed, args.order_from)
            rejected = [rejects_drift(run, drifted_calls(run, direction)) for _, run in runs]
            [power] = show([label, movement], rejected)
            passed = passed and power >= 0.95
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drift", action="store_true", help="measure the test along the flows instead")
    parser.add_argument("--runs", type=int, default=1000, help="for each size (default: 1000)")
    parser.add_argument("--power-runs", type=int, default=100, help="for each power (default: 100)")
    parser.add_argument("--reads", type=int, help="in each run (default: 300, or 1000 with --drift)")
    parser.add_argument("--seed", type=int, default=0, help="of the first run (default: 0)")
    parser.add_argument(
        "--order-from", metavar="RUN", help="take the acyclic order from this run, such as pattern B"
    )
    args = parser.parse_args()
    if args.reads is None:
        args.reads = 1000 if args.drift else 300
    if min(args.runs, args.power_runs, args.reads) < 1:
        parser.error("the numbers of runs and reads must be at least 1")
    measure = measure_drift if args.drift else measure_independence
    return 0 if measure(args) else LIMIT_MISSED


if __name__ == "__main__":
    sys.exit(main())
