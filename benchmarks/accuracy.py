"""Measure errors and variants kept on real runs, for the tables of docs/results.md.

Each subfolder of FOLDER has a run (run.sff, run.bam or 1.wells), truth.fasta.gz with the true bases of a
stretch of each read, and instrument.fasta.gz with the instrument's calls. Truth is used only for scoring.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import edlib
import numpy as np
from scipy.stats import spearmanr

import calibrator
from benchmarks.scoring import (
    LENGTH_CLASSES,
    by_key,
    count_errors,
    count_indels,
    private_variants,
    read_key,
    recall,
    sequences_in,
    with_signals,
)
from benchmarks.tables import KEPT_COLUMNS, print_table
from calibrator import Calibrator, Reads
from calibrator.core.flow_order import encode
from calibrator.core.flowgrams import round_half_up
from calibrator.phasing import Phasing

RUN_FILES = ("run.sff", "run.bam", "1.wells")
GAINS = (0.55, 0.75, 1.4)
DRAWS = 10
OTHER_METHODS = ("consensus", "chain")


class Dataset:
    def __init__(self, path: Path) -> None:
        self.name = path.parent.name + ("" if path.stem == "run" else f" ({path.name})")
        self.is_sff = path.suffix == ".sff"
        self.reads = calibrator.read(path)
        self.truth = sequences_in(path.with_name("truth.fasta.gz"))
        self._instrument = sequences_in(path.with_name("instrument.fasta.gz"))

    def indel_ratio(self, called: Reads) -> str:
        ours = count_indels(self.truth, by_key(called))
        return f"{ours / count_indels(self.truth, self._instrument):.2f}"

    def errors(self, called: Reads, *, whole_run: bool = True) -> np.ndarray:
        """Ours and the instrument's."""
        ours = by_key(called)
        truth = {key: bases for key, bases in self.truth.items() if whole_run or key in ours}
        return np.array([count_errors(truth, ours), count_errors(truth, self._instrument)])


def ratio(errors: np.ndarray) -> str:
    return f"{errors[0] / errors[1]:.2f}"


def variants_kept(reads: Reads, called: Reads, method: str = "auto") -> list[str]:
    """Make one homopolymer of each read a base longer or shorter, and see whether its call follows."""
    if reads.phased:  # that stage looks at one read at a time, so the variants go in after it
        reads = Phasing.fit(reads).correct(reads)
        called = recall(reads, method)
    rng = np.random.default_rng(1)
    stored = reads.stored_lengths()
    before = called.stored_lengths().astype(int)
    shares = []
    for shortest, longest in LENGTH_CLASSES:
        eligible = reads.inserts.mask(reads.flows, margin=20) & (stored == before)
        eligible &= (before >= shortest) & (before <= longest)
        rows, flows, steps = private_variants(eligible, before, rng)
        change = np.zeros(stored.shape, int)
        change[rows, flows] = steps
        spiked = with_signals(reads, reads.signals + change, stored + change)
        moved = recall(spiked, method).stored_lengths() - before
        shares.append(f"{np.mean((moved * change)[rows, flows] > 0):.1%}")
    return shares


def drifted(reads: Reads, gain: float) -> Reads:
    """A gain that differs by nucleotide and falls by a fifth, over a background that rises to 0.15."""
    progress = np.arange(reads.flows) / reads.flows
    gains = gain * np.array([1.06, 0.97, 1.0, 0.94])[encode(reads.flow_order)] * (1 - 0.2 * progress)
    signals = (reads.signals * gains + 0.15 * progress).round(2)
    return with_signals(reads, signals, round_half_up(signals))


def few_reads(data: Dataset, count: int) -> str:
    rng = np.random.default_rng(count)
    draws = (np.sort(rng.choice(len(data.reads), count, replace=False)) for _ in range(DRAWS))
    return ratio(sum(data.errors(recall(data.reads[rows]), whole_run=False) for rows in draws))


def score_qualities(data: Dataset, reads: Reads) -> np.ndarray:
    """For each read with a truth: the errors that its qualities predict, those observed, and its bases."""
    calls = reads.stored_calls()
    starts, _ = calls.insert_bounds()
    scored = []
    for name, read, start in zip(reads.names, reads.sequences(), starts, strict=True):
        truth = data.truth.get(read_key(name))
        if truth and not read:
            scored.append((np.nan,) * 3)
        elif truth:
            found = edlib.align(truth, read, mode="HW", task="locations")
            first, last = found["locations"][0]
            qualities = calls.qualities[start + first : start + last + 1]
            scored.append(((10 ** -(qualities / 10)).sum(), found["editDistance"], len(qualities)))
    return np.array(scored)


def ranking(judge: np.ndarray, judged: np.ndarray) -> str:
    """Spearman's correlation between the error rates that ``judge`` predicts and that ``judged`` has."""
    predicted = judge[:, 0] / judge[:, 2]
    observed = judged[:, 1] / judged[:, 2]
    return f"{spearmanr(predicted, observed, nan_policy='omit').statistic:.2f}"


def quality_rows(data: Dataset) -> Iterator[list[str]]:
    called = recall(data.reads)
    scored = score_qualities(data, called)
    predicted, observed, bases = np.nansum(scored, axis=0)
    indels = count_indels(data.truth, by_key(called))
    per_kb = [f"{1000 * errors / bases:.2f}" for errors in (predicted, observed, indels)]
    by_stored = ranking(score_qualities(data, data.reads), scored) if data.reads.calls else ""
    yield [data.name, *per_kb, ranking(scored, scored), by_stored]


def method_rows(data: Dataset) -> Iterator[list[str]]:
    model = Calibrator(threads=1).fit(data.reads)
    called = model.call(data.reads)
    errors = data.errors(called)
    per_kb = f"{1000 * errors[1] / sum(map(len, data.truth.values())):.1f}"
    ratios = [f"**{ratio(errors)}**", f"**{data.indel_ratio(called)}**"]
    yield [data.name, per_kb, f"auto: {model.method_}", *ratios, *variants_kept(data.reads, called)]
    if model.method_ == "context":
        for other in OTHER_METHODS:
            called = recall(data.reads, other)
            ratios = [ratio(data.errors(called)), data.indel_ratio(called)]
            yield ["", "", other, *ratios, *variants_kept(data.reads, called, other)]


def export_rows(data: Dataset) -> Iterator[list[str]]:
    """How much of the gain reaches a program that takes our thresholds, or that rounds our signals."""
    if not data.is_sff:
        return
    reads = data.reads
    model = Calibrator(threads=1).fit(reads)
    by_table = reads.with_lengths(model.thresholds_.call(reads.signals))
    by_signals = reads.with_lengths(round_half_up(model.transform(reads)))
    yield [data.name, *(ratio(data.errors(route)) for route in (by_table, by_signals, model.call(reads)))]


def stress_rows(data: Dataset) -> Iterator[list[str]]:
    if data.reads.phased:
        return
    cells = []
    for gain in GAINS:
        run = drifted(data.reads, gain)
        rounded, instrument = data.errors(run)
        cells.append(f"{rounded / instrument:.0f} → {ratio(data.errors(recall(run)))}")
    yield [data.name, *cells, few_reads(data, 50), few_reads(data, 200)]


# Each table has its title, its columns after the first, and what gives a run's rows.
TABLES = {
    "errors": (
        "Errors and private variants",
        ["Instrument, errors per kb", "Method", "Error ratio", "Indel ratio", *KEPT_COLUMNS],
        method_rows,
    ),
    "drifted": (
        "Error ratios of drifted and small runs",
        [*(f"Gain {gain}" for gain in GAINS), "50 reads", "200 reads"],
        stress_rows,
    ),
    "qualities": (
        "Errors that the qualities predict",
        ["Predicted errors per kb", "Observed", "Of them indels", "Ranking", "By stored qualities"],
        quality_rows,
    ),
    "exported": (
        "Error ratios in another program",
        ["With the table", "With rewritten signals, rounded", "With our own calls"],
        export_rows,
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--only", action="append", choices=TABLES, help="print this table; may be repeated")
    args = parser.parse_args()
    folder = args.folder
    warnings.simplefilter("ignore", calibrator.CalibratorWarning)
    paths = [path for run in sorted(folder.glob("*/")) for name in RUN_FILES if (path := run / name).exists()]
    paths = [path for path in paths if path.with_name("truth.fasta.gz").exists()]
    if not paths:
        parser.error(f"no subfolder of {folder} has one of {', '.join(RUN_FILES)}")
    runs = [data for data in map(Dataset, paths) if data.reads.has_signals]
    for name in args.only or TABLES:
        title, header, rows = TABLES[name]
        print_table(title, ["Run", *header], (row for data in runs for row in rows(data)))


if __name__ == "__main__":
    main()
