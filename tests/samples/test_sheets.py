"""Every kind of sheet gives the same constructs, and a bad one gives its line and cause."""

import pytest

from calibrator.errors import InputError
from calibrator.samples.sheet import SampleSheet

PRIMER = "YATGCTGCCTCC"
QIIME = (
    "#SampleID\tBarcodeSequence\tLinkerPrimerSequence\tReversePrimer\tDescription\n"
    "#A comment, with a comma\n"
    f"gut\tACGAGTGCGT\t{PRIMER}\tGGACTACH\tfirst\n"
    f"skin\tTCTCTATGCG\t{PRIMER}\tGGACTACH\tsecond\n"
)
MOTHUR = f"# MIDs\nforward {PRIMER}\nreverse GGACTACH\nbarcode ACGAGTGCGT gut\nBARCODE\ttctctatgcg\tskin\n"
SPREADSHEET = (
    "Run of May;;;;\r\n;;;;\r\n"
    "Sample Name;Barcode;Barcode sequence;Forward primer;Rev. primer\r\n"
    f"gut;MID1;acgag tgcgt;5'-{PRIMER}-3';GGACTACH\r\n;;;;\r\n"
    f'"skin";MID2;TCTCTATGCG;{PRIMER};GGACUACH\r\n'
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "sheet"
        path.write_bytes(text.encode(encoding))
        return SampleSheet.read(path)

    return read


def fields(sheet, *names):
    return [tuple(getattr(each, name) for name in names) for each in sheet.constructs]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [QIIME, MOTHUR, SPREADSHEET])
def test_kinds_of_sheet_agree(read, text, encoding):
    assert fields(read(text, encoding), "sample", "barcode", "primer", "reverse_primers") == [
        ("gut", "ACGAGTGCGT", PRIMER, ("DGTAGTCC",)),
        ("skin", "TCTCTATGCG", PRIMER, ("DGTAGTCC",)),
    ]


@pytest.mark.parametrize(
    "text",
    [
        ">gut first\n^ACGAG\nTGCGT\n\n>skin\ntctctatgcg\n",
        "gut\tACGAGTGCGT\nskin\tTCTCTATGCG\n",
        "barcode,sample\nACGAGTGCGT,gut\nTCTCTATGCG,skin\nTCTCTATGCG,skin\n",
        "barcode,sequence,primer\ngut,ACGAGTGCGT,NA\nskin,TCTCTATGCG,\n",
    ],
)
def test_barcodes_alone(read, text):
    assert fields(read(text), "sample", "tag", "primer") == [
        ("gut", "ACGAGTGCGT", ""),
        ("skin", "TCTCTATGCG", ""),
    ]


def test_fasta_names_that_share_their_first_word_stay_apart(read):
    assert read(">Soil 1\nACGAGTGCGT\n>Soil 2\nTCTCTATGCG\n").samples == ["Soil 1", "Soil 2"]


def test_names_that_look_the_same_are_one_sample(read):
    assert read("sample,barcode\nr\u00e9cif 1,ACGAGT\nre\u0301cif\u00a01,TCTCTA\n").samples == ["récif 1"]


def test_a_hash_starts_a_comment_in_a_mapping_file_and_a_name_in_a_table(read):
    assert read(QIIME.replace("gut", "#1")).samples == ["skin"]
    assert read("BarcodeSequence\t#SampleID\nACGAGT\t#1\nTCTCTA\tskin\n").samples == ["skin"]
    assert read("sample,barcode\n#1,ACGAGT\n#2,TCTCTA\n").samples == ["#1", "#2"]


def test_primers_alone(read):
    assert fields(read(f"forward {PRIMER}\n"), "sample", "primer") == [("all", PRIMER)]
    assert read(f"sample,primer\n16S,{PRIMER}\nITS,CTTGGTCATTTAGAGG\n").samples == ["16S", "ITS"]


def test_mothur_crosses_barcodes_with_primers(read):
    sheet = read(
        "linker TT\nspacer CA\nprimer ACGTACGGAT CCCGGTA v4\nprimer GGATTAGATA NONE ignore\n"
        "barcode ACGAGT AACCGT Soil 1\nbarcode TCTCTA NONE b # a comment\n"
    )
    assert sheet.samples == ["Soil 1.v4", "b.v4"]
    assert fields(sheet, "tag", "reverse_primers", "reverse_barcode", "is_ignored") == [
        ("TTACGAGTCA", ("TACCGGG",), "ACGGTT", False),
        ("TTACGAGTCA", (), "ACGGTT", True),
        ("TTTCTCTACA", ("TACCGGG",), "", False),
        ("TTTCTCTACA", (), "", True),
    ]


def test_a_cell_may_list_several_primers(read):
    sheet = read("#SampleID\tBarcodeSequence\tLinkerPrimerSequence\na\tACGT\tGGATTA, CCATTA\n")
    assert fields(sheet, "sample", "primer") == [("a", "GGATTA"), ("a", "CCATTA")]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (QIIME.replace("TCTCTATGCG", "TCTCTXTGCG"), 4, "'X' in the barcode"),
        (MOTHUR.replace("GGACTACH", "GGACTAC7"), 3, "'7' in the primer"),
        (">a\nACGT\n>b\nAC?T\n", 4, "'?' in the barcode"),
        (QIIME.replace("TCTCTATGCG", "ACGAGTGCGT"), 4, "'skin' and 'gut' (line 3) have the same barcode"),
        (QIIME.replace("TCTCTATGCG", ""), 4, "no barcode, but others do"),
        (QIIME.replace("skin", ""), 4, "no name"),
        (">a\nACGT\n>b\n", 3, "no barcode or primer"),
        ("sample,site\na,gut\n", 1, "no barcode or primer column"),
        (MOTHUR + "barcod ACGTTGCA x\n", 6, "no kind of oligo"),
        (MOTHUR + "barcode ACGTTGCA\n", 6, "no sample name"),
    ],
)
def test_a_bad_sheet_gives_its_line_and_cause(read, text, line, cause):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert f"sheet: line {line}" in str(refusal.value)
    assert cause in str(refusal.value)


@pytest.mark.parametrize("text", ["", "sample,barcode\n"])
def test_a_sheet_without_samples_is_refused(read, text):
    with pytest.raises(InputError, match=r"empty|no samples"):
        read(text)


@pytest.mark.parametrize(
    ("other", "is_alike"),
    [
        ("ACGAGTGCGA", True),
        ("ACGAGGCGT", True),
        ("ACGAGT", True),
        ("ACGAGTGCRT", True),
        ("ACGTGTGCGA", False),
    ],
)
def test_alike_barcodes_draw_a_warning(read, other, is_alike):
    notices = read(f">a\nACGAGTGCGT\n>b\n{other}\n").notices()
    assert [notice.code for notice in notices] == (["barcodes-too-alike"] if is_alike else [])


def test_one_sample_may_have_alike_barcodes(read):
    assert not read(">a\nACGAGTGCGT\n>a\nACGAGTGCGA\n").notices()
