import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import calibrator
from calibrator.core.reads import Reads


def names(path):
    return [line[1:] for line in Path(path).read_text().splitlines()[::4]]


def grouped(reads, groups):
    return replace(reads, columns={"group": np.resize(np.array(groups, object), len(reads))})


def test_samples_do_not_share_their_places(calibrate, deep):
    calibrator.write(deep.reads[4:], "many.sff")
    few = [f"few{number}.sff" for number in range(4)]
    for number, name in enumerate(few):
        calibrator.write(deep.reads[number], name)
    report = calibrate(*few, "many.sff", "--split")
    assert "1 of 5 samples" in report["method_reason"]
    calibrate(*few, "many.sff", into="whole")
    calibrate(*few, "many.sff", "--pool", into="pooled")
    assert Path("out/calibration.json").read_bytes() == Path("pooled/calibration.json").read_bytes()
    alone = ""
    for name in few:
        calibrator.apply("out/calibration.json", name, "alone.fastq")
        alone += Path("alone.fastq").read_text()
    assert "".join(Path(f"out/reads.few{number}.fastq").read_text() for number in range(4)) == alone
    assert Path("whole/reads.fastq").read_text().startswith(alone)
    assert not Path("pooled/reads.fastq").read_text().startswith(alone)


@pytest.mark.parametrize("phased", [False, True])
def test_each_read_group_of_each_file_gets_its_reads_in_order(calibrate, deep, ion, small_batches, phased):
    reads = calibrator.read(ion / "run.bam") if phased else deep.reads[:200]
    calibrator.write(grouped(reads[:150], ["a", "../b", "A"]), "one.bam")
    calibrator.write(grouped(reads[150:], ["a", "c"]), "two.bam")
    report = calibrate("one.bam", "two.bam", "--split")
    first, second = reads.names[:150], reads.names[150:]
    expected = {
        "one.a": first[::3],
        "_b": first[1::3],
        "A": first[2::3],
        "two.a": second[::2],
        "c": second[1::2],
    }
    # The header of the Ion file states one more sample, which has no reads.
    expected |= {"run": []} if phased else {}
    assert {path.name[6:-6]: names(path) for path in Path("out").glob("*.fastq")} == expected
    assert report["reads"]["input"] == report["reads"]["written"] == 200


def test_awkward_names_become_distinct_files(deep):
    groups = ["x y", "x/y", "X_Y", "..", "样本", "é" * 300, "\n"]
    calibrator.convert(grouped(deep.reads[:7], groups), "out", split=True)
    stems = ["x_y", "x_y-2", "X_Y-3", "sample", "样本", "é" * 50, "_"]
    assert [names(f"out/reads.{stem}.fastq") for stem in stems] == [[name] for name in deep.reads.names[:7]]


def test_files_of_one_name_stay_apart(calibrate, deep):
    calibrator.write(deep.reads[:5], "a/run.sff")
    calibrator.write(deep.reads[5:9], "b/run.sff")
    calibrate("a/run.sff", "b/run.sff", "--split")
    assert names("out/reads.run.fastq") + names("out/reads.run-2.fastq") == deep.reads.names[:9]


def test_hundreds_of_groups_need_little_memory(deep, calibrated):
    calibrator.write(grouped(Reads.concatenate([deep.reads] * 3), [f"g{n}" for n in range(120)]), "run.h5")
    peaks = []
    for split in (False, True):
        tracemalloc.start()
        report = calibrator.calibrate("run.h5", "out", split=split)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (
        report["reads"]["written"] == sum(len(names(path)) for path in Path("out").glob("reads.g*")) == 1200
    )
    assert peaks[1] < 1.5 * peaks[0]


def test_more_groups_than_the_usual_limit_on_open_files(deep):
    calibrator.write(grouped(deep.reads[:80], [f"g{n}" for n in range(80)]), "run.h5")
    script = 'ulimit -n 64; exec "$0" -m calibrator calibrate run.h5 -o out --split'
    subprocess.run(["sh", "-c", script, sys.executable], check=True, capture_output=True)
    assert len(list(Path("out").glob("*.fastq"))) == 80
