"""Places and skips that many tests share."""

import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "fixtures"
SHARED = ROOT.parent / "shared"


def shared(relative):
    """A path among the real runs and samples that lie beside the checkout; skips the test without it."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs ../shared/{relative}, which is not part of the project")
    return path


def program(name):
    """The path of an outside program; skips the test without it."""
    return shutil.which(name) or pytest.skip(f"needs the program {name}")
