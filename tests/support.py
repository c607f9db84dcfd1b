"""Places and skips that many tests share."""

import os
import shutil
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


def program(name):
    """The path of an outside program; skips the test without it."""
    return shutil.which(name, path=PATH) or pytest.skip(f"needs the program {name}")
