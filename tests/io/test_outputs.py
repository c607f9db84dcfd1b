import gzip
import os
import resource
import stat
import subprocess
import sys
import tempfile
from io import RawIOBase
from pathlib import Path

import pytest
from support import FIXTURES

from calibrator import io
from calibrator.errors import OutputError, UsageError

FORMATS = ["fastq", "fasta", "sff", "h5", "flow", "dat", "sff.txt"]


def test_files_appear_together_at_the_end(tmp_path):
    paths = tmp_path / "new" / "deep" / "a", tmp_path / "b"
    with io.Outputs() as outputs:
        for path in paths:
            outputs.add(path).write(b"data")
        assert not any(path.exists() for path in paths)
    (plain := tmp_path / "plain").touch()
    assert [(path.read_bytes(), path.stat().st_mode) for path in paths] == [
        (b"data", plain.stat().st_mode)
    ] * 2
    assert not list(tmp_path.rglob(".*"))


def test_an_interrupt_leaves_things_as_they_were(tmp_path):
    (earlier := tmp_path / "a").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), io.Outputs() as outputs:
        outputs.add(earlier).write(b"later")
        outputs.add(tmp_path / "new" / "b")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [earlier] and earlier.read_text() == "earlier"


def test_inputs_folders_and_repeats_are_refused_at_once(tmp_path):
    (source := tmp_path / "in").write_text("run")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    causes = dict.fromkeys(["in", "soft", "hard", "new/../in"], "also an input")
    causes |= {
        ".": "folder",
        "new/": "folder",
        "in/a": "not a directory",
        "x" * 300: "too long",
        "out": "two",
    }
    with io.Outputs([source]) as outputs:
        outputs.add(tmp_path / "out")
        for name, cause in causes.items():
            with pytest.raises(OutputError, match=cause):
                outputs.add(f"{tmp_path}/{name}")
    assert source.read_text() == "run"


@pytest.mark.parametrize("format", FORMATS)
def test_pipes_and_gzip_get_the_same_bytes(format, run, written, tmp_path):
    expected = written(format, run)
    os.mkfifo(fifo := tmp_path / "fifo")
    with os.fdopen(os.open(fifo, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        with io.Outputs() as outputs, io.create_writer(outputs.add(fifo), format, name="out") as writer:
            writer.write(run)
        assert pipe.read() == expected and stat.S_ISFIFO(fifo.stat().st_mode)
    packed = written(format, run, compress=True)
    assert gzip.decompress(packed) == expected
    assert packed[3:8] == bytes(5)  # no name and no time


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("format", FORMATS)
def test_a_full_device_is_an_output_error(format, run):
    with pytest.raises(OutputError, match=r"^/dev/full: .*no space left"), io.Outputs() as outputs:  # noqa: SIM117
        with io.create_writer(outputs.add("/dev/full"), format, name="/dev/full") as writer:
            writer.write(run)


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("writer.close()", "out.h5: cannot be written: file too large"),
        ("raise SystemExit('stopped')", "stopped"),
    ],
)
def test_hdf5_that_cannot_be_finished_ends_in_one_line(ending, message, tmp_path):
    code = f"""
import resource
from calibrator import errors, io
reads = io.read({str(FIXTURES / "run.sff")!r})
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    with io.Outputs() as outputs:
        writer = io.create_writer(outputs.add("out.h5"), "h5", name="out.h5")
        writer.write(reads)
        {ending}
except errors.OutputError as error:
    raise SystemExit(error)
"""
    result = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1 and not list(tmp_path.iterdir())
    assert result.stderr == f"{message}\n"


def test_a_closed_pipe_passes_through(tmp_path):
    os.mkfifo(fifo := tmp_path / "fifo")
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(BrokenPipeError), io.Outputs() as outputs:
        stream = outputs.add(fifo)
        os.close(reader)
        stream.write(b"data")


def test_standard_output_stays_open(capsysbinary):
    with io.Outputs() as outputs:
        outputs.add("-").write(b"data")
    assert capsysbinary.readouterr().out == b"data" and not sys.stdout.closed


def test_formats_by_extension():
    names = ["a.SFF", "a.sff.txt.gz", "a.b.fq.gz", "a.hdf5", "a.dat"]
    assert [io.format_of(name) for name in names] == ["sff", "sff.txt", "fastq", "h5", "dat"]
    with pytest.raises(UsageError, match=r"a\.txt: .*\.fastq, \.fasta"):
        io.format_of("a.txt")


class Sipping(RawIOBase):
    """An unbuffered stream that takes a few bytes of each write."""

    def __init__(self):
        self.taken = bytearray()

    def write(self, data):
        self.taken += data[:100]
        return len(data[:100])


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("format", FORMATS)
def test_short_writes_lose_nothing(format, compress, run, written):
    stream = Sipping()
    with io.create_writer(stream, format, name="out", compress=compress) as writer:
        writer.write(run)
    assert stream.taken == written(format, run, compress=compress)


def convert_unbuffered(run, **options):
    command = [sys.executable, "-m", "calibrator", "convert", run, "-o", "-"]
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, **options)


def test_unbuffered_output_to_a_full_file_fails(tmp_path):
    def limit_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))

    with (tmp_path / "out").open("wb") as file:
        process = convert_unbuffered(FIXTURES / "run.sff", stdout=file, preexec_fn=limit_size)
        _, said = process.communicate()
    assert process.returncode == 1
    assert said.endswith(b"standard output: cannot be written: file too large\n")


def test_unbuffered_output_to_a_pipe_that_closes_fails(run, written, tmp_path):
    (tmp_path / "large.sff").write_bytes(written("sff", *[run] * 500))
    with convert_unbuffered(tmp_path / "large.sff", stdout=subprocess.PIPE) as process:
        process.stdout.read(10)
        process.stdout.close()
        assert b"pipe was closed" in process.stderr.read()
    assert process.returncode == 1


def test_gzip_does_not_depend_on_the_batches(run, written):
    reads = run[list(range(8)) * 300]
    in_parts = written("flow", reads[:7], reads[7:1000], reads[1000:], compress=True)
    assert in_parts == written("flow", reads, compress=True)


MANY_SAMPLES = """
import resource, sys
from calibrator import io
path, samples, *extensions = sys.argv[1:]
reads = io.read(path)
resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
with io.Outputs() as outputs:
    writers = []
    for sample in range(int(samples)):
        for extension in extensions:
            name = f"out/{sample}.{extension}"
            compress = name.endswith(".gz")
            stream = outputs.add(name)
            writers.append(io.create_writer(stream, io.format_of(name), name=name, compress=compress))
    for batch in reads[:3], reads[3:]:
        for writer in writers:
            writer.write(batch)
    for writer in writers:
        writer.close()
"""


def test_far_more_outputs_than_descriptors(run, written, tmp_path):
    extensions = ["fastq.gz", "sff", "h5", "h5.gz", "dat", "bam"]
    (tmp_path / "temporary").mkdir()
    command = [sys.executable, "-c", MANY_SAMPLES, FIXTURES / "run.sff", "70", *extensions]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"TMPDIR": "temporary"}, check=True)
    for extension in extensions:
        format = extension.removesuffix(".gz")
        expected = written(format, run[:3], run[3:], compress=format != extension)
        contents = [path.read_bytes() for path in tmp_path.glob(f"out/*[0-9].{extension}")]
        assert contents == [expected] * 70
    assert not list((tmp_path / "temporary").iterdir())


def test_a_failure_leaves_no_temporary_file_of_any_writer(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    writers = []
    with pytest.raises(KeyboardInterrupt), io.Outputs() as outputs:
        for number, format in enumerate(["dat", "h5", "bam"] * 20):
            writers.append(io.create_writer(outputs.add(tmp_path / str(number)), format, name="out"))
            writers[-1].write(run)
        assert list(tmp_path.glob("calibrator-*"))
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_lack_of_descriptors_is_not_blamed_on_the_temporary_folder():
    code = """
import resource
from calibrator.io.streams import temporary_file
resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
try:
    temporary_file()
except Exception as error:
    print(error)
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "too many files are open; ulimit -n" in said
    assert "folder" not in said
