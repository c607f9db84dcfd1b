"""Paths and outside programs that many tests share.

A test skips if something that it needs is missing. In CI it fails instead; see conftest.py.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "fixtures"
SHARED = ROOT.parent / "shared"
# This Python's own programs come first, even if its environment is not active.
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])


def shared(relative):
    """A path among the real runs and samples that lie beside the checkout; skips the test without it."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is not part of the project")
    return path


def tool(name, *arguments):
    """What one of the tools beside the real runs prints."""
    command = [sys.executable, "-B", shared(f"tools/{name}.py"), *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def error_ratio(run, reads):
    """The errors in a file of reads over the instrument's, for the real run of that name."""
    return json.loads(tool("score", shared(f"data/{run}"), reads, "--json"))["ratio"]


def program(name):
    """The path of an outside program; skips the test without it."""
    return shutil.which(name, path=PATH) or pytest.skip(f"needs the program {name}")
