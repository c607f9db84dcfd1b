"""What users install."""

import subprocess
import sys
import zipfile

import pytest
from support import FIXTURES, ROOT

import calibrator


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_package_and_nothing_else(tmp_path):
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(command, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("flowgram_calibrator-*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    files = (path for path in (ROOT / "calibrator").rglob("*") if path.is_file())
    assert shipped == {path.relative_to(ROOT).as_posix() for path in files if "__pycache__" not in path.parts}
    assert {"calibrator/py.typed", "calibrator/calibration.schema.json"} <= shipped


def test_help_loads_no_heavy_library():
    program = (
        "import sys; from calibrator.cli.arguments import COMMANDS\n"
        "from calibrator.cli.main import main\n"
        "for arguments in ([], *([name] for name in COMMANDS)):\n"
        "    try: main([*arguments, '--help'])\n"
        "    except SystemExit: pass\n"
        "sys.exit(' '.join({'numpy', 'numba', 'scipy', 'sklearn', 'h5py'} & sys.modules.keys()) or None)"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.stdout.count("usage:"), result.stderr) == (10, "")


def test_calibrating_an_sff_file_loads_no_slow_library(tmp_path):
    calibrator.write(calibrator.simulate(300, genome_size=2000).reads, tmp_path / "run.sff")
    program = "import sys, calibrator; calibrator.calibrate('run.sff', 'out'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True).split()
    assert "calibrator.thresholds.optimiser" in loaded
    assert not {"sklearn", "scipy.stats", "scipy.optimize", "h5py", "Bio.SeqIO", "pysam"} & set(loaded)


def test_an_export_does_not_load_the_compiler(tmp_path):
    program = (
        "import sys, calibrator as c; c.export(sys.argv[1], 'out', format='lookup'); print(*sys.modules)"
    )
    command = [sys.executable, "-c", program, FIXTURES / "calibration-v1.2.json"]
    assert "numba" not in subprocess.check_output(command, cwd=tmp_path, text=True).split()
