import sys

import numpy as np
import pytest
from scipy import stats

from calibrator import theory
from calibrator.cli.main import main
from calibrator.theory.plot import draw_distribution


def test_bars_are_the_exact_distribution_and_the_curve_its_normal_limit():
    # Each base after the first starts a new run with probability 3/4.
    binomial = stats.binom(16, 0.75, loc=1)
    [axes] = draw_distribution(theory.run_count(17), "title", "Runs").axes
    counts = np.array([bar.get_center()[0] for bar in axes.patches]).round()
    heights = [bar.get_height() for bar in axes.patches]
    assert heights == pytest.approx(binomial.pmf(counts))
    assert sum(heights) > 0.9998
    grid, density = axes.lines[0].get_data()
    assert density == pytest.approx(stats.norm(13, 3**0.5).pdf(grid))


def test_a_wide_distribution_is_one_outline():
    [axes] = draw_distribution(theory.run_count(1001), "title", "Runs").axes
    [outline] = axes.patches
    heights, edges, _ = outline.get_data()
    assert heights == pytest.approx(stats.binom(1000, 0.75, loc=1).pmf(edges[:-1] + 0.5))


def test_a_count_that_cannot_vary_has_no_curve():
    [axes] = draw_distribution(theory.run_count(1), "title", "Runs").axes
    assert (len(axes.patches), len(axes.lines)) == (1, 0)


@pytest.mark.parametrize(("name", "magic"), [("a.PNG", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.pdf", b"%PDF")])
def test_the_command_writes_the_same_picture_each_time(tmp_path, capsys, name, magic):
    pictures = []
    for _ in range(2):
        assert main(["theory", "--cycles", "5", "--plot", str(tmp_path / name)]) == 0
        pictures.append((tmp_path / name).read_bytes())
    assert pictures[0].startswith(magic)
    assert pictures[0] == pictures[1]
    assert "closed form" in capsys.readouterr().out


@pytest.mark.parametrize(
    "options", ["--flows 8 --plot a.gif", "--sequence ACGT --plot a.png", "--flows -1 --plot a.png"]
)
def test_a_refusal_is_one_line_and_leaves_no_file(tmp_path, monkeypatch, capsys, options):
    monkeypatch.chdir(tmp_path)
    assert main(["theory", *options.split()]) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["theory", "--flows", "8", "--plot", str(tmp_path / "a.png")]) == 1
    assert "flowgram-calibrator[plots]" in capsys.readouterr().err
