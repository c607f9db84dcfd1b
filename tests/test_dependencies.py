"""What we ask of other libraries. .ci/lowest also runs this at the lowest versions that we permit."""

import ast
import gc
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions

import numba
import numpy as np
import pysam
import pytest
from support import FIXTURES, ROOT

import calibrator
from calibrator.cli.main import main
from calibrator.core.jit import borrowing_helper
from calibrator.io.bam.htslib import AlignmentFile

pytestmark = pytest.mark.filterwarnings("ignore::calibrator.CalibratorWarning")


def command(text):
    assert main([*text.split(), "--debug"]) == 0


def imported_packages():
    for path in (ROOT / "calibrator").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "lazy_loader.load":
                yield node.args[0].value


def test_what_is_declared_is_what_is_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = project["dependencies"] + extras["evaluate"] + extras["plots"]
    declared = {re.match(r"([\w-]+)>=", requirement)[1] for requirement in requirements}
    distributions = packages_distributions()
    packages = set(imported_packages()) - sys.stdlib_module_names - {"calibrator"}
    imported = {distributions.get(package, [package])[0].lower().replace("_", "-") for package in packages}
    assert imported == declared


def test_an_sff_file_is_calibrated_and_multiqc_draws_its_report(tmp_path, monkeypatch):
    pytest.importorskip("multiqc")
    monkeypatch.chdir(tmp_path)
    command("simulate --reads 1000 --genome-size 4000 --gain 0.85 -o run.sff")
    command("calibrate run.sff -o out --name first --format sff --format h5 --format fastq.gz")
    stored, called = (calibrator.read(path).sequences() for path in ("run.sff", "out/reads.sff"))
    assert len(called) == 1000 and called != stored
    assert calibrator.read("out/reads.h5").sequences() == called
    options = ["--strict", "--no-version-check", "--no-megaqc-upload"]
    subprocess.run([sys.executable, "-m", "multiqc", *options, "out"], check=True)
    assert "\nfirst\t1000" in (tmp_path / "multiqc_data/multiqc_general_stats.txt").read_text()


def test_aligned_cram_is_written_and_read_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("simulate --panel 3 --reads 300 --flow-order ion --phasing 0.005,0.005,0.0005 -o run.bam")
    command("calibrate run.bam -o out --aligned --reference run.reference.fasta --format bam --format cram")
    reads = calibrator.read("out/reads.cram", reference="run.reference.fasta")
    assert len(reads) == 300 and reads.sequences() == calibrator.read("out/reads.bam").sequences()


# The tests below fail if a private part of a library has changed. Raise its upper bound only if they pass.


def test_numba_loads_a_kernel_through_our_cache_without_its_compiler(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from calibrator.core.jit import kernel\n@kernel\ndef step(value):\n    return value + 1\n"
    )
    code = (
        "import sys, kernels; print(kernels.step(1), len(kernels.step.dispatcher.stats.cache_hits),"
        " 'numba.np.linalg' in sys.modules)"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    runs = [
        subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, env=environment, text=True)
        for _ in range(2)
    ]
    assert runs == ["2 0 True\n", "2 1 False\n"]


def test_numba_compiles_a_borrowing_helper_without_reference_counts():
    """It then cannot make an array."""
    allocate = borrowing_helper(lambda: len(np.zeros(3)))
    with pytest.raises((numba.NumbaError, RuntimeError), match="NRT"):
        numba.njit(lambda: allocate())()


def test_pysam_lets_us_close_a_file_that_fails_to_open(tmp_path, monkeypatch):
    """Once pysam's own class passes this too, ours can go."""
    data = bytearray((FIXTURES / "run-zm.bam").read_bytes())
    data[100] ^= 0xFF
    (tmp_path / "damaged.bam").write_bytes(data)
    complaints = []
    monkeypatch.setattr(sys, "unraisablehook", lambda unraisable: complaints.append(unraisable.exc_type))
    for opener, expected in [(AlignmentFile, []), (pysam.AlignmentFile, [OSError])]:
        with pytest.raises((OSError, ValueError)):
            opener(str(tmp_path / "damaged.bam"), check_sq=False)
        gc.collect()
        assert complaints == expected
