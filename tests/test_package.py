"""What users install."""

import subprocess
import sys
import zipfile

from support import ROOT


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
    assert (result.stdout.count("usage:"), result.stderr) == (9, "")
