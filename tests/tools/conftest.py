import os
import re
import subprocess

import numpy as np
import pytest
from support import PATH, ROOT, program

import calibrator


@pytest.fixture(scope="session")
def amplicons(tmp_path_factory):
    """A drifted run of three amplicons, as a file and with its truth."""
    path = tmp_path_factory.mktemp("amplicons") / "run.sff"
    templates = ["".join(bases) for bases in np.random.default_rng(1).choice(list("ACGT"), (3, 400))]
    run = calibrator.simulate(200, flows=480, templates=templates, amplicon=True, gain=0.8, seed=1)
    calibrator.write(run.reads, path)
    return path, run


@pytest.fixture(scope="session")
def calibrated(tmp_path_factory):
    """The folder of a drifted shotgun run: its run.sff, and all that calibrate makes of it."""
    folder = tmp_path_factory.mktemp("calibrated")
    run = calibrator.simulate(300, fragment_length=200, adapter="ATCACCGACTGCCCATAGAG", gain=0.8, seed=2)
    calibrator.write(run.reads, folder / "run.sff")
    calibrator.calibrate(folder / "run.sff", folder, formats=["fastq", "sff", "flow", "dat", "sff.txt"])
    return folder


@pytest.fixture
def execute(tmp_path):
    """Runs a program in the test's folder, and checks its exit status."""

    def run(name, *arguments, status=0, blank_distances=False):
        done = subprocess.run(
            [program(name), *arguments],
            cwd=tmp_path,
            env=os.environ | {"PATH": PATH},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        # mothur fails, after doing all its work, where no two different reads are close enough to merge.
        errors = re.findall(r"^\[ERROR\].*", done.stdout, re.MULTILINE)
        excused = blank_distances and errors and all(".dist is blank" in error for error in errors)
        assert excused or done.returncode == status, done.stdout[-3000:] + done.stderr[-3000:]
        return done

    return run


@pytest.fixture(scope="session")
def recipes():
    """The blocks of code under each heading of the page of recipes, as pairs of language and code."""
    sections = re.split(r"^##+ (.+)\n", (ROOT / "docs/recipes.md").read_text(), flags=re.MULTILINE)
    return {
        heading: re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
        for heading, text in zip(sections[1::2], sections[2::2], strict=True)
    }
