import os
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from support import FIXTURES, program, shared

from calibrator import io
from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.errors import CalibratorWarning, InputError
from calibrator.io.inference import CYCLE_ION
from calibrator.simulation import simulate

FLOW, DAT, DUMP = ((FIXTURES / f"run.{format}").read_text() for format in ("flow", "dat", "sff.txt"))
ANY_TEXT = {
    "plain": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "title": lambda text: ("Run 7, région 2\n# exported\n" + text).encode("cp1252"),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "spaces": lambda text: text.replace("\t", "   ").encode(),
    "commas for tabs": lambda text: text.replace("\t", ",").encode(),
}
TABLES = ANY_TEXT | {
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "padded csv": lambda text: text.replace(" ", ",").replace("\n", ",,\n,,,\n").encode(),
    "european csv": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "quoted csv": lambda text: re.sub(r"(\S+)", r'"\1"', text).replace(" ", ",").encode(),
}


@pytest.mark.parametrize("save", TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("text", [FLOW, DAT], ids=["flow", "dat"])
def test_tables_as_people_save_them(text, save, run, parsed):
    reads = parsed(save(text), on_warning=pytest.fail)
    assert (reads.names, reads.flow_order, reads.key) == (run.names, run.flow_order, run.key)
    np.testing.assert_array_equal(reads.signals, run.signals)
    np.testing.assert_array_equal(reads.inserts.end, run.inserts.end)


@pytest.mark.parametrize("save", ANY_TEXT.values(), ids=ANY_TEXT)
def test_dumps_as_people_save_them(save, run, parsed, assert_same):
    assert_same(parsed(save(DUMP), on_warning=pytest.fail), run)


@pytest.mark.parametrize(
    ("text", "binary"),
    [
        ("qiime/Fasting_Example_50.sff.txt", "qiime/Fasting_Example_50.sff"),
        ("ampliconnoise/test.sffinfo", "ampliconnoise/test.sff"),
        ("mothur/E3MFGYR02_random_10_reads.sff.txt", "biopython/E3MFGYR02_random_10_reads.sff"),
    ],
)
def test_real_dumps_equal_their_sff(text, binary, assert_same):
    assert_same(io.read(shared("samples/public") / text), io.read(shared("samples/public") / binary))


def test_our_dump_is_roches_but_for_the_run_names(written):
    path = shared("samples/public/qiime/Fasting_Example_50.sff")
    optional = ("Run Prefix", "Region #", "XY Location", "Run Name", "Analysis Name", "Full Path")
    theirs = [line for line in path.with_suffix(".sff.txt").read_text().splitlines() if line]
    ours = [line for line in written("sff.txt", io.read(path)).decode().splitlines() if line]
    assert ours == [line for line in theirs if not line.strip().startswith(optional)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FLOW[:-40], "line 9: truncated"),
        (FLOW + FLOW, "line 10: several files were concatenated"),
        (re.sub(r" \S+\n", " x\n", FLOW, count=1), "line 2: .*'x'"),
        (re.sub(r" \S+\n", " nan\n", FLOW, count=1), r"flow 120 is NaN or infinite \(read 1\)"),
        (FLOW.replace("read2", "r" * 1001), "name is longer"),
        ("120\n", "no reads"),
        ("120\n" + "x" * (limits.MAX_LINE_LENGTH + 1), "line 2: it is longer than the limit"),
        (DAT.replace("8 120", "9 120"), "truncated: the file ends after 8 of its 9"),
        (DUMP[: DUMP.index(">read5")], "truncated: the file ends after 4 of its 8"),
        (DUMP[:-20], "quality scores: truncated"),
        (DUMP.replace(">read2\n", ""), "no line with >"),
        (DUMP + DUMP, "concatenated"),
    ],
    ids=range(12),
)
def test_faults_are_named(text, cause, parsed):
    with pytest.raises(InputError, match=cause):
        parsed(text.encode())


def test_a_dat_line_may_stop_at_its_length(parsed):
    reads = parsed(b"1 12\nr 8 1 0 1 0 0 1 0 2\n")
    assert (reads.sequences(), reads.flows) == (["G"], 12)


@pytest.mark.parametrize("gain", [0.5, 1, 1.5])
def test_order_and_key_are_assumed_only_where_the_signals_agree(gain, written, parsed):
    def table(**options):
        return written("flow", simulate(40, flows=200, gain=gain, seed=4, **options).reads)

    assert parsed(table(), on_warning=pytest.fail).key == "TCAG"
    for key in ("GACT", ""):
        with pytest.warns(CalibratorWarning, match="key"):
            assert parsed(table(key=key)).key == key
    with pytest.warns(CalibratorWarning, match="Ion Torrent"):
        assert parsed(table(flow_order=CYCLE_ION)).flow_order.startswith(CYCLE_ION)
    assert parsed(table(flow_order=CYCLE_ION), flow_order="I").flow_order.startswith(CYCLE_ION)
    with pytest.raises(InputError, match="flow_order="):
        parsed(table(flow_order="TACGATGCTAGCCGTA"))


@pytest.mark.parametrize("format", ["flow", "dat", "sff.txt"])
def test_odd_names_break_no_line_or_column(format, run, written, parsed):
    back = parsed(written(format, replace(run, names=["a\tb\nc", "", '"q', "#x", "1,2;3", *run.names[5:]])))
    assert back.names[:5] == ["a_b_c", "_", '"q', "#x", "1,2;3"]


def test_dat_warns_of_another_order(run, written):
    with pytest.warns(CalibratorWarning, match="TACG"):
        written("dat", Reads.from_signals(run.signals, CYCLE_ION))


@pytest.mark.programs
def test_pyrodist_finds_a_distance_between_all_our_reads(run, written, tmp_path):
    lookup = shared("samples/public/ampliconnoise/LookUp_Titanium.dat")
    run.calls.clips[2] = [5, 4, 0, 0]
    (tmp_path / "in.dat").write_bytes(written("dat", run))
    alone = os.environ | {"OMPI_MCA_btl": "self", "OMPI_MCA_ess_singleton_isolated": "1"}
    command = [program("PyroDist"), "-in", "in.dat", "-out", "d", "-rin", lookup]
    subprocess.run(command, cwd=tmp_path, env=alone, capture_output=True, check=True)
    count, *distances = map(float, (tmp_path / "d.fdist").read_text().split())
    assert (count, len(distances)) == (7, 21) and np.isfinite(distances).all()
