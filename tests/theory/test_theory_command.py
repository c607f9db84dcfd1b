import json

import pytest

from calibrator import theory
from calibrator.cli.main import main

UNEQUAL = "--flow-order ACGT --probabilities 1/3,1/11,100/231,1/7"


def printed(capsys, arguments):
    assert main(["theory", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("arguments", "mean", "variance"),
    [
        (f"--cycles 100 {UNEQUAL}", 199.573625, 26.215222),
        (f"--flows 400 --model frlm {UNEQUAL}", 199.129853, 26.315978),
        (f"--signals 200 {UNEQUAL}", 100.5, 6.603027),
        ("--cycles 100", 199.583333, 33.576389),
        ("--flows 400 --flow-order TACGTACGTCTGAGCATCGATCGATGTACAGC", 175.826692, 48.407756),
        ("--cycles 27 --read-length", 72 - 5 / 9, 40 + 20 / 81),
        ("--bases 17", 13, 3),
        ("--flows 1 --start 1 --nucleotide a", 1 / 3, 2 / 9),
        ("--flows 8 --transitions 0,1,0,0,0,0,1,0,0,0,0,1,1,0,0,0", 6.5, 1.25),
    ],
)
def test_json(capsys, arguments, mean, variance):
    result = printed(capsys, arguments.split())
    assert (result["mean"], result["variance"]) == pytest.approx((mean, variance), abs=5e-7)
    assert sum(count * share for count, share in enumerate(result["pmf"])) == pytest.approx(mean)
    assert result["closed_form"] in (None, pytest.approx({"mean": mean, "variance": variance}))


def test_background_from_fasta(capsys, tmp_path):
    (tmp_path / "genome.fa").write_text(">one\nAACCA\nTTTGA\n")
    result = printed(capsys, ["--flows", "30", "--background", str(tmp_path / "genome.fa")])
    expected = theory.ffcm(30, background=theory.Background.from_sequences(["AACCATTTGA"]))
    assert result["pmf"] == pytest.approx(expected.probabilities)


def test_text(capsys):
    assert main(["theory", "--cycles", "100"]) == 0
    assert "mean       199.583333  (closed form 199.583333)" in capsys.readouterr().out
    assert main(["theory", "--sequence", "CTTACAAAT", "--flow-order", "ACGT"]) == 0
    assert "0 1 0 2 1 1 0 0 3 0 0 1\nr-seq     CTACAT" in capsys.readouterr().out


@pytest.mark.parametrize(
    "arguments",
    [
        "--flows -1",
        "--flows 9 --model frlm",
        "--cycles 0 --model frlm",
        "--cycles 9 --model frlm --flow-order ion",
        "--signals 9 --model ffcm",
        "--bases 9 --start 3",
        "--flows 9 --probabilities 1,2,3,4",
        "--flows 9 --transitions 1,0",
        "--sequence ACGU",
    ],
)
def test_nonsense_gets_one_line(capsys, arguments):
    assert main(["theory", *arguments.split()]) == 2
    output = capsys.readouterr()
    assert (output.out, output.err.count("\n")) == ("", 1)
