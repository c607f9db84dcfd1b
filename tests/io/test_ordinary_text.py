"""Text flowgrams as they are after a person, a spreadsheet or a script has handled them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from support import FIXTURES, shared

from calibrator import io
from calibrator.errors import InputError

FLOW = (FIXTURES / "run.flow").read_text()
DAT = (FIXTURES / "run.dat").read_text()
RAW = (FIXTURES / "run.raw").read_text()
DUMP = (FIXTURES / "run.sff.txt").read_text()
ROWS = FLOW.split("\n", 1)[1]
NAMES = "name length " + " ".join(f"flow{flow}" for flow in range(1, 121)) + "\n"
TEXTS = {"flow": FLOW, "dat": DAT, "raw": RAW, "dump": DUMP}
EACH_TEXT = pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
EACH_TABLE = pytest.mark.parametrize("text", [FLOW, DAT], ids=["flow", "dat"])
EACH_SEPARATOR = pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])


@pytest.fixture
def check(run, parsed):
    """Assert that a text has the fixture's reads, and draws only the notices with these codes."""

    def same(text, *codes, names=None):
        notices = []
        reads = parsed(text if isinstance(text, bytes) else text.encode(), on_warning=notices.append)
        assert [notice.code for notice in notices] == list(codes)
        assert reads.names == (names or run.names)
        assert (reads.flow_order, reads.key) == (run.flow_order, run.key)
        np.testing.assert_array_equal(reads.signals, run.signals)
        np.testing.assert_array_equal(reads.inserts.end, run.inserts.end)

    return same


@pytest.mark.parametrize(
    ("file", "first_name", "codes"),
    [
        ("hundredths.flow", "read1", ["signals-in-hundredths"]),
        ("column-names.csv", "read1", []),
        ("title-no-break-space.flow", "read1", []),
        ("title-year.flow", "read1", []),
        ("name-with-number.tsv", "Soil 1", []),
        ("cp1252-name.csv", "prøve1", []),
        ("split-keys.raw", "read1", []),
    ],
)
def test_processed_files_hold_the_reads_of_the_clean_one(file, first_name, codes, assert_same):
    clean = io.read(shared("samples/processed/clean.flow"), on_warning=pytest.fail)
    notices = []
    reads = io.read(shared(f"samples/processed/{file}"), on_warning=notices.append)
    assert [notice.code for notice in notices] == codes
    assert reads.names[0] == first_name
    assert_same(replace(reads, names=clean.names), clean)


def test_the_processed_file_with_a_blank_cell_is_refused():
    with pytest.raises(InputError, match="line 2: column 22 is empty"):
        io.read(shared("samples/processed/blank-cell.dat"))


@EACH_TEXT
@pytest.mark.parametrize(
    "title",
    ["2014", "12 2014", "Run 7 2014 12 25", "> notes", "@lab", "<b>", "{x}", "a\u00a0b\u200b", "a\n" * 50],
)
def test_titles_of_any_content(text, title, check):
    check(f"{title}\n{text}")


@EACH_TEXT
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le", "utf-16-be"])
def test_encodings_with_no_mark(text, encoding, run, check):
    names = [*run.names[:-1], "prøve–8"]
    check(text.replace("read8", names[-1]).encode(encoding), names=names)


@EACH_TEXT
def test_signals_in_hundredths(text, check):
    check(re.sub(r"(\d)\.(\d\d)", r"\1\2", text), "signals-in-hundredths")


@EACH_SEPARATOR
@pytest.mark.parametrize(
    "header",
    [
        "",
        NAMES,
        "120\n" + NAMES,
        "8 120\n" + NAMES,
        "2014\n" + NAMES,
        "120\nname length signals\n",
        NAMES.replace("flow", ""),
        " ".join(map(str, range(122))) + "\n",
    ],
    ids=range(8),
)
def test_column_names_with_or_without_a_count(header, separator, check):
    check((header + ROWS).replace(" ", separator))


@EACH_SEPARATOR
def test_named_columns_in_any_order_and_among_others(separator, check, parsed):
    lines = []
    for number, line in enumerate((NAMES + ROWS).splitlines()):
        depth = "7" if number else "depth"
        lines.append(separator.join([*reversed(line.split()), depth]))
    text = "\n".join(lines)
    check(text)
    with pytest.raises(InputError, match="line 2: the column 'flow120' holds 'x"):
        parsed(text.replace("\n", "\nx", 1).encode())


def test_numbered_rows_as_pandas_and_r_write_them(check):
    rows = "".join(f"{number} {row}\n" for number, row in enumerate(ROWS.splitlines()))
    check((" " + NAMES + rows).replace(" ", ","))


@EACH_TABLE
@EACH_SEPARATOR
def test_names_with_spaces_and_digits(text, separator, check):
    names = [f"Soil {number}" for number in range(1, 9)]
    check(text.replace(" ", separator).replace("read", "Soil "), names=names)


def test_a_whole_signal_is_not_taken_for_the_length(parsed):
    reads = parsed(b"1 8\nr 8 1 0.04 1.01 0.02 0.03 1.05 0.01 2.01\n")
    assert (reads.names, reads.sequences()) == (["r"], ["G"])


@EACH_TABLE
@EACH_SEPARATOR
@pytest.mark.parametrize("total", ["Total 800" + " 9.5" * 120, "MEAN:  1.5 2.5", "Total 8"], ids=range(3))
def test_a_row_of_totals_is_no_read(text, separator, total, check):
    check((text + total).replace(" ", separator), "summary-row-ignored")


def test_a_row_of_totals_may_have_no_label(check):
    check((FLOW + " 800" + " 9.5" * 120).replace(" ", ","), "summary-row-ignored")


def test_a_read_may_be_called_total(run, check):
    check(FLOW.replace("read1", "total"), names=["total", *run.names[1:]])


@EACH_TABLE
@EACH_SEPARATOR
@pytest.mark.parametrize("line", [2, 9])
def test_an_empty_cell_never_shifts_the_flows(text, separator, line, parsed):
    rows = [row.split() for row in text.splitlines()]
    rows[line - 1][20] = ""
    damaged = "\n".join(separator.join(row) for row in rows)
    with pytest.raises(InputError, match=f"line {line}: column 21 is empty"):
        parsed(damaged.encode())


@pytest.mark.parametrize("header", ["", "120\n", "8 120\n", NAMES], ids=["none", "flow", "dat", "names"])
@pytest.mark.parametrize("broken", ['"Soil\nwest"', '"Soil\n"', '"Soil\nfrom the\nwest"'])
@pytest.mark.parametrize("read", [1, 2])
@EACH_SEPARATOR
def test_a_name_with_a_line_break_is_refused(header, broken, read, separator, parsed):
    text = (header + ROWS).replace(" ", separator).replace(f"read{read}", broken)
    line = header.count("\n") + read
    with pytest.raises(InputError, match=f"line {line}: a quoted cell goes on in the next line"):
        parsed(text.encode())


def test_a_title_may_have_a_line_break_and_a_name_a_quote(run, check):
    check('"Plate one\nof two"\n' + FLOW.replace("read1", 'core3"'), names=['core3"', *run.names[1:]])


@pytest.mark.filterwarnings("error")
def test_an_infinite_signal_in_a_table_with_no_header(parsed):
    with pytest.raises(InputError, match="flow 1 is NaN or infinite"):
        parsed(ROWS.replace("1.11", "inf", 1).encode())


def test_raw_may_state_its_key_and_flow_order(parsed):
    reads = parsed(f"GA {'GATC' * 30}\n{RAW}".encode(), on_warning=pytest.fail)
    assert (reads.key, reads.flow_order) == ("GA", "GATC" * 30)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RAW[:-40], "line 17: truncated"),
        (RAW + ">read9\n", "line 18: truncated"),
        (RAW + RAW, "line 18: several files were concatenated"),
        (RAW.replace(">read2\n", ""), "line 4: a read has no line with >"),
        (RAW.replace(">read1\n", ""), "line 2: a read has no line with >"),
        (RAW.replace(">read1", "read1"), "line 3: a read has no line with >"),
        (RAW.replace(">read1", '">read\none"'), "line 4: a read has no line with >"),
        (">read\n" + "40 " * 50, "holds no flow signals"),
        (NAMES.replace(" length", "") + ROWS, "line 1: the second column should be each read's length"),
        (NAMES + ROWS.replace("0.", "x.", 1), "line 2: .* among the numbers"),
        (re.sub(r"read1 .*", "read1 60 x", FLOW), "line 2: .*'x'"),
        (NAMES + "read0 60" + " NA" * 120 + "\n" + ROWS, "line 2: .*'NA'"),
    ],
    ids=range(12),
)
def test_faults_are_named(text, cause, parsed):
    with pytest.raises(InputError, match=cause):
        parsed(text.encode())


@pytest.mark.parametrize("joint", [",", ", ", ";"])
def test_inputs_joined_by_commas(joint):
    with pytest.raises(InputError, match="several inputs are joined"):
        io.read(f"{FIXTURES / 'run.sff'}{joint}{FIXTURES / 'run.flow'}")
