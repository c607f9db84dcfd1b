"""Where sites and changes lie on the reference, against planted variants, pysam and samtools."""

import csv
import gzip
import json
import subprocess
from collections import Counter
from itertools import groupby

import numpy as np
import pysam
import pytest
from helpers.bam_files import reverse_complement
from support import program, shared

import calibrator
from calibrator import io
from calibrator.engine import tiles
from calibrator.simulation import PlantedVariant, random_genome, simulate_genome, simulate_panel

SEED = 6


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def homopolymers(bases, near):
    """The start and the stop of the first pair or triple after each of these positions."""
    found, start = [], 0
    for _, run in groupby(bases):
        stop = start + len(list(run))
        found += [(start, stop)] * (stop - start in (2, 3))
        start = stop
    return [next(run for run in found if run[0] >= position) for position in near]


@pytest.fixture(scope="module", params=["ion", "ultima"])
def planted(request, tmp_path_factory):
    """A folder with run.bam, its reference's name and bases, and the homopolymers that vary in length."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "ion":

        def simulated(variants):
            return simulate_panel(800, amplicons=8, variants=variants, flows=320, mended=0.5, seed=SEED)

        near = range(160, 2000, 250)
    else:

        def simulated(variants):
            return simulate_genome(4000, depth=40, variants=variants, seed=SEED)

        near = range(480, 3600, 400)
    ((contig, bases),) = simulated([]).reference.items()
    runs = homopolymers(bases, near)
    variants = []
    for number, (start, _) in enumerate(runs):
        alleles = [bases[start - 1], bases[start - 1 : start + 1]]
        variants.append(PlantedVariant(contig, start - 1, *alleles[:: (-1) ** number]))
    simulated(variants).write(folder / "run.bam")
    return folder, contig, bases, runs


@pytest.fixture(scope="module", params=["untiled", "tiled"])
def results(request, planted):
    folder = planted[0] / request.param
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "tiled":
            patch.setattr(tiles, "SMALL_RUN", 100)
            patch.setattr(tiles, "TILE", 500)
        calibrator.calibrate(planted[0] / "run.bam", folder, changes=True, threads=1)
    return folder


def test_each_variant_is_listed_once_at_its_homopolymer(planted, results):
    _, contig, bases, runs = planted
    rows = rows_of(results / "sites.tsv")[: len(runs)]
    assert sorted((row["contig"], int(row["position"]) - 1) for row in rows) == [
        (contig, start) for start, _ in runs
    ]
    for row in rows:
        start = int(row["position"]) - 1
        assert bases[: start + 1].endswith(row["left"] + row["base"])
        assert bases[dict(runs)[start] :].startswith(row["right"])


@pytest.mark.programs
def test_samtools_finds_the_homopolymers_and_their_strands(planted, results):
    folder, contig, _, runs = planted
    lines = [line.split("\t") for line in (results / "sites.bed").read_text().splitlines()]
    spans = [(int(start), int(stop)) for _, start, stop, _, _ in lines]
    assert spans == sorted(spans) and set(runs) <= set(spans)

    command = [program("samtools"), "mpileup", "-BQ0", "-l", results / "sites.bed", folder / "run.bam"]
    piles = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    letters = {(name, position): Counter(pile) for name, position, _, _, pile, _ in map(str.split, piles)}
    for row in rows_of(results / "sites.tsv")[: len(runs)]:
        # An indel lies at its homopolymer's first base, so the second shows every read.
        seen = letters[contig, str(int(row["position"]) + 1)]
        for strand, letter in (("forward", row["base"]), ("reverse", row["base"].lower())):
            # A read that ends within the flanks is not examined.
            assert 0.6 * seen[letter] < int(row[f"{strand}_reads"]) <= seen[letter] + 1


def test_changes_lie_at_homopolymers_of_their_base_on_both_strands(planted, results):
    folder, contig, bases, _ = planted
    with pysam.AlignmentFile(folder / "run.bam") as file:
        strands = {record.query_name: "+-"[record.is_reverse] for record in file}
    is_right = {"+": [], "-": []}
    for row in rows_of(results / "changes.tsv.gz"):
        if row["contig"] and row["new_length"] != "0":
            assert (row["contig"], row["strand"]) == (contig, strands[row["read"]])
            base = row["base"] if row["strand"] == "+" else reverse_complement(row["base"])
            start = int(row["contig_position"]) - 1
            is_right[row["strand"]].append(bases[start] == base != bases[start - 1])
    assert min(map(len, is_right.values())) > 10
    assert min(map(np.mean, is_right.values())) > 0.9


@pytest.mark.parametrize("name", ["ion-ecoli-fz", "ion-human-zm", "ultima-human"])
def test_every_flow_of_real_reads_lies_where_pysam_pairs_its_bases(name):
    path = shared(f"data/{name}/run.bam")
    reads = next(iter(calibrator.open(path)))[::20]
    with pysam.AlignmentFile(path) as file:
        records = {record.query_name: record for record in file if not record.flag & 0x900}
    reads = reads[np.isin(reads.names, list(records))]
    calls = reads.stored_calls()
    asked, expected = [], []
    for row, (start, stop) in enumerate(zip(*calls.insert_bounds(), strict=True)):
        record = records[reads.names[row]]
        paired = record.get_aligned_pairs(matches_only=True)
        flows = calls.flows[start:stop]
        for flow in range(flows[0] + 1, flows[-1]):
            first, end = flows.searchsorted([flow, flow + 1])
            if record.is_reverse:
                first, end = len(flows) - end, len(flows) - first
            bounds = [
                max((at + 1 for base, at in paired if base < bound), default=record.reference_start)
                for bound in (first, end)
            ]
            is_aligned = end > paired[0][0] and first <= paired[-1][0]
            asked.append((row, flow))
            expected.append((record.reference_name, *bounds, record.is_reverse) if is_aligned else None)
    assert io.loci_of(reads, *np.array(asked).T) == expected
    assert {locus[-1] for locus in expected if locus} == {False, True}


def test_cutting_the_reads_moves_no_change(panel, tmp_path):
    starts = Counter(bases[:14] for bases in calibrator.read(panel / "run.bam").sequences())
    rows = [f"s{number},{start}" for number, (start, _) in enumerate(starts.most_common(6))]
    (tmp_path / "sheet.csv").write_text("\n".join(["sample,barcode", *rows]))

    def loci(**options):
        changes = calibrator.Calibrator("chain", **options).fit(panel / "run.bam").changes(panel / "run.bam")
        return {(row["read"], row["flow"]): (row["contig"], row["contig_position"]) for row in changes}

    whole, cut = loci(), loci(samples=tmp_path / "sheet.csv")
    assert {contig for contig, _ in whole.values()} == {"one", "HLA:01", ""}
    both = whole.keys() & cut.keys()
    assert len(both) > 0.8 * len(whole) and all(whole[change] == cut[change] for change in both)


def test_a_later_run_with_no_alignments_removes_the_bed_file(panel, tmp_path):
    report = calibrator.calibrate(panel / "run.bam", tmp_path, method="context", threads=1)
    assert "sites.bed" in report["outputs"] and (tmp_path / "sites.bed").stat().st_size
    calibrator.convert(panel / "run.bam", tmp_path / "run.sff")
    calibrator.calibrate(tmp_path / "run.sff", tmp_path, method="context", threads=1)
    assert not (tmp_path / "sites.bed").exists()
    assert "contig" not in rows_of(tmp_path / "sites.tsv")[0]


def test_sites_come_by_their_evidence_and_the_report_draws_different_ones(tmp_path):
    """Two samples have the same eight amplicons, each with a second length in a share of its own."""
    templates, weights, lefts = [], [], []
    for number, share in enumerate([0.1, 0.48, 0.2, 0.4, 0.15, 0.3, 0.25, 0.35]):
        left, right = random_genome(40, seed=number) + "C", "G" + random_genome(40, seed=number + 10)
        templates += [f"{left}AA{right}", f"{left}AAA{right}"]
        weights += [1 - share, share]
        lefts.append(left)
    options = {"flows": 200, "templates": templates, "weights": weights, "amplicon": True, "noise": 0.5}
    runs = [calibrator.simulate(600, seed=seed, **options) for seed in (1, 2)]
    calibrator.calibrate([run.reads for run in runs], tmp_path, threads=1)

    def amplicon(site):
        spelled = [site["left"], reverse_complement(site["right"])]
        return next(number for number, left in enumerate(lefts) if any(map(left.endswith, spelled)))

    counts = [np.bincount(run.origins.template, minlength=16).reshape(8, 2).min(axis=1) for run in runs]
    rows = rows_of(tmp_path / "sites.tsv")[:16]
    evidence = [counts[int(row["sample"][-1]) - 1][amplicon(row)] for row in rows]
    assert np.diff(evidence).max() <= 2 and evidence[0] > 3 * evidence[-1]
    drawn = json.loads((tmp_path / "report.json").read_text())["sites"]["worst"]
    assert list(map(amplicon, drawn)) == list(dict.fromkeys(map(amplicon, rows)))[:6]
