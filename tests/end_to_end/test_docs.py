import re

import pytest
from support import ROOT

import calibrator
from benchmarks.pages import rows_of
from calibrator.cli.main import main
from calibrator.core.limits import CONTEXT_LIMIT, MAX_QUALITY

pytestmark = pytest.mark.slow

RUN_COMMANDS = ("calibrate", "apply", "convert", "qc")
PYTHON, COMMANDS = (
    (ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("python.md", "commands.md")
)


def test_the_examples_run_and_print_nothing(capfd):
    examples = re.findall(r"```python\n(.*?)```", PYTHON, re.S)
    assert examples
    exec("\n".join(examples), {})
    assert capfd.readouterr() == ("", "")


def test_every_public_name_is_documented():
    assert [name for name in calibrator.__all__ if f"`{name}" not in PYTHON] == []


@pytest.mark.parametrize("name", RUN_COMMANDS)
def test_the_table_of_options_says_which_commands_take_each(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    taken = set(re.findall(r"^  (-[-\w]+)", capsys.readouterr().out, re.M)) - {"-h", "-o"}
    listed = set()
    for row in rows_of(COMMANDS.split("## Options")[1].split("\n## ")[0]):
        if (f"`{name}`" in row["Commands"]) != row["Commands"].startswith("all"):
            listed.update(re.findall(r"`(-[-\w]+)", row["Option"]))
    assert listed - {"--quiet"} == taken


def test_the_defaults_are_the_programs():
    assert f"`--context-limit ODDS` | {CONTEXT_LIMIT:g} |" in COMMANDS
    assert f"`--max-quality Q` | {MAX_QUALITY} |" in COMMANDS


def test_every_link_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]
    links = [
        (page.parent / target if target else page, anchor)
        for page in pages
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8"))
    ]
    assert links and [path for path, _ in links if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in links if anchor and anchor not in anchors(path)] == []


def test_the_source_names_real_pages():
    folders = ("calibrator", "benchmarks", "tests", "workflow")
    files = [
        path for folder in folders for kind in ("py", "html") for path in ROOT.glob(f"{folder}/**/*.{kind}")
    ]
    texts = (path.read_text(encoding="utf-8") for path in [*files, ROOT / "workflow/Snakefile"])
    pages = {page for text in texts for page in re.findall(r"docs/[\w-]+\.md", text)}
    assert pages and [page for page in pages if not (ROOT / page).exists()] == []


def test_the_architecture_names_real_files():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    paths = [path for path in re.findall(r"`([\w/]+(?:/|\.pyi?))`", page) if "NAME" not in path]
    assert len(paths) > 30
    assert [
        path for path in paths if not ((ROOT / path).exists() or (ROOT / "calibrator" / path).exists())
    ] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
