"""Kernels that are compiled ahead, or on several cores."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import FIXTURES, ROOT

import calibrator
from calibrator.cli.main import main

pytestmark = pytest.mark.slow

# Permissions bind root too once it has lost this capability.
AS_A_USER = ["setpriv", "--bounding-set=-dac_override"] if os.getuid() == 0 else []
# The command, which then prints what numba itself says that it has compiled.
RECORDED = """
import sys
from numba.core import event
from calibrator.cli.main import main
with event.install_recorder("numba:compile") as recorder:
    status = main(sys.argv[1:])
print(*{each.data["dispatcher"].py_func.__name__ for _, each in recorder.buffer})
sys.exit(status)
"""


def run(folder, arguments, code=RECORDED, **settings):
    """Run the installation in ``folder`` as a user whose home lies there too."""
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": folder, "HOME": folder / "home"} | settings
    command = [*AS_A_USER, sys.executable, "-P", "-c", code, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def compiled_by(folder, command, **settings):
    ended = run(folder, [word.format(FIXTURES) for word in command.split()], **settings)
    assert ended.returncode == 0, ended.stderr
    assert bool(ended.stdout.split()) == ("compiling" in ended.stderr)
    return set(ended.stdout.split())


def install(folder):
    shutil.copytree(ROOT / "calibrator", folder / "calibrator", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "home").mkdir()
    return folder


def protect(folder):
    subprocess.run(["chmod", "-R", "a-w", folder], check=True)
    for place in ("calibrator/new", "home/new"):
        assert subprocess.run([*AS_A_USER, "mkdir", folder / place], capture_output=True).returncode


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """A read-only installation, compiled in another place, as that of a container may be."""
    built = install(tmp_path_factory.mktemp("built"))
    assert run(built, ["compile"]).returncode == 0
    folder = built.rename(built.with_name("image"))
    protect(folder)
    return folder


def test_every_kernel_is_compiled(image):
    sources = list((image / "calibrator").rglob("*.py"))
    kernels = {
        f"{'.'.join(path.relative_to(image).with_suffix('').parts)}.{name}"
        for path in sources
        for name in re.findall(r"^@\w*kernel\ndef (\w+)", path.read_text(), re.M)
    }
    assert kernels and {path.name.partition("-")[0] for path in image.rglob("*.nbc")} == kernels


@pytest.mark.parametrize(
    "command",
    [
        "calibrate deep.sff -o out --format sff --changes",
        "calibrate {}/run-zm.bam -o out --format bam",
        "calibrate {}/ultima.bam -o out --aligned",
        "convert {}/run.flow -o reads.sff",
        "qc {}/chip.wells -o out",
    ],
)
def test_a_read_only_installation_compiles_nothing(image, command):
    main(["simulate", "--reads", "400", "--genome-size", "2000", "--seed", "5", "-o", "deep.sff"])
    assert compiled_by(image, command) == set()


@pytest.mark.parametrize(
    "settings",
    [{"NUMBA_CPU_NAME": "generic"}, {"NUMBA_ENABLE_AVX": "0"}, {"NUMBA_CACHE_DIR": "elsewhere"}],
    ids=["a basic processor", "one without AVX", "a cache folder of the user's"],
)
def test_its_kernels_serve_other_machines(image, settings):
    reads = calibrator.simulate(200, flows=200, genome_size=1000, gain=0.8).reads
    calibrator.write(reads, "run.sff")
    calibrator.calibrate("run.sff", "out", formats=["fasta"])
    assert compiled_by(image, "apply out/calibration.json run.sff -o there.fasta", **settings) == set()
    assert Path("there.fasta").read_text() == Path("out/reads.fasta").read_text()


def test_the_rehearsals_run_and_need_only_the_kernels_of_real_jobs(image):
    """In a first run, nobody would see them fail."""
    code = "import logging; logging.basicConfig(level='INFO')\n"
    code += "from calibrator.engine.rehearsals import STEPS, rehearse; rehearse(*STEPS)"
    ended = run(image, [], code)
    assert (ended.returncode, ended.stderr) == (0, "")


def test_with_no_writable_folder_nothing_is_promised(tmp_path):
    folder = install(tmp_path / "bare")
    protect(folder)
    ended = run(folder, ["compile"])
    assert ended.returncode == 1 and "set NUMBA_CACHE_DIR" in ended.stderr
    ended = run(folder, ["convert", FIXTURES / "run.sff", "-o", "reads.fasta"])
    assert ended.returncode == 0 and "compiling for this run alone" in ended.stderr


def test_a_first_run_leaves_its_later_kernels_to_other_processes(tmp_path):
    calibrator.write(calibrator.simulate(200, flows=200, genome_size=1000).reads, "run.sff")
    folder = install(tmp_path / "fresh")
    own = compiled_by(folder, "calibrate run.sff -o out --threads 3")
    assert "fill_evidence" in own and not own & {"fit_places", "inform"}
    # A rehearsal with other types would have left a second form.
    names = [path.name.partition("-")[0] for path in folder.rglob("*.nbc")]
    assert len(names) == len(set(names))
