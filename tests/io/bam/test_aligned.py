"""Aligned output. The answers come from samtools, or are worked out by hand."""

import gzip
from array import array
from unittest.mock import Mock

import numpy as np
import pysam
import pytest
from helpers.bam_files import (
    assert_calmd_agrees,
    flowgram,
    random_bases,
    records_of,
    reverse_complement,
    samtools,
    with_sequences,
    write_fasta,
    written,
)
from support import shared

from calibrator import io
from calibrator.errors import CalibratorError, InputError
from calibrator.io.bam.reference import Contig, Reference, _load_index

ORDER = "TACG" * 150
#         0         1         2         3         4         5         6         7
#         01234567890123456789012345678901234567890123456789012345678901234567890123456789
GENOME = "GATCGTACGCTAGCATGCAAAAAGCTGATCGGTCATGCACACACACACACACACACACACTGGATCGTTAGCCGATAGCT" + random_bases(
    400, 1
)


def line(name, bases, position, cigar, flag=0, *tags):
    """A SAM record with perfect signals. ``bases`` are along the reference, and the position is from 0."""
    signals = flowgram("TCAG" + (reverse_complement(bases) if flag & 16 else bases), ORDER)
    zm = ",".join(str(256 * length) for length in signals)
    contig = "chr" if position >= 0 else "*"
    fields = [name, flag, contig, position + 1, 60, cigar, "*", 0, 0, bases, "*", f"ZM:B:s,{zm}", *tags]
    return "\t".join(map(str, fields))


def make_bam(folder, lines, md=True, order="coordinate", genome=GENOME):
    fasta = write_fasta(folder / "genome.fasta", {"chr": genome})
    header = [f"@HD\tVN:1.6\tSO:{order}", f"@SQ\tSN:chr\tLN:{len(genome)}", f"@RG\tID:one\tFO:{ORDER}\tSM:x"]
    (sam := folder / "in.sam").write_text("\n".join([*header, *lines, ""]))
    (bam := folder / "in.bam").write_bytes(
        samtools("calmd", "-b", sam, fasta) if md else samtools("view", "-b", sam)
    )
    return bam, fasta


def bam_records(path):
    """The bytes of a BAM file after its header's text."""
    data = gzip.decompress(path.read_bytes())
    return data[8 + int.from_bytes(data[4:8], "little") :]


# Each case has the old position, CIGAR and bases, and then the new ones.
CASES = {
    "insertion goes": (2, "16M1I22M", GENOME[2:18] + "A" + GENOME[18:40], 2, "38M", GENOME[2:40]),
    "deletion goes": (2, "16M1D21M", GENOME[2:18] + GENOME[19:40], 2, "38M", GENOME[2:40]),
    "misplaced deletion goes": (2, "20M1D17M", GENOME[2:22] + GENOME[23:40], 2, "38M", GENOME[2:40]),
    "insertion lies left": (2, "38M", GENOME[2:40], 2, "16M1I22M", GENOME[2:23] + "A" + GENOME[23:40]),
    "deletion lies left": (2, "38M", GENOME[2:40], 2, "16M1D21M", GENOME[2:22] + GENOME[23:40]),
    "left in a repeat": (10, "65M", GENOME[10:75], 10, "27M2D36M", GENOME[10:58] + GENOME[60:75]),
    "first base goes": (2, "38M", GENOME[2:40], 3, "37M", GENOME[3:40]),
    "base before the first": (2, "38M", GENOME[2:40], 2, "1S38M", "T" + GENOME[2:40]),
    "clip shrinks": (10, "4S30M", "TTTG" + GENOME[10:40], 10, "3S30M", "TTG" + GENOME[10:40]),
    "hard clips stay": (2, "5H38M6H", GENOME[2:40], 2, "5H16M1D21M6H", GENOME[2:22] + GENOME[23:40]),
    "skip stays": (2, "28M30N18M", GENOME[2:30] + GENOME[60:78], 2, "16M1D11M30N18M",
                   GENOME[2:22] + GENOME[23:30] + GENOME[60:78]),
    "far gap stays": (2, "20M1D97M", GENOME[2:22] + GENOME[23:120], 2, "20M1D96M",
                      GENOME[2:22] + GENOME[23:119]),
}  # fmt: skip


@pytest.mark.programs
@pytest.mark.parametrize("source", ["md", "fasta", "neither"])
@pytest.mark.parametrize("flag", [0, 16])
def test_alignments_follow_the_new_bases(tmp_path, flag, source):
    lines = [line(name.replace(" ", "_"), case[2], *case[:2], flag) for name, case in CASES.items()]
    bam, fasta = make_bam(tmp_path, lines, md=source == "md", order="unsorted")
    new = [reverse_complement(case[5]) if flag else case[5] for case in CASES.values()]
    notices = []
    options = {"reference": fasta if source == "fasta" else None, "on_warning": notices.append}
    out = written(with_sequences(io.read(bam), new), tmp_path / "out.bam", aligned=True, **options)
    records, _ = records_of(out)
    found = {name: (record.reference_start, record.cigarstring, record.query_sequence)
             for name, record in zip(CASES, records, strict=True)}  # fmt: skip
    assert found == {name: case[3:] for name, case in CASES.items()}
    if source == "neither":
        assert not any(record.has_tag("NM") or record.has_tag("MD") for record in records)
        assert [(notice.code, notice.facts) for notice in notices] == [
            ("no-reference", {"count": len(CASES)})
        ]
    else:
        assert not notices
        assert_calmd_agrees(out, fasta)


@pytest.mark.programs
def test_a_mismatch_that_was_two_wrong_lengths_is_resolved(tmp_path):
    bam, _ = make_bam(tmp_path, [line("read", GENOME[2:22] + "G" + GENOME[23:40], 2, "38M")])
    out = written(with_sequences(io.read(bam), [GENOME[2:40]]), tmp_path / "out.bam", aligned=True)
    (record,), _ = records_of(out)
    assert (record.cigarstring, record.get_tag("NM"), record.get_tag("MD")) == ("38M", 0, "38")


def damaged(bases, rng, edits):
    letters = list(bases)
    for _ in range(edits):
        place = rng.integers(len(letters))
        letters[place] = rng.choice(["", letters[place] * 2, letters[place] + rng.choice(list("ACGT"))])
    return "".join(letters)


@pytest.mark.programs
def test_any_edits_leave_a_valid_sorted_file_and_undoing_them_leaves_no_difference(tmp_path):
    rng = np.random.default_rng(3)
    spans = sorted((start, start + rng.integers(30, 120)) for start in rng.integers(0, 100, 400))
    lines = [line(f"read{number}", GENOME[a:b], a, f"{b - a}M") for number, (a, b) in enumerate(spans)]
    bam, fasta = make_bam(tmp_path, lines)
    reads = io.read(bam)
    wrong = [damaged(bases, rng, rng.integers(12)) for bases in reads.sequences()]
    out = written(with_sequences(reads, wrong), tmp_path / "out.bam", aligned=True)
    assert_calmd_agrees(out, fasta)
    samtools("index", out, tmp_path / "check.bai")
    assert int(samtools("view", "-c", out, "chr")) == len(reads)

    truth = dict(zip(reads.names, reads.sequences(), strict=True))
    reads = io.read(out, on_warning=lambda notice: None)
    back = with_sequences(reads, [truth[name] for name in reads.names])
    records, _ = records_of(written(back, tmp_path / "back.bam", aligned=True))
    # Bases that the first round clipped stay clipped, and a few reads were moved along the repeat.
    assert np.mean([record.get_tag("NM") == 0 for record in records]) > 0.95


def chimera(tmp_path):
    """A read of two parts, whose first has a base too many, and whose second lies on the other strand."""
    first = GENOME[200:230] + GENOME[229] + GENOME[230:260]
    second = GENOME[2:18] + "A" + GENOME[18:40]
    whole = first + reverse_complement(second)
    lines = [
        line("split", second, 2, "16M1I22M61H", 2064, "SA:Z:chr,201,+,30M1I30M39S,60,1;"),
        line("plain", GENOME[100:150], 100, "50M", 1024),
        line("split", whole, 200, "30M1I30M39S", 0, "SA:Z:chr,3,-,16M1I22M61S,60,1;"),
        line("split", "*", 200, "30M1I30M39S", 256),
        line("lost", "GATTACAGATTACA", -1, "*", 4 | 512),
    ]
    return make_bam(tmp_path, lines)


@pytest.mark.programs
def test_all_records_of_a_read_follow_its_primary(tmp_path):
    bam, fasta = chimera(tmp_path)
    reads = io.read(bam)
    assert reads.names == ["plain", "split", "lost"]
    new = [GENOME[100:150], GENOME[200:260] + reverse_complement(GENOME[2:40]), "GATACAGATTACA"]
    out = written(with_sequences(reads, new), tmp_path / "out.bam", aligned=True, reference=fasta)
    records, _ = records_of(out)
    assert [(record.flag, record.cigarstring, record.query_sequence) for record in records] == [
        (2064, "38M60H", GENOME[2:40]),
        (1024, "50M", new[0]),
        (0, "60M38S", new[1]),
        (256, "60M38S", None),
        (516, None, new[2]),
    ]
    assert records[0].query_qualities == array("B", [30] * 38)
    assert records[0].get_tag("SA") == "chr,201,+,60M38S,60,0;"
    assert records[2].get_tag("SA") == "chr,3,-,38M60S,60,0;"
    assert_calmd_agrees(out, fasta)


@pytest.mark.programs
def test_unchanged_reads_come_back_byte_for_byte_in_any_batches_and_through_hdf5(tmp_path):
    bam, _ = chimera(tmp_path)
    reads = io.read(written(io.read(bam), tmp_path / "run.h5"))
    out = written([reads[:1], reads[1:]], tmp_path / "out.bam", aligned=True)
    assert bam_records(out) == bam_records(bam)
    assert out.read_bytes() == written(reads, tmp_path / "whole.bam", aligned=True).read_bytes()


@pytest.mark.programs
@pytest.mark.parametrize("run", ["ion-human-zm", "ion-ecoli-fz", "ion-ecoli-wells"])
def test_real_records_come_back_byte_for_byte(tmp_path, run):
    path = shared(f"data/{run}/run.bam")
    out = written(io.read(path), tmp_path / "out.bam", aligned=True)
    assert bam_records(out) == bam_records(path)
    old, new = (samtools("view", "-H", "--no-PG", file).splitlines() for file in (path, out))
    assert [line for line in new if b"PN:calibrator" not in line] == old


@pytest.mark.programs
def test_unaligned_output_keeps_the_flags_of_the_read_and_gives_a_hint(tmp_path):
    bam, _ = chimera(tmp_path)
    notices = []
    records, header = records_of(written(io.read(bam), tmp_path / "out.bam", on_warning=notices.append))
    assert [record.flag for record in records] == [4 | 1024, 4, 4 | 512]
    assert not any(record.has_tag(tag) for record in records for tag in ("NM", "MD", "SA"))
    assert header["HD"]["SO"] == "unsorted"
    assert [notice.code for notice in notices] == ["alignments-dropped", "tags-dropped"]


@pytest.mark.programs
@pytest.mark.filterwarnings("ignore:tags that no longer")
def test_a_read_with_no_aligned_base_left_stays_as_unmapped(tmp_path):
    bam, _ = make_bam(tmp_path, [line("read", GENOME[2:40], 2, "38M")])
    (record,), _ = records_of(written(with_sequences(io.read(bam), [""]), tmp_path / "out.bam", aligned=True))
    assert (record.flag, record.reference_start, record.cigarstring, record.has_tag("NM")) == (
        4,
        2,
        None,
        False,
    )


@pytest.mark.programs
@pytest.mark.filterwarnings("ignore:tags that no longer")
def test_an_md_tag_that_contradicts_the_cigar_is_not_used(tmp_path):
    bam, _ = make_bam(tmp_path, [line("read", GENOME[2:40], 2, "38M", 0, "MD:Z:50A3", "NM:i:1")], md=False)
    with pytest.warns(UserWarning, match="no usable MD"):
        out = written(with_sequences(io.read(bam), [GENOME[2:39]]), tmp_path / "out.bam", aligned=True)
    (record,), _ = records_of(out)
    assert (record.cigarstring, record.has_tag("MD"), record.has_tag("NM")) == ("37M", False, False)


@pytest.mark.programs
def test_inputs_are_merged_in_order_unless_their_references_differ(tmp_path):
    def reads_at(*positions, genome=GENOME):
        lines = [line(f"at{start}", GENOME[start : start + 40], start, "40M") for start in positions]
        return io.read(make_bam(tmp_path, lines, genome=genome)[0])

    records, _ = records_of(written([reads_at(5, 100), reads_at(1, 50)], tmp_path / "out.bam", aligned=True))
    assert [record.reference_start for record in records] == [1, 5, 50, 100]
    with pytest.raises(CalibratorError, match="different references"):
        written([reads_at(5), reads_at(1, genome=GENOME + "A")], tmp_path / "mixed.bam", aligned=True)


@pytest.mark.programs
@pytest.mark.parametrize(
    ("contigs", "words"),
    [
        ({"other": GENOME}, "no contig 'chr'"),
        ({"chr": GENOME[:-1]}, "has 479 bases"),
        ({"chr": GENOME[::-1]}, "% of the aligned bases differ"),
        ({}, "must be a FASTA"),
    ],
)
def test_a_wrong_reference_is_refused_by_reader_and_writer(tmp_path, capfd, contigs, words):
    bam, _ = chimera(tmp_path)
    wrong = write_fasta(tmp_path / "wrong.fasta", contigs)
    with pytest.raises(InputError, match=words):
        io.read(bam, reference=wrong)
    with pytest.raises(InputError, match=words):
        written(io.read(bam), tmp_path / "out.bam", aligned=True, reference=wrong)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.glob("wrong.fasta.*")) + list(tmp_path.glob("out*"))


@pytest.mark.programs
def test_the_reference_may_be_compressed_with_bgzip(tmp_path):
    bam, fasta = make_bam(tmp_path, [line("read", GENOME[2:40], 2, "38M")], md=False)
    pysam.tabix_compress(str(fasta), packed := str(tmp_path / "packed.fa.gz"))
    reads = with_sequences(io.read(bam), [GENOME[2:22] + GENOME[23:40]])
    (record,), _ = records_of(written(reads, tmp_path / "out.bam", aligned=True, reference=packed))
    assert record.get_tag("MD") == "16^A21"


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize(
    "indexed",
    [
        ">a\nACGTAC\nGT\n>b\nTTGGCC\nAA\n",
        ">a title\nACGTAC\nGT\n>b\nTTGGCC\nAA\n",
        ">a\nACGT\nACGT\n>b\nTTGG\nCCAA\n",
        ">b\nTTGGCC\nAA\n>a\nACGTAC\nGT\n",
        ">a\nACGTAC\nGT\n>b\nTTGGCC\nA\n",
        ">a\nACGTAC\nGT\n",
    ],
)
def test_an_index_of_another_fasta_is_not_used(tmp_path, monkeypatch, indexed, is_compressed):
    fasta, text = tmp_path / "genome.fasta", ">a\nACGTAC\nGT\n>b\nTTGGCC\nAA\n"

    def save(text):
        with pysam.BGZFile(str(fasta), "wb") if is_compressed else fasta.open("wb") as file:
            file.write(text.encode())

    save(indexed)
    pysam.faidx(str(fasta))
    save(text)
    for index in tmp_path.glob("genome.fasta.*"):
        index.touch()
    monkeypatch.setattr("calibrator.io.bam.reference._load_index", loading := Mock(wraps=_load_index))
    reference = Reference(fasta)
    assert [reference.fetch(Contig(name, 8, ""), 0, 8) for name in "ab"] == ["ACGTACGT", "TTGGCCAA"]
    assert loading.call_count == (1 if indexed == text else 2)


@pytest.mark.programs
def test_every_contig_is_checked_and_converted_reads_pass(tmp_path):
    converted = GENOME[100:300].replace("C", "T")
    lines = [line(f"read{row}", GENOME[100:300], 100, "200M") for row in range(600)]
    lines.append(line("late", converted, 0, "200M").replace("chr", "second"))
    rich = converted.replace("T", "C")
    bam, _ = make_bam(tmp_path, ["@SQ\tSN:second\tLN:200", *lines], md=False)
    right = write_fasta(tmp_path / "right.fasta", {"chr": GENOME, "second": rich})
    wrong = write_fasta(tmp_path / "wrong.fasta", {"chr": GENOME, "second": rich[::-1]})
    assert len(io.read(bam, reference=right)) == 601
    with pytest.raises(InputError, match=r"on 'second', ..% of the aligned bases differ"):
        io.read(bam, reference=wrong)
