"""Faults that need a process of their own: signals, full disks, permissions and pipes."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import FIXTURES

import calibrator

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "calibrator"]
# The command, but it sends itself a signal from a finaliser, where an exception would be lost.
SIGNALLED = """
import os, pkgutil, sys
from calibrator.cli.main import run_and_exit
number, home, name = sys.argv[1:4]
del sys.argv[1:4]
owner = pkgutil.resolve_name(home)
original = getattr(owner, name)
class Signal:
    def __del__(self):
        os.kill(os.getpid(), int(number))
def signalled(*arguments, **options):
    result = original(*arguments, **options)
    Signal()
    return result
setattr(owner, name, signalled)
run_and_exit()
"""


def files(folder="."):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def said(stderr):
    return [line for line in stderr.decode().splitlines() if "compiling" not in line]


@pytest.fixture
def earlier(calibrated, monkeypatch):
    shutil.copytree(calibrated, "out")
    Path("temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("temporary").absolute()))
    return files()


def reset_signals():
    """A child inherits ignored signals, as from nohup or a background job, and the command respects them."""
    for number in (signal.SIGINT, signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, signal.SIG_DFL)


def signalled(number, home, name, sff, prepare=reset_signals):
    arguments = [str(number.value), home, name, "calibrate", "-", "-o", "out", "--method", "ffcm"]
    return subprocess.run(
        [sys.executable, "-c", SIGNALLED, *arguments],
        input=sff.read_bytes(),
        capture_output=True,
        preexec_fn=prepare,
    )


@pytest.mark.parametrize(
    ("number", "word", "home", "name"),
    [
        (signal.SIGINT, "interrupted", "shutil", "copyfileobj"),
        (signal.SIGHUP, "hung up", "calibrator.jobs.calibrate", "fit_run"),
        (signal.SIGTERM, "terminated", "calibrator.io:Writer", "write"),
    ],
)
def test_a_signal_leaves_nothing_behind(earlier, sff, number, word, home, name):
    ended = signalled(number, home, name, sff)
    assert (ended.returncode, said(ended.stderr)) == (128 + number, [f"calibrator: {word}"])
    assert files() == earlier and not list(Path("temporary").iterdir())


def test_a_hangup_stays_ignored_under_nohup(earlier, sff):
    def ignore_hangups():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    ended = signalled(signal.SIGHUP, "shutil", "copyfileobj", sff, prepare=ignore_hangups)
    assert ended.returncode == 0
    assert files() != earlier


def test_an_interrupted_renaming_is_finished(earlier, sff):
    assert signalled(signal.SIGINT, "pathlib:Path", "replace", sff).returncode == 130
    # The method ffcm does not write this file, so the earlier one must go.
    assert files().keys() ^ earlier.keys() == {Path("out/sites.tsv")}
    assert not [path for path, content in files().items() if content == earlier[path]]


def test_a_kill_leaves_no_partial_file_under_a_final_name(earlier, sff):
    assert signalled(signal.SIGKILL, "calibrator.io:Writer", "write", sff).returncode == -signal.SIGKILL
    assert {path: content for path, content in files("out").items() if path.suffix != ".tmp"} == {
        path.relative_to("out"): content for path, content in earlier.items()
    }


def test_an_interrupt_while_compiling(earlier, sff, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
    command = [*COMMAND, "calibrate", sff, "-o", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, preexec_fn=reset_signals) as process:
        assert b"compiling" in process.stderr.readline()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == (b"calibrator: interrupted\n", 130)
    assert files() == earlier


@pytest.mark.parametrize(
    ("arguments", "place"),
    [
        ("calibrate {} -o out", "out/reads.fastq"),
        ("convert {} -o out/reads.h5", "out/reads.h5"),
        ("calibrate - -o out", "TMPDIR"),
        ("convert {} -o out/reads.bam", "TMPDIR"),
        ("calibrate run.flow -o out", "TMPDIR"),
    ],
)
def test_a_full_disk(earlier, sff, arguments, place):
    calibrator.convert(sff, "run.flow")
    before = files()
    ended = subprocess.run(
        [*COMMAND, *(word.format(sff) for word in arguments.split())],
        input=sff.read_bytes(),
        capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)),
    )
    (line,) = said(ended.stderr)
    assert ended.returncode == 1 and place in line and "too large" in line
    assert files() == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_device(command, sff):
    (line,) = command("convert", sff, "-o", "/dev/full", "--format", "fastq", status=1)
    assert line.endswith("/dev/full: cannot be written: no space left on device")


def test_a_closed_pipe(sff):
    reading, writing = os.pipe()
    os.close(reading)
    ended = subprocess.run([*COMMAND, "convert", sff, "-o", "-"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    (line,) = said(ended.stderr)
    assert ended.returncode == 1 and "pipe was closed" in line


def test_an_unwritable_folder(sff):
    # The modules are loaded first, since another user may not be able to read them.
    code = """
import os, joblib, calibrator.cli.main, calibrator.cli.reports
calibrator.cli.main.main(["calibrate", "--warm-up"])
if os.getuid() == 0:
    os.setuid(65534)
calibrator.cli.main.run_and_exit()
"""
    Path("locked").mkdir(mode=0o555)
    ended = subprocess.run(
        [sys.executable, "-c", code, "calibrate", sff, "-o", "locked"], capture_output=True
    )
    (line,) = said(ended.stderr)[1:]
    # The other user cannot even reach the folder to claim it. Its owner is stopped at the first file.
    place = "locked" if os.getuid() == 0 else "locked/report.html"
    assert ended.returncode == 1 and line.endswith(f"{place}: cannot be written: permission denied")


def compiles(**options):
    """Whether a conversion, which must succeed, had to compile its kernels."""
    command = [*COMMAND, "convert", FIXTURES / "run.sff", "-o", "-"]
    ended = subprocess.run(command, check=True, capture_output=True, **options)
    assert ended.stdout == (FIXTURES / "run.fastq").read_bytes()
    return b"compiling" in ended.stderr


def test_a_read_only_installation_keeps_kernels_in_the_home_folder(monkeypatch):
    # A file in the place of a cache folder stops root too, which permissions would not.
    shutil.copytree(
        Path(calibrator.__file__).parent, "calibrator", ignore=shutil.ignore_patterns("__pycache__")
    )
    for marker in list(Path("calibrator").rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    Path("home").mkdir()
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    assert [compiles(), compiles()] == [True, False]


def test_a_damaged_cache_is_made_anew(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    compiles()
    for path in Path("cache").rglob("*.nbc"):
        with path.open("r+b") as file:
            file.seek(2000)
            file.write(b"damage")
    assert [compiles(), compiles()] == [True, False]


def test_a_cache_with_no_room_does_not_stop_the_run(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    assert compiles(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)))
    assert not list(Path("cache").rglob("*.nbc"))
