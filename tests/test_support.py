"""CI cannot pass by skipping."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

TESTS = """
import pytest
from support import program, shared

@pytest.fixture
def browser():
    return program("no-such-browser")

def test_data():
    shared("no-such-run")

def test_program_in_a_fixture(browser):
    pass

def test_package():
    pytest.importorskip("no_such_package")

def test_that_does_not_apply():
    pytest.skip("this format has no qualities")
"""
MODULE = "import pytest; pytest.importorskip('no_such_package')"


@pytest.mark.parametrize(("ci", "outcome"), [("", "5 skipped"), ("true", "2 failed, 1 skipped, 2 errors")])
def test_what_is_missing_fails_only_in_ci(ci, outcome, tmp_path):
    for name in ("conftest.py", "support.py"):
        shutil.copy(ROOT / "tests" / name, tmp_path)
    (tmp_path / "test_some.py").write_text(TESTS)
    (tmp_path / "test_module.py").write_text(MODULE)
    ended = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | {"CI": ci, "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
        capture_output=True,
        text=True,
    )
    assert ended.stdout.splitlines()[-1].startswith(f"{outcome} in ")
    assert (ended.returncode != 0) == bool(ci)
