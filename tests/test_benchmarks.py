"""The command that renews the manual's figures, with cheap stand-ins for its parts."""

import shutil
import sys

import pytest

from benchmarks import __main__ as renewal
from benchmarks import pages, speed
from benchmarks.headlines import headlines
from benchmarks.processes import Cost
from benchmarks.tables import format_table

FRAMESHIFTS = "| Calls | Frameshifts |\n| --- | --- |\n| instrument | 901 |\n| auto | 17 |"


@pytest.fixture
def renew(tmp_path, monkeypatch):
    """Renews copies of the pages. Each keyword is a part, with the Python that stands in for it."""
    for name in ("RESULTS", "README"):
        monkeypatch.setattr(pages, name, tmp_path / shutil.copy(getattr(pages, name), tmp_path))

    def run(**programs):
        monkeypatch.setattr(renewal, "command_of", lambda name, data: [sys.executable, "-c", programs[name]])
        renewal.main([str(tmp_path), "--only", *programs])

    return run


def test_each_block_of_the_page_has_its_part():
    """The one exception needs the vendor's programs."""
    assert set(pages.blocks_of(pages.RESULTS)) - {"basecaller"} == set(renewal.PARTS) - {"pictures"}


def test_the_readme_has_the_figures_of_the_results_page():
    """After you edit a table by hand, run: python -m benchmarks FOLDER --only"""
    assert pages.blocks_of(pages.README)["headlines"] == headlines(pages.blocks_of(pages.RESULTS))


def test_a_part_renews_its_block_and_the_readme_and_nothing_else(renew):
    page = pages.RESULTS.read_text(encoding="utf-8")
    old = pages.blocks_of(pages.RESULTS)["frameshifts"]
    renew(frameshifts=f"print({FRAMESHIFTS!r})")
    assert pages.RESULTS.read_text(encoding="utf-8") == page.replace(old, FRAMESHIFTS)
    assert "real 454 run | 901 | 17 |" in pages.README.read_text(encoding="utf-8")


def test_the_readme_takes_its_speed_from_the_table_as_it_is_printed(renew):
    row = speed.Row("Ultima, aligned", "samtools", peer=Cost(2, 2, 50), cost=Cost(7, 12, 640))
    renew(speed=f"print({format_table(speed.HEADER, [row.cells()])!r})")
    assert "| Ultima, aligned | 3.5 times that of samtools | 640 |" in pages.README.read_text(
        encoding="utf-8"
    )


def test_a_part_that_fails_loses_only_itself(renew, capsys):
    before = pages.blocks_of(pages.RESULTS)
    with pytest.raises(SystemExit, match=r"at: asvs$"):
        renew(asvs="print('| half a'); exit('no DADA2')", frameshifts=f"print({FRAMESHIFTS!r})")
    assert pages.blocks_of(pages.RESULTS) == before | {"frameshifts": FRAMESHIFTS}
    assert "no DADA2" in capsys.readouterr().out


def test_figures_that_miss_a_limit_are_shown_all_the_same(renew):
    with pytest.raises(SystemExit, match="drift"):
        renew(drift=r"print('| 0\\|1 |'); exit(3)")
    assert pages.blocks_of(pages.RESULTS)["drift"] == r"| 0\|1 |"
