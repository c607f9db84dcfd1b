"""Measure what the default does to samples with more than one sequence, and print the tables.

An average over one genome rewards erasing, so each table also gives its worst case. The communities need
Debian's microbiomeutil-data, and their ASVs need vsearch and DADA2.
"""

import argparse
import re
import subprocess
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import edlib
import numpy as np

import calibrator
from benchmarks.scoring import recall
from benchmarks.tables import print_table
from calibrator import Reads
from calibrator.core.flow_order import flows_of
from calibrator.io.sequences import read_sequences
from calibrator.simulation import Simulated, random_genome, simulate, simulate_genome
from calibrator.simulation.genomes import reverse_complement

ION = {"flow_order": "ion"}
SIGNALS: dict[str, dict[str, Any]] = {
    "454": {},
    "Ion": ION,
    "Ion, phased": ION | {"phasing": (0.005, 0.005, 0.0005)},
}
ULTIMA = "Ultima"
PLATFORMS = (*SIGNALS, ULTIMA)
FLANK = 50

# A site gives the copies of each of its alleles. Each kind has the reads of one copy, and its sites.
Site = dict[str, int]
KINDS: dict[str, tuple[int, list[Site]]] = {
    "One length, 100×": (100, [{"A" * n: 1} for n in range(2, 11)]),
    "One length, 12×": (12, [{"A" * n: 1} for n in range(2, 10)] * 10),
    "Lengths 2 or 3 apart": (20, [{"A" * n: 3, "A" * (n - gap): 1} for n in (4, 6, 8) for gap in (2, 3)]),
    "A homopolymer that some lack": (20, [{"A" * n: 9 - k, "": k} for n in (1, 2, 3) for k in (1, 8)]),
    "A subclone of 5%": (20, [{"A" * n: 19, "A" * (n + step): 1} for n in (4, 6, 8) for step in (-1, 1)]),
    "An unstable repeat": (15, [{"A" * (n - k): (14, 2, 2, 1, 1)[k] for k in range(5)} for n in (7, 9, 11)]),
    "A heterozygote, 9 + 3": (3, [{"A" * n: 3, "A" * (n + k): 1} for n in (2, 4, 6, 8) for k in (-1, 1)] * 8),
    "AAAGGG and AGGGGG": (10, [{"AAAGGG": 10 - k, "AGGGGG": k} for k in (1, 5, 9)]),
}

GENES = Path("/usr/share/microbiomeutil-data/RESOURCES/rRNA16S.gold.fasta")
PRIMER = "GTG[CT]CAGC[AC]GCCGCGGTAA"  # 515F
FEWEST_JUDGED = 30  # A member with fewer reads says too little.
DADA2 = """library(dada2)
reads <- commandArgs(TRUE)[1]
estimator <- get(commandArgs(TRUE)[2])
errors <- learnErrors(reads, errorEstimationFunction = estimator,
    HOMOPOLYMER_GAP_PENALTY = -1, BAND_SIZE = 32)
found <- dada(reads, errors, errorEstimationFunction = estimator,
    HOMOPOLYMER_GAP_PENALTY = -1, BAND_SIZE = 32)
writeLines(paste0("ASV ", getSequences(found)))"""


class Run(NamedTuple):
    reads: Reads
    truth: list[str]


def shotgun(platform: str, genome: str, depth: float, seed: int) -> Run:
    if platform != ULTIMA:
        run = simulate(
            round(depth * len(genome) / 150), flows=300, templates=[genome], seed=seed, **SIGNALS[platform]
        )
        return Run(run.reads, run.sequences)
    simulated = replace(
        simulate_genome(1000, depth=depth, variants=[], seed=seed), reference={"genome": genome}
    )
    with tempfile.TemporaryDirectory() as folder:
        simulated.write(Path(folder, "run.bam"))
        return Run(calibrator.read(Path(folder, "run.bam")), [bases for _, bases in simulated.true_reads()])


def amplicons(platform: str, molecules: dict[str, int], seed: int) -> Run:
    """Exactly so many reads of each molecule, from either end. Ultima's come from a row of them."""
    rng = np.random.default_rng(seed)
    counts = np.array(list(molecules.values()))
    if platform == ULTIMA:
        depth = np.gcd.reduce(counts)
        row = rng.permutation(np.repeat(list(molecules), counts // depth))
        return shotgun(platform, random_genome(500, seed) + "".join(row), depth, seed)
    weights = counts + 5 * np.sqrt(counts) + 5
    options = {
        "templates": list(molecules),
        "weights": weights.tolist(),
        "amplicon": True,
        "both_strands": True,
    }
    run = simulate(int(weights.sum()), flows=320, seed=seed, **options, **SIGNALS[platform])
    rows = [np.flatnonzero(run.origins.template == number)[:count] for number, count in enumerate(counts)]
    run = run[np.sort(np.concatenate(rows))]
    return Run(run.reads, run.sequences)


class Alleles(NamedTuple):
    """Over a kind's sites. Each pair is for the stored calls and for ours."""

    wrong: np.ndarray  # The share of reads that do not show their molecule's allele.
    distance: np.ndarray  # The total variation between the alleles' shares and the true ones.
    lost: int  # The sites at which an allele is left with under half of its reads.
    sites: int


def mixtures(platform: str, kinds: Sequence[str], seed: int, method: str = "auto") -> dict[str, Alleles]:
    """One run holds all the sites. Ultima's simulator needs a run for each depth."""
    if platform == ULTIMA and len(kinds) > 1:
        return {kind: mixtures(platform, [kind], seed, method)[kind] for kind in kinds}
    sites = [(kind, site) for kind in kinds for site in KINDS[kind][1]]
    # A read that ran on into the next molecule of Ultima's row would be of a repeat's copy, not of an allele.
    flank = 7 * FLANK if platform == ULTIMA else FLANK
    flanks = [random_genome(2 * flank, seed * 1000 + number) for number in range(len(sites))]
    flanks = [(f"{bases[:flank]}GC", f"TC{bases[flank:]}") for bases in flanks]
    molecules = {
        left + allele + right: copies * KINDS[kind][0]
        for (kind, site), (left, right) in zip(sites, flanks, strict=True)
        for allele, copies in site.items()
    }
    run = amplicons(platform, molecules, seed)
    versions = [run.reads.stored_lengths(), recall(run.reads, method).stored_lengths()]
    shown = [_alleles_shown(run, versions, left, right) for left, right in flanks]
    return {
        kind: _judge([each for each, site in zip(shown, sites, strict=True) if site[0] == kind])
        for kind in kinds
    }


def _alleles_shown(run: Run, versions: list[np.ndarray], left: str, right: str) -> np.ndarray:
    """For each read of a site: its true allele, and what each version spells between the flanks."""
    order, key = run.reads.flow_order, run.reads.key
    rows = []
    for is_reverse, (before, after) in enumerate([(left, right), map(reverse_complement, (right, left))]):
        pattern = re.compile(f"(?<={before[-14:]})(.{{0,12}}?){after[:14]}")
        for row, bases in enumerate(run.truth):
            if before[-14:] in bases and (found := pattern.search(bases)):
                flows = flows_of(key + bases[: found.end(1) + 1], order)
                between = range(flows[len(key) + found.start(1) - 1] + 1, flows[-1])
                spelled = [
                    "".join(order[flow] * lengths[row, flow] for flow in between) for lengths in versions
                ]
                rows.append(
                    [reverse_complement(each) if is_reverse else each for each in (found[1], *spelled)]
                )
    return np.array(rows)


def _judge(sites: list[np.ndarray]) -> Alleles:
    distances = []
    lost = 0
    for site in sites:
        true, stored, called = (site[:, :, None] == np.unique(site)).sum(axis=0)
        distances.append([np.abs(counts - true).sum() / len(site) / 2 for counts in (stored, called)])
        lost += (called < np.minimum(true, stored) / 2).any()
    reads = np.concatenate(sites)
    return Alleles((reads[:, 1:] != reads[:, :1]).mean(axis=0), np.mean(distances, axis=0), lost, len(sites))


def error_ratio(run: Run) -> float:
    stored, ours = (
        sum(edlib.align(*pair)["editDistance"] for pair in zip(run.truth, reads.sequences(), strict=True))
        for reads in (run.reads, recall(run.reads))
    )
    return ours / stored


def paralogues(copies: int, size: int, seed: int) -> str:
    """A genome of copies of one sequence. In each, a homopolymer has another length for one base in 50."""
    rng = np.random.default_rng(seed)

    def mutated(run: re.Match) -> str:
        step = rng.choice([-1, 1]) * (rng.random() < len(run[0]) / 50)
        return run[1] * max(len(run[0]) + step, 1)

    return "".join(re.sub(r"(.)\1*", mutated, random_genome(size, seed)) for _ in range(copies))


def skewed(common: str, share: float, size: int, seed: int) -> str:
    """A genome in which two nucleotides make up this share, with no homopolymer too long for Ultima."""
    weights = [(share if base in common else 1 - share) / 2 for base in "ACGT"]
    bases = "".join(np.random.default_rng(seed).choice(list("ACGT"), size, p=weights))
    return re.sub(r"(.)\1{15,}", lambda run: run[0][:15], bases)


@cache
def _relatives(size: int) -> list[list[str]]:
    """For each family or genus with at least 20 of them, the different sequences after the primer."""
    taxa: dict[str, set[str]] = {}
    for title, gene in re.findall(r">([^\n]*)\n([^>]*)", GENES.read_text(encoding="latin-1")):
        if found := re.search(f"{PRIMER}([ACGT]{{{size}}})", gene.replace("\n", "").upper()):
            for taxon in title.split(";")[-2:]:
                taxa.setdefault(taxon, set()).add(found[1])
    return [sorted(members) for _, members in sorted(taxa.items()) if len(members) >= 20]


def community(seed: int, size: int = 150, reads: int = 2000) -> tuple[list[str], Simulated]:
    """6 to 20 related taxa in log-normal shares, read from one strand by 454 or by Ion Torrent."""
    rng = np.random.default_rng(seed)
    relatives = _relatives(size + 20)
    members = rng.choice(relatives[rng.integers(len(relatives))], rng.integers(6, 21), replace=False).tolist()
    options = {
        "templates": members,
        "weights": rng.lognormal(0, 1.2, len(members)).tolist(),
        "amplicon": True,
    }
    run = simulate(
        reads, flows=(2 + seed % 2) * size + 100, seed=seed, **options, **(ION if seed % 2 else {})
    )
    return [member[:size] for member in members], run


def right_reads(members: list[str], run: Simulated) -> np.ndarray:
    """For each member: its reads, and those of them that start with it in the stored calls and in ours."""
    own = run.origins.template
    counts = [np.bincount(own, minlength=len(members))]
    for reads in (run.reads, recall(run.reads)):
        is_right = [
            bases.startswith(members[number]) for bases, number in zip(reads.sequences(), own, strict=True)
        ]
        counts.append(np.bincount(own, is_right, len(members)))
    return np.transpose(counts)


def asvs(reads: Reads, size: int, folder: Path, is_stored: bool) -> dict[str, set[str]]:
    """The sequences that UNOISE and DADA2 find, with the limits of the recipes in docs/samples.md.

    The simulator's stored calls all have one quality, so nothing can be filtered or learnt by it.
    """
    calibrator.write(reads, folder / "reads.fastq")
    max_ee, estimator = (size, "noqualErrfun") if is_stored else (2, "loessErrfun")
    script = f"""
        vsearch --fastq_filter reads.fastq --fastq_trunclen {size} --fastq_maxee {max_ee} --fastqout kept.fq
        vsearch --fastx_uniques kept.fq --sizeout --fastaout uniques.fasta
        vsearch --cluster_unoise uniques.fasta --sizein --centroids unoise.fasta
        Rscript dada2.R kept.fq {estimator}"""
    (folder / "dada2.R").write_text(DADA2)
    done = subprocess.run(["bash", "-ec", script], cwd=folder, check=True, capture_output=True, text=True)
    by_unoise = {bases.upper() for _, bases, _ in read_sequences(folder / "unoise.fasta")}
    return {"UNOISE": by_unoise, "DADA2": set(re.findall(r"^ASV (\w+)", done.stdout, re.MULTILINE))}


def mixture_rows() -> Iterator[list[str]]:
    by_platform = [mixtures(platform, list(KINDS), seed=1) for platform in PLATFORMS]
    for kind in KINDS:
        cells = (each[kind] for each in by_platform)
        yield [
            kind,
            *(f"{cell.wrong[0]:.1%} → {cell.wrong[1]:.1%}, {cell.lost} of {cell.sites}" for cell in cells),
        ]


def community_rows(count: int = 200) -> Iterator[list[object]]:
    members = np.concatenate([right_reads(*community(seed)) for seed in range(count)])
    reads, stored, ours = members.sum(axis=0)
    judged = members[members[:, 0] >= FEWEST_JUDGED]
    gains = (judged[:, 2] - judged[:, 1]) / judged[:, 0]
    left = (reads - ours) / (reads - stored)
    yield [count, len(judged), f"{left:.2f}", (gains < 0).sum(), f"{100 * gains.min():+.0f}"]


def asv_rows(mocks: int = 5) -> Iterator[list[object]]:
    for size in (200, 400):
        counts: dict[str, np.ndarray] = {}
        total = 0
        for seed in range(mocks):
            members, run = community(seed, size, reads=3000)
            total += len(set(members))
            for version, reads in enumerate((run.reads, recall(run.reads))):
                with tempfile.TemporaryDirectory() as folder:
                    for tool, found in asvs(reads, size, Path(folder), version == 0).items():
                        own = counts.setdefault(tool, np.zeros((2, 2), int))
                        own[:, version] += len(found & set(members)), len(found - set(members))
        for tool, (true, false) in counts.items():
            yield [size, tool, total, f"{true[0]} → {true[1]}", f"{false[0]} → {false[1]}"]


def genome_rows() -> Iterator[list[str]]:
    genomes = {
        "6 paralogues, 180× together": (paralogues(6, 3000, 1), 30),
        "6 paralogues, 30× together": (paralogues(6, 10_000, 2), 5),
        "90 paralogues, 180× together": (paralogues(90, 2000, 3), 2),
    }
    for common in ("AT", "GC"):
        for share in (0.8, 0.9, 0.95):
            genomes[f"{share:.0%} {common}, 20×"] = (skewed(common, share, 30_000, 4), 20)
    for name, (genome, depth) in genomes.items():
        runs = (shotgun(platform, genome, depth, seed=1) for platform in ("454", "Ion", ULTIMA))
        yield [name, *(f"{error_ratio(run):.2f}" for run in runs)]


TABLES = {
    "mixtures": ("Wrong reads, and sites that lose an allele", ["Sites", *PLATFORMS], mixture_rows),
    "communities": (
        "Communities of related 16S genes",
        [
            "Communities",
            "Members judged",
            "Wrong reads left",
            "Members with fewer right",
            "Least gain, in points",
        ],
        community_rows,
    ),
    "asvs": ("ASVs of mock communities", ["Bases", "Tool", "Members", "Found", "False"], asv_rows),
    "genomes": ("Error ratios of repeats and skewed genomes", ["Genome", "454", "Ion", ULTIMA], genome_rows),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=TABLES, help="print this table; may be repeated")
    warnings.simplefilter("ignore", calibrator.CalibratorWarning)
    for name in parser.parse_args().only or TABLES:
        title, header, rows = TABLES[name]
        print_table(title, header, rows())


if __name__ == "__main__":
    main()
