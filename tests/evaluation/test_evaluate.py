import json
import runpy
import sys
from dataclasses import astuple

import numpy as np
import pytest
from support import shared

from calibrator import convert
from calibrator.cli.main import main
from calibrator.errors import InputError
from calibrator.evaluation import evaluate
from calibrator.simulation import random_genome, simulate, simulate_panel

edlib = pytest.importorskip("edlib")
pytest.importorskip("mappy")

LEFT, RIGHT = random_genome(150, seed=1), random_genome(150, seed=2)
SITE = "CGTAAAGCTGCCTAG"
GENOME = random_genome(2000, seed=3) + LEFT + SITE + RIGHT + random_genome(2000, seed=4)


@pytest.fixture
def fasta(tmp_path):
    def write(name, records):
        pairs = records.items() if isinstance(records, dict) else records
        (tmp_path / name).write_text("".join(f">{title}\n{bases}\n" for title, bases in pairs))
        return tmp_path / name

    return write


def other_strand(bases):
    return bases[::-1].translate(str.maketrans("ACGT", "TGCA"))


def kinds(errors):
    return astuple(errors)[1:]


@pytest.mark.parametrize("strand", [str, other_strand])
@pytest.mark.parametrize("per_read", [False, True])
@pytest.mark.parametrize(
    ("site", "length", "expected"),
    [
        ("CGTAAAAGCTGCCTAG", 3, (1, 0, 0)),
        ("CGTAGCTGCCTAG", 3, (0, 2, 0)),
        ("CGTAAAGCTGCTAG", 2, (0, 1, 0)),
        ("CGTAAAGCGCCTAG", 1, (0, 1, 0)),
        ("CGTAAAGCATGCCTAG", 0, (1, 0, 0)),
        ("CGTAAAGCAGCCTAG", 1, (0, 0, 1)),
        ("CGTAAAGCNGCCTAG", 1, (0, 0, 1)),
    ],
)
def test_planted_errors(fasta, site, length, expected, per_read, strand):
    reference = fasta("reference.fa", {"one": strand(LEFT + SITE + RIGHT)} if per_read else {"chr": GENOME})
    result = evaluate(fasta("reads.fa", {"one": strand(LEFT + site + RIGHT)}), reference=reference)
    assert result.per_read == per_read
    assert kinds(result.inputs[0].errors) == kinds(result.inputs[0].by_length[length]) == expected


def test_inputs_share_reads_and_stretches_in_either_order(fasta):
    reference = fasta("reference.fa", {"1": GENOME})
    flawed = GENOME[100:150] + GENOME[151:400]
    first = {"1": flawed, "2": GENOME[500:700], "3": GENOME[800:1000], "4": GENOME[:200], "5": GENOME[:200]}
    second = {"5": GENOME[900:1100], "3": random_genome(200, seed=9), "1": GENOME[200:450], "4": ""}
    paths = fasta("first.fa", first), fasta("second.fa", second)
    result = evaluate(*paths, reference=reference)
    assert (result.per_read, result.compared, result.discordant) == (False, 1, 1)
    assert [(one.reads, one.missing, one.unmapped) for one in result.inputs] == [(5, 0, 0), (3, 2, 1)]
    assert [one.errors.total for one in result.inputs] == [0, 0]
    assert result.inputs[0].errors.bases == len(GENOME[200:400].lstrip(GENOME[200]).rstrip(GENOME[399]))
    assert evaluate(*paths[::-1], reference=reference).inputs == result.inputs[::-1]


def test_reads_in_a_repeat_are_judged_at_one_copy(fasta):
    reference = fasta("reference.fa", {"a": GENOME, "b": other_strand(GENOME), "c": GENOME})
    good = {f"r{start}": GENOME[start : start + 200] for start in range(0, 4000, 200)}
    bad = {name: bases[:100] + bases[101:] for name, bases in good.items()}
    result = evaluate(fasta("bad.fa", bad), fasta("good.fa", good), reference=reference)
    assert (result.compared, kinds(result.inputs[0].errors), result.ratio()) == (20, (0, 20, 0), 0)


def test_names(fasta):
    truth = fasta("truth.fa", [("twin", LEFT), ("twin", RIGHT), ("X:00007:00120", "ACNYT"), ("lost", LEFT)])
    reads = fasta("reads.fa", [("twin 1", LEFT), ("extra", LEFT), ("run:7:120", "ACGTT"), ("twin", RIGHT)])
    (result,) = evaluate(reads, reference=truth).inputs
    assert (result.reads, result.perfect, result.missing, result.unmapped) == (4, 3, 1, 1)


def test_every_edit_is_counted_however_poor_the_read(fasta):
    rng = np.random.default_rng(0)
    truth, reads = (
        {f"r{n}": "".join(rng.choice(list(letters), rng.integers(1, 9))) for n in range(500)}
        for letters in ("ACGT", "ACGTN")
    )
    (result,) = evaluate(fasta("reads.fa", reads), reference=fasta("truth.fa", truth)).inputs
    assert result.errors.total == sum(edlib.align(truth[n], reads[n], "HW")["editDistance"] for n in truth)


def test_flows_and_qualities(fasta):
    run = simulate(200, noise=0, genome_size=30_000)
    lengths, qualities = run.lengths.copy(), np.full(run.lengths.shape, 35, np.uint8)
    flows = 220 + (lengths[:, 220:] == 2).argmax(axis=1)
    qualities[np.arange(200), flows] = 10
    lengths[np.arange(50), flows[:50]] = 3
    keep = flows < 295
    reference = fasta("genome.fa", {"genome": random_genome(30_000)})
    result = evaluate(run.reads[keep], run.reads.with_lengths(lengths, qualities)[keep], reference=reference)
    planted, ours = keep[:50].sum(), result.inputs[1]
    assert {flow: errors.total for flow, errors in ours.by_flow.items()} == {
        0: 0,
        100: 0,
        200: planted,
        300: 0,
    }
    assert ours.by_flow[200].bases == run.lengths[keep, 200:300].sum()
    assert sum(errors.bases for errors in ours.by_flow.values()) == ours.errors.bases
    low, high = ours.qualities
    assert (low.lowest, low.bases, low.observed_errors) == (10, 2 * keep.sum() + planted, planted)
    assert (low.predicted, high.predicted, high.observed) == (pytest.approx(10), pytest.approx(35), None)


@pytest.mark.parametrize("folder", ["454-dengue-pattern-b", "ion-ecoli-early"])
def test_agrees_with_an_independent_scorer(folder):
    data = shared(f"data/{folder}")
    expected = runpy.run_path(str(shared("tools/score.py")))["score"](data, data / "instrument.fasta.gz")
    result = evaluate(data / "run.sff", data / "instrument.fasta.gz", reference=data / "truth.fasta.gz")
    assert result.compared == expected["reads"]
    for one in result.inputs:
        assert one.errors.per_kb() == pytest.approx(expected["instrument_errors_per_kb"])
        assert one.perfect == expected["instrument_perfect_reads"]


def test_command(fasta, capsys):
    before, after = fasta("before.fa", {"r": "GATTTACCCA"}), fasta("after.fa", {"r": "GATTACCCA"})
    arguments = [
        "evaluate",
        str(before),
        str(after),
        "--reference",
        str(fasta("truth.fa", {"r": "GATTACCA"})),
    ]
    assert main([*arguments, "--json"]) == 0
    inputs = json.loads(capsys.readouterr().out)["inputs"]
    assert [(one["errors"]["insertions"], one["ratio"]) for one in inputs] == [(2, 1), (1, 0.5)]
    assert main(arguments) == 0
    assert "total per kb 250.000 125.000" in " ".join(capsys.readouterr().out.split())


def test_nothing_to_compare(fasta):
    reads, genome = fasta("reads.fa", {"r": LEFT}), fasta("genome.fa", {"chr": GENOME})
    with pytest.raises(InputError, match="none of its reads was found"):
        evaluate(reads, reference=fasta("other.fa", {"chr": RIGHT}))
    with pytest.raises(InputError, match="under one name"):
        evaluate(reads, fasta("renamed.fa", {"s": LEFT}), reference=genome)
    with pytest.raises(InputError, match="holds no bases"):
        evaluate(reads, reference=fasta("empty.fa", {"chr": ""}))


@pytest.mark.parametrize("package", ["edlib", "mappy"])
def test_a_missing_extra_is_one_line(fasta, capsys, monkeypatch, package):
    monkeypatch.setitem(sys.modules, package, None)
    reads, genome = fasta("reads.fa", {"r": LEFT}), fasta("genome.fa", {"chr": GENOME})
    assert main(["evaluate", str(reads), "--reference", str(genome)]) == 1
    assert f"needs {package}: pip install 'flowgram-calibrator[evaluate]'\n" in capsys.readouterr().err


def test_a_cram_file_is_read_with_the_reference(tmp_path):
    bam, cram, reference = (tmp_path / name for name in ("run.bam", "run.cram", "run.reference.fasta"))
    simulate_panel(60, amplicons=2, flows=320).write(bam)
    convert(bam, cram, aligned=True, reference=reference)
    assert evaluate(bam, cram, reference=reference).ratio() == 1
