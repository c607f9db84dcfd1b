"""Assignment and cutting, on reads whose bases and signals are set by hand."""

import numpy as np
import pytest

from calibrator.core.flow_order import flows_of, spell_out
from calibrator.core.reads import Reads
from calibrator.samples.assignment import Demultiplexer, Outcome, known_base_errors
from calibrator.samples.discovery import diagnose
from calibrator.samples.matching import plain_evidence
from calibrator.samples.oligos import ADAPTERS, reverse_complement
from calibrator.samples.sheet import Construct, SampleSheet
from calibrator.samples.trimming import with_inserts

ORDER = spell_out("TACG", 400)
A = "ACGAGTGCGT"
B = "TCTCTATGCG"
PRIMER = "GTGYCAGCMGCCGCGGTAA"
PRIMER_READ = "GTGTCAGCAGCCGCGGTAA"
REVERSE = "ATTAGAWACCCBNGTAGTCC"
REVERSE_READ = "ATTAGATACCCTGGTAGTCC"
INSERT = "CTTGACGGATCATCGAAGCTTACGTTAGC"


def lengths_of(molecule):
    return np.bincount(flows_of("TCAG" + molecule, ORDER), minlength=len(ORDER))


def reads_of(*molecules, signals=None):
    lengths = np.array([lengths_of(molecule) for molecule in molecules])
    ends = [np.flatnonzero(row)[-1] + 1 for row in lengths]
    reads = Reads.from_signals(lengths if signals is None else signals, ORDER, "TCAG", ends=ends)
    return reads.with_lengths(reads.stored_lengths())


def sort(constructs, reads, **options):
    """Each read's sample, or why it has none, and its insert."""
    found = Demultiplexer(constructs, **options).assign(reads, plain_evidence(reads))
    pairs = zip(found.constructs, found.outcomes, strict=True)
    labels = [constructs[number].sample if number >= 0 else Outcome(why).reason for number, why in pairs]
    cut = with_inserts(reads, found.inserts)
    # Clips that were moved along the stored bases must agree with those of bases that are spelled anew.
    assert cut.sequences() == cut.with_lengths(cut.stored_lengths()).sequences()
    return list(zip(labels, cut.sequences(), strict=True))


def sheet(**common):
    return [Construct("a", 1, A, **common), Construct("b", 2, B, **common)]


@pytest.mark.parametrize("insert", [INSERT, "AAA" + INSERT + "AA", "A"])
def test_both_ends_are_cut_even_inside_a_homopolymer(insert):
    constructs = sheet(primer=PRIMER, reverse_primers=(REVERSE,))
    reads = reads_of(*(barcode + PRIMER_READ + insert + REVERSE_READ + "ACGT" for barcode in (A, B)))
    assert sort(constructs, reads) == [("a", insert), ("b", insert)]
    whole = PRIMER_READ + insert + REVERSE_READ
    assert sort(constructs, reads, keep_primers=True) == [("a", whole), ("b", whole)]


def test_a_flow_may_be_shared_by_key_barcode_and_insert():
    constructs = [Construct("g", 1, "GGACTCAT"), Construct("t", 2, "TACGCGTT")]
    reads = reads_of("GGACTCAT" + "TT" + INSERT, "TACGCGTT" + "T" + INSERT)
    assert sort(constructs, reads) == [("g", "TT" + INSERT), ("t", "T" + INSERT)]


def test_unassigned_reads_say_why_and_stay_whole():
    molecules = ["CATAGTAGTG" + PRIMER_READ + INSERT, A + INSERT]
    expected = [("no barcode", molecules[0]), ("no primer", molecules[1])]
    assert sort(sheet(primer=PRIMER), reads_of(*molecules)) == expected


@pytest.mark.parametrize(
    ("barcode", "label"),
    [("ACGAGAGCGT", "a"), ("ACGATGCGT", "a"), ("ACGACGTGCGT", "a"), ("ACTAGAGCGT", "no barcode")],
)
def test_a_barcode_may_hold_one_error_of_the_molecule(barcode, label):
    assert sort(sheet(primer=PRIMER), reads_of(barcode + PRIMER_READ + INSERT))[0][0] == label


def test_signals_decide_where_bases_cannot():
    """The called bases are one error from each barcode, and only the signal says which error it is."""
    one, other, called = "ACCGTAGCAT", "ACGTAAGCAT", "ACGTAGCAT"
    constructs = [Construct("one", 1, one, PRIMER), Construct("other", 2, other, PRIMER)]
    base = lengths_of(called + PRIMER_READ + INSERT)
    to_one, to_other = (lengths_of(barcode + PRIMER_READ + INSERT) - base for barcode in (one, other))
    signals = [base + 0.48 * to_one, base + 0.48 * to_other, base + 0.48 * (to_one + to_other)]
    reads = reads_of(*[called + PRIMER_READ + INSERT] * 3, signals=signals)
    assert len(set(reads.sequences())) == 1
    assert [label for label, _ in sort(constructs, reads)] == ["one", "other", "doubtful barcode"]


def test_a_barcode_may_be_the_start_of_another():
    constructs = [Construct("short", 1, "ACGTCT", PRIMER), Construct("long", 2, "ACGTCTCATA", PRIMER)]
    reads = reads_of("ACGTCT" + PRIMER_READ + INSERT, "ACGTCTCATA" + PRIMER_READ + INSERT)
    assert sort(constructs, reads) == [("short", INSERT), ("long", INSERT)]


def test_one_barcode_serves_two_primers():
    its = "CTTGGTCATTTAGAGGAAGTAA"
    constructs = [Construct("16S", 1, A, PRIMER), Construct("ITS", 2, A, its)]
    assert sort(constructs, reads_of(A + its + INSERT, A + PRIMER_READ + INSERT)) == [
        ("ITS", INSERT),
        ("16S", INSERT),
    ]


def test_a_primer_is_found_after_bases_that_the_sheet_leaves_out():
    reads = reads_of(A + "GAT" + PRIMER_READ + INSERT)
    assert sort(sheet(primer=PRIMER), reads) == [("a", INSERT)]
    assert sort([Construct("all", 1, primer=PRIMER)], reads) == [("all", INSERT)]


def test_what_the_instrument_clipped_is_read_but_does_not_return():
    reads = reads_of(B + "GAT" + INSERT)
    reads.inserts.first[:] = flows_of("TCAG" + B + "GAT", ORDER)[-1]
    assert sort(sheet(), reads.with_lengths(reads.stored_lengths())) == [("b", INSERT)]


@pytest.mark.parametrize(
    "end", [REVERSE_READ[:6], REVERSE_READ[:12], "ATTAGATACCTGGTAGTCC", "ATTCGATACCCTGGTAGTC", *ADAPTERS]
)
def test_a_partial_or_damaged_reverse_primer_or_an_adapter_is_cut(end):
    assert sort(sheet(reverse_primers=(REVERSE,)), reads_of(A + INSERT + end)) == [("a", INSERT)]


@pytest.mark.parametrize("primer", ["", REVERSE_READ])
def test_a_barcode_at_each_end(primer):
    x, y, z = "CATAGTAGTG", "TGACTCGAGA", "GTCAGCTACT"
    common = {"reverse_primers": (REVERSE,) if primer else ()}
    pairs = {"ax": (A, x), "ay": (A, y), "bz": (B, z)}
    constructs = [
        Construct(name, 1, near, reverse_barcode=far, **common) for name, (near, far) in pairs.items()
    ]
    body = INSERT + primer
    reads = reads_of(A + body + x, A + body + y + ADAPTERS[0], B + body + x, A + INSERT, B + INSERT)
    results = sort(constructs, reads)
    assert [label for label, _ in results] == [
        "ax",
        "ay",
        "barcodes of two samples",
        "doubtful barcode",
        "bz",
    ]
    assert results[0][1] == results[1][1] == results[4][1] == INSERT


def test_a_batch_in_which_nothing_matches():
    assert sort(sheet(primer=PRIMER, reverse_primers=(REVERSE,)), reads_of(INSERT)) == [
        ("no barcode", INSERT)
    ]


def test_errors_in_known_bases_are_counted_for_each_part():
    constructs = sheet(primer=PRIMER, reverse_primers=(REVERSE,))
    true = A + PRIMER_READ + INSERT + REVERSE_READ
    called = "AACGAGTGCGT" + "GTGTCAGCAGCGCGTAA" + INSERT + "ATTAGATACCCCTGGTAGTCC"
    reads = reads_of(called)
    found = Demultiplexer(constructs).assign(reads, plain_evidence(reads))
    errors = known_base_errors(
        constructs, reads, found, reads.stored_lengths(), reads_of(true).stored_lengths()
    )
    before = {name: part["errors_before"] for name, part in errors["parts"].items()}
    assert before == {"barcode": 1, "primer": 2, "reverse primer": 1}
    assert (errors["bases"], errors["errors_before"], errors["errors_after"]) == (49, 4, 0)


@pytest.mark.parametrize(
    ("barcode", "primer", "words"),
    [
        (reverse_complement(A), PRIMER, "reverse complement of each barcode"),
        (A, reverse_complement(PRIMER), "reverse complement of each primer"),
        ("TCAG" + A, PRIMER, "the key TCAG taken off"),
        (A, "CTTGGTCATTTAGAGGAAGTAA", "barcodes alone"),
        (B, PRIMER, "is it the sheet of this run"),
    ],
)
def test_a_sheet_that_matches_nothing_is_diagnosed(barcode, primer, words):
    reads = reads_of(A + PRIMER_READ + INSERT)
    wrong = SampleSheet("sheet", (Construct("a", 1, barcode, primer),))
    assert sort(wrong.constructs, reads)[0][0] != "a"
    (notice,) = diagnose(wrong, reads, plain_evidence(reads), 0.0)
    assert words in notice
