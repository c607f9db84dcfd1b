"""Runs that hold probabilities are calibrated through the same engine as all others."""

import json
import re
from dataclasses import replace

import edlib
import jsonschema
import numpy as np
import pytest
from helpers.ultima_files import as_sequenced, decoded, plainly_decoded, record, records_of, write
from support import FIXTURES, ROOT, shared, tool

import calibrator
from calibrator.errors import InputError, UsageError
from calibrator.io.sequences import read_sequences
from calibrator.simulation import PlantedVariant, simulate_genome, ultima
from calibrator.simulation.genomes import reverse_complement

pytestmark = pytest.mark.slow


class Run:
    def __init__(self, folder, size, **options):
        self.genome = simulate_genome(size, seed=1, **options)
        self.folder = folder
        self.path = folder / "run.bam"
        self.genome.write(self.path)
        self.reads = calibrator.read(self.path)
        self.truth = [bases for _, bases in self.genome.true_reads()]

    def errors(self, reads):
        pairs = zip(self.truth, reads.sequences(), strict=True)
        return sum(edlib.align(*pair)["editDistance"] for pair in pairs)

    def error_ratio(self, method):
        model = calibrator.Calibrator(method=method, threads=1).fit(self.reads)
        return self.errors(model.call(self.reads)) / self.errors(self.reads)


@pytest.fixture(scope="module")
def biased(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("biased"), 15_000, bias=2.5)


@pytest.fixture(scope="module")
def calibrated(biased):
    """The folder of a default calibration, with an aligned BAM."""
    folder = biased.folder / "out"
    calibrator.calibrate(biased.path, folder, formats=["fastq", "bam"], aligned=True, threads=1)
    return folder


@pytest.fixture(scope="module")
def shallow(tmp_path_factory):
    return Run(tmp_path_factory.mktemp("shallow"), 4_000_000, depth=0.05, binned=True)


def test_overlaps_reveal_a_bias(calibrated):
    offsets = json.loads((calibrated / "report.json").read_text())["offsets"]
    for by_length in offsets.values():
        assert by_length[1:3] == pytest.approx([-2.5, -2.5], abs=0.7)


def test_sound_probabilities_get_no_offsets(tmp_path):
    report = calibrator.quality_control(Run(tmp_path, 15_000).path, tmp_path / "qc", threads=1)
    assert np.abs([by_length[1:3] for by_length in report["offsets"].values()]).max() < 0.5


def test_qc_tests_independence_and_counts_positive_flows(shallow, tmp_path):
    report = calibrator.quality_control(shallow.path, tmp_path, threads=1)
    assert report["independence"]["verdict"] != "inconclusive"
    counts = np.array(report["ffcm"]["before"])
    assert counts / counts.sum() == pytest.approx(report["ffcm"]["expected"], abs=0.02)


def test_each_method_in_turn_leaves_fewer_errors(biased):
    assert biased.error_ratio("fixed") == 1
    assert 0.3 < biased.error_ratio("chain") < 0.6
    assert biased.error_ratio("auto") < 0.2


@pytest.mark.parametrize("method", ["auto", "chain", "ffcm"])
def test_reads_that_do_not_overlap_come_to_no_harm(shallow, method):
    assert shallow.error_ratio(method) <= 1


def test_counts_reveal_a_strong_bias_without_overlaps(tmp_path):
    run = Run(tmp_path, 5_000_000, depth=0.2, bias=2.5, noise=1.6)
    assert run.error_ratio("ffcm") < 0.97


def test_what_is_written_holds_each_reads_own_probabilities(biased, calibrated):
    """Other reads may move a call, but a variant caller must not meet their evidence a second time."""
    saved = json.loads((calibrated / "calibration.json").read_text())
    (calibrated / "chain.json").write_text(json.dumps(saved | {"method": "chain", "context": None}))
    probabilities = calibrator.Calibrator.load(calibrated / "chain.json").predict_proba(biased.reads)
    written = {read.query_name: read for read in records_of(calibrated / "reads.bam")}
    compared = moved = 0
    for row in range(600):
        for flow, (call, stated) in enumerate(plainly_decoded(written[biased.reads.names[row]])):
            posterior = probabilities[row, flow]
            own = posterior.argmax()
            if call != own:
                # No other length can be likelier than the call, and an empty flow can state only a 1-mer.
                assert (call, own) == (0, 2) or stated[own] == pytest.approx(
                    min(posterior[own], 0.5), rel=0.25
                )
                moved += 1
                continue
            sides = {-1: posterior[:call].sum(), 1: posterior[call + 1 :].sum()}
            step = max(sides, key=sides.get)
            found = sum(value for length, value in stated.items() if (length - call) * step > 0)
            if sides[step] > 0.001 and call > 0:
                # A quality is a whole number, and so off by up to 12%.
                assert found == pytest.approx(sides[step], rel=0.25)
                compared += 1
            elif sides[step] > 0.001:
                # One value of t0 serves all the empty flows beside a homopolymer.
                assert found > 0.8 * sides[step]
    assert compared > 100
    assert moved > 50


def test_written_tags_mirror_and_fastq_has_ordinary_qualities(calibrated):
    fastq = (calibrated / "reads.fastq").read_text().splitlines()
    by_name = {name[1:]: rest for name, *rest in zip(fastq[::4], fastq[1::4], fastq[3::4], strict=True)}
    has_uneven_qualities = False
    for read in records_of(calibrated / "reads.bam")[:300]:
        bases, qualities, tp, t0 = as_sequenced(read)
        assert bases == by_name[read.query_name][0]
        start = 0
        for length, _ in filter(lambda flow: flow[0], plainly_decoded(read)):
            run = slice(start, start + length)
            assert (tp[run], qualities[run]) == (tp[run][::-1], qualities[run][::-1])
            assert len(set(t0[run])) == len(set(by_name[read.query_name][1][run])) == 1
            has_uneven_qualities |= len(set(qualities[run])) > 1
            start += length
    assert has_uneven_qualities


def test_without_overlaps_the_stored_probabilities_are_written_again(tmp_path):
    stored = record(bases="GCTTTTTTAG", qualities=[40, 40, 13, 19, 23, 23, 19, 13, 40, 40])
    stored[-1]["tp"] = [0, 0, 1, -1, 3, 3, -1, 1, 0, 0]
    path = write(tmp_path / "run.bam", [stored])
    calibrator.calibrate(path, tmp_path / "out", formats=["bam"], aligned=True, threads=1)
    call, stated = decoded(calibrator.read(tmp_path / "out/reads.bam"), 0)[4]
    assert call == 6
    assert stated == pytest.approx({7: 0.1, 5: 0.025, 9: 0.01}, rel=0.2)


def test_a_saved_calibration_gives_the_same_reads(biased, calibrated, tmp_path):
    saved = json.loads((calibrated / "calibration.json").read_text())
    jsonschema.validate(saved, json.loads((ROOT / "calibrator/calibration.schema.json").read_text()))
    assert saved["thresholds"] is None
    result = calibrator.apply(
        calibrated / "calibration.json", biased.path, tmp_path / "again.fastq", threads=2
    )
    assert result.warnings == []
    assert (tmp_path / "again.fastq").read_bytes() == (calibrated / "reads.fastq").read_bytes()


def test_a_stored_calibration_still_corrects_a_stored_run(tmp_path):
    """These reads do not overlap, so only the stored offsets can correct them."""
    run = FIXTURES / "ultima.bam"
    result = calibrator.apply(FIXTURES / "ultima.calibration.json", run, tmp_path / "out.bam", aligned=True)
    assert result.warnings == []
    truth = {name: bases for name, bases, _ in read_sequences(FIXTURES / "ultima.truth.fasta.gz")}

    def errors(path):
        reads = calibrator.read(path)
        assert sorted(reads.names) == sorted(truth)
        pairs = zip(reads.names, reads.sequences(), strict=True)
        return sum(edlib.align(truth[name], bases)["editDistance"] for name, bases in pairs)

    assert errors(tmp_path / "out.bam") < 0.65 * errors(run)


def test_bad_reads_stay_as_they_are_when_the_others_are_called(tmp_path):
    good = [record(f"good{number}") for number in range(9)]
    bad = [record("short", tp=[1, 1]), record("unknown", "GCNNTA", flag=16), record("long", "ACGT" * 10)]
    path = write(tmp_path / "run.bam", good + bad)
    report = calibrator.calibrate(path, tmp_path / "out", formats=["bam"], aligned=True, threads=1)
    assert any("3 of 12 reads cannot be decoded" in warning for warning in report["warnings"])
    before, after = (records_of(file)[9:] for file in (path, tmp_path / "out/reads.bam"))
    assert [read.to_string() for read in after] == [read.to_string() for read in before]


def test_a_supplementary_record_gets_the_values_of_its_own_bases(tmp_path):
    values = {"qualities": [40, 7, 13, 20, 20, 13, 40, 9], "tp": [0, 1, 1, -1, -1, 1, 0, 1]}
    part = record(bases="CTAAAA", flag=2048 + 16, cigar="6M2H")
    path = write(tmp_path / "run.bam", [record(bases="GCTTTTAG", **values), part])
    reads = calibrator.read(path)
    called = replace(reads, columns=reads.columns | {"highest_quality": np.array([40])})
    lengths = reads.stored_lengths()
    lengths[0, 4] = 5
    calibrator.write(called.with_lengths(lengths), tmp_path / "out.bam", aligned=True)
    main, other = map(as_sequenced, records_of(tmp_path / "out.bam"))
    assert main[:3] == ("GCTTTTTAG", [40, 7, 13, 20, 40, 20, 13, 40, 9], [0, 1, 1, -1, 0, -1, 1, 0, 1])
    assert other == tuple(each[2:] for each in main)


def test_what_needs_signals_says_so(biased, calibrated, tmp_path):
    saved = calibrated / "calibration.json"
    with pytest.raises(InputError, match="thresholds need flow signals"):
        calibrator.export(saved, tmp_path / "table.tsv", format="thresholds")
    with pytest.raises(InputError, match="thresholds need flow signals"):
        calibrator.Thresholds.load(saved)
    with pytest.raises(UsageError, match="rewriting signals needs flow signals"):
        calibrator.Calibrator.load(saved).transform(biased.reads[:5])
    sheet = tmp_path / "sheet.tsv"
    sheet.write_text("sample\tbarcode\none\tACGTACGTAC\n")
    with pytest.raises(UsageError, match=r"samples=.* needs flow signals"):
        calibrator.calibrate(biased.reads[:50], tmp_path / "out", samples=sheet)


def test_platforms_do_not_mix(biased, calibrated, tmp_path):
    other = calibrator.simulate(50, flows=biased.reads.flows, flow_order="TGCA", seed=1).reads
    with pytest.raises(InputError, match="hold flow signals, but the calibration is for Ultima"):
        calibrator.apply(calibrated / "calibration.json", other, tmp_path / "out.fastq")
    with pytest.raises(InputError, match="probabilities, and not the plain signals of"):
        calibrator.calibrate([other, biased.reads], tmp_path / "out")


@pytest.mark.parametrize("name", ["sample.bam", "sample.t0.bam"])
def test_older_files_keep_their_calls(name, tmp_path):
    path = shared(f"samples/public/gatk/{name}")
    calibrator.calibrate(path, tmp_path, method="chain", formats=["bam"], aligned=True, threads=1)
    assert calibrator.read(tmp_path / "reads.bam").sequences() == calibrator.read(path).sequences()


def test_counts_that_a_real_genome_explains_move_no_call():
    reads = calibrator.read(shared("data/ultima-human/run.bam"))
    with pytest.warns(calibrator.CalibratorWarning, match="no plausible offset matches"):
        model = calibrator.Calibrator(method="ffcm", threads=1).fit(reads)
    assert model.call(reads).sequences() == reads.sequences()


def test_heterozygotes_in_long_homopolymers_keep_their_shares(tmp_path, monkeypatch):
    monkeypatch.setattr(ultima, "_SLOT", 240)
    monkeypatch.setattr(ultima, "_LONG_EVERY", 1)
    bases = simulate_genome(24_000, seed=1).reference["genome"]
    runs = list(re.finditer("A{9,}|T{9,}", bases))
    before = [(run.start() - 1, bases[run.start() - 1]) for run in runs]
    variants = [PlantedVariant("genome", start, base + bases[start + 1], base) for start, base in before]
    run = Run(tmp_path, 24_000, variants=variants, depth=30)
    stored = run.reads.sequences()
    called = calibrator.Calibrator(threads=1).fit(run.reads).call(run.reads).sequences()
    moves = []
    for found in runs:
        left = bases[found.start() - 7 : found.start()]
        right = bases[found.end() : found.end() + 7]
        alleles = (left + found[0] + right, left + found[0][1:] + right)
        old, new = (np.array([reads_with(allele, reads) for allele in alleles]) for reads in (stored, called))
        assert all(new >= old // 2)
        moves.append((new[0] / new.sum() - old[0] / old.sum()) / np.sqrt(0.25 / old.sum()))
    # A move is in standard deviations of drawing so many reads.
    assert len(moves) > 80
    assert np.std(moves) < 0.6


def reads_with(allele, sequences):
    other_strand = reverse_complement(allele)
    return sum(allele in sequence or other_strand in sequence for sequence in sequences)


def test_a_real_human_run(tmp_path):
    folder = shared("data/ultima-human")
    calibrator.calibrate(folder / "run.bam", tmp_path, threads=1)
    assert json.loads(tool("score", folder, tmp_path / "reads.fastq", "--json"))["indel_ratio"] <= 0.31
    assert tool("alleles", folder, tmp_path / "reads.fastq").endswith("\n0 of 21 sites lost an allele\n")
    calibrator.calibrate(folder / "run.bam", tmp_path, method="chain", threads=1)
    assert json.loads(tool("score", folder, tmp_path / "reads.fastq", "--json"))["indel_ratio"] <= 1


@pytest.mark.parametrize("sound", [{"size": 3000}, {"size": 500_000, "depth": 0.15}])
def test_the_offsets_of_a_biased_file_leave_a_sound_one_alone(biased, sound, tmp_path):
    genome = simulate_genome(seed=2, **sound)
    genome.write(tmp_path / "sound.bam")
    runs = [biased.reads, calibrator.read(tmp_path / "sound.bam")]
    called = calibrator.Calibrator("chain", threads=1).fit(runs).call(runs)
    assert called[len(runs[0]) :].sequences() == runs[1].sequences()
    assert biased.errors(called[: len(runs[0])]) < 0.7 * biased.errors(biased.reads)


def test_a_filter_on_expected_errors_keeps_the_reads_of_a_satellite(tmp_path):
    """Too few of its places hold one length to give offsets, so each t0 is taken as stated."""
    report = calibrator.calibrate(shared("data/ultima-satellite/run.bam"), tmp_path, threads=1)
    assert [row["before"] for row in report["filters"]] == [287, 608, 984]
    assert all(row["after"] >= 0.95 * row["before"] for row in report["filters"])
