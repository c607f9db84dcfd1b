from io import BytesIO

import pytest

from calibrator.errors import InputError
from calibrator.io.text.sheet import Sheet

SPELLINGS = {"sample": "sample", "sample id": "sample", "barcode": "barcode", "barcodes": "barcode"}
TEXT = "#SampleID\tnotes\tBarcode\nprøve\tx\tACGT\n#2\ty\tTTGA\n"
ROWS = [{"sample": "prøve", "barcode": "ACGT"}, {"sample": "#2", "barcode": "TTGA"}]


def sheet_of(content):
    return Sheet(BytesIO(content if isinstance(content, bytes) else content.encode()))


def named_rows(content):
    return sheet_of(content).named_rows(SPELLINGS, lambda names: "barcode" in names)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_ending(encoding, ending):
    assert named_rows(TEXT.replace("\n", ending).encode(encoding)) == [(2, ROWS[0]), (3, ROWS[1])]


@pytest.mark.parametrize("name", ["Ω3", "ÅÄÖ", "5°C"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_name_that_looks_like_noise_is_kept(encoding, name):
    (row,) = named_rows(f"sample;barcode\n{name};AGTTTGGATT\n".encode(encoding))
    assert row.cells["sample"] == name


@pytest.mark.parametrize("title", ["", "sep=;\n", "Barcodes\n\n", "Our sample barcodes\n,,\n"])
@pytest.mark.parametrize("separator", ["\t", ",", ";", ", ", "|", "   "])
def test_any_separator_below_any_title(separator, title):
    rows = named_rows(title + TEXT.replace("\t", separator))
    assert [row.cells for row in rows] == ROWS
    assert rows[0].line == title.count("\n") + 2


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("x", '"two\nlines, ""quoted"""'),
        TEXT.replace("x", '"unclosed'),
        TEXT.replace("x", ""),
        TEXT + "Total\t2\t\n",
        TEXT.replace("#2", '# a comment\n"# another, quoted"\t\t\n#2'),
        TEXT.replace("#2", "#SampleID\tnotes\tBarcode\n#2"),
        '"sample" "barcode"\n"1" "prøve" "ACGT"\n"2" "#2" "TTGA"\n',
        '"","sample","barcode"\n"1","prøve","ACGT"\n"2","#2","TTGA"\n',
    ],
)
def test_quotes_comments_and_row_numbers(content):
    assert [row.cells for row in named_rows(content)] == ROWS


def test_ditto_marks_swallow_no_row():
    rows = named_rows('sample\tbarcode\tnotes\na\tAA\tgut\nb\tCC\t"\nc\tGG\t"\nd\tTT\t"\n')
    assert [row.cells["sample"] for row in rows] == list("abcd")


def test_a_sample_may_be_called_total():
    assert named_rows("sample,barcode\nTotal,ACGT\n") == [(2, {"sample": "Total", "barcode": "ACGT"})]


def test_an_empty_first_cell_shifts_nothing():
    assert named_rows("sample\tbarcode\n\tACGT\n") == [(2, {"sample": "", "barcode": "ACGT"})]


def test_rows_with_no_header():
    sheet = sheet_of("# oligos\nforward ACGT\n\nbarcode\tAC\tSoil 1\t\nbarcode GT\tb\nbarcode,TT,c,,\n")
    assert sheet_of("barcode\tAC a").rows() == [(1, ["barcode", "AC", "a"])]
    assert sheet.rows() == [
        (2, ["forward", "ACGT"]),
        (4, ["barcode", "AC", "Soil 1"]),
        (5, ["barcode", "GT", "b"]),
        (6, ["barcode", "TT", "c"]),
    ]
    assert sheet.named_rows(SPELLINGS, lambda names: "sample" in names) is None


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("sample,barcode,barcodes\n", "line 1: there are two columns for 'barcode'"),
        ("sample,barcode\n\na,b,ACGT\n", "line 3: it has more cells"),
        (b"PK\3\4" + bytes(30), "spreadsheet"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_faults_are_named(content, cause):
    with pytest.raises(InputError, match=cause):
        named_rows(content)
