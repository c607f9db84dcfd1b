"""Tags and mates stay true. The answers come from samtools and Picard, or are worked out by hand."""

import subprocess
from array import array
from collections import Counter

import numpy as np
import pysam
import pytest
from helpers.bam_files import GROUP, record, records_of, samtools, with_sequences, write, written
from support import program, shared

import calibrator
from calibrator import io
from calibrator.engine import tiles
from calibrator.jobs import scatter
from calibrator.simulation import simulate_panel

OLD = "GACCGTTACGGA"
NEW = "GACCCGTACGA"  # One C more, and one T and one G fewer.


def edited(folder, flag, aligned, new=NEW, aligner="bwa", cigar=None, **tags):
    """A read's record after an edit, and the tags that were said to be dropped."""
    reads = io.read(write(folder / "in.bam", [record(insert=OLD, flag=flag, cigar=cigar, **tags)]))
    reads.header["lines"].append(f"@PG\tID:{aligner}")
    notices = []
    path = written(
        with_sequences(reads, [new]), folder / "out.bam", aligned=aligned, on_warning=notices.append
    )
    (read,), _ = records_of(path)
    return read, {name for each in notices if each.code == "tags-dropped" for name in each.facts["tags"]}


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("flag", [0, 16, 4])
def test_values_follow_their_bases(tmp_path, flag, aligned):
    step = -1 if flag == 16 else 1
    tags = {"XM": "..xZ....Z..."[::step], "OQ": "ABCDEFFHIJJL"[::step], "XG": "CT", "BI": "too short"}
    read, dropped = edited(tmp_path, flag, aligned, **tags)
    step = -1 if read.is_reverse else 1
    assert [read.get_tag(name)[::step] for name in ("XM", "OQ")] == ["...xZ...Z..", "AB!CDEFHIJL"]
    assert (read.get_tag("XG"), dropped) == ("CT", {"BI"})


@pytest.mark.parametrize("aligned", [False, True])
@pytest.mark.parametrize("flag", [0, 16])
@pytest.mark.parametrize(
    ("old", "odds", "new", "new_odds"),
    [
        ("C+m?,1,0;", [200, 9], "C+m?,2,0;", [200, 9]),
        ("C+mh,1;", [200, 9], "C+mh?,1,0,0;", [0, 0, 200, 9, 0, 0]),
        ("G-m.,1,1;A+17596,2;", [1, 2, 3], "G-m.,1;A+17596,2;", [1, 3]),
        ("C+m,5;", [1], None, None),
    ],
)
def test_modifications_follow_their_bases(tmp_path, flag, aligned, old, odds, new, new_odds):
    read, dropped = edited(tmp_path, flag, aligned, MM=old, ML=array("B", odds), MN=len(OLD))
    if new is None:
        assert dropped == {"MM", "ML", "MN"}
    else:
        assert [read.get_tag(name) for name in ("MM", "ML", "MN")] == [new, array("B", new_odds), len(NEW)]
        assert read.modified_bases and not dropped


@pytest.mark.parametrize(
    ("aligner", "aligned", "new", "expected"),
    [
        ("bwa", True, NEW, {"XA", "XG", "BQ"}),
        ("bwa", True, OLD, {"BQ"}),
        ("tmap", True, NEW, {"XG", "BQ"}),
        ("bwa", False, NEW, {"XA", "XG", "BQ", "AS"}),
        ("minimap2", False, NEW, {"XA", "XG", "BQ", "AS", "s2"}),
    ],
)
def test_a_tag_goes_by_its_name_type_and_program(tmp_path, aligner, aligned, new, expected):
    tags = {"XA": "text", "XG": 1, "BQ": "@" * len(OLD), "AS": 9, "s2": 12, "XO": "free text"}
    read, dropped = edited(tmp_path, 0, aligned, new, aligner, **tags)
    assert {name for name in tags if not read.has_tag(name)} == dropped == expected


def test_a_changed_record_has_no_insertion_beside_a_deletion(tmp_path):
    bases = "TACGTCGTAGTACTACGACGTACGTAGT"
    reads = io.read(write(tmp_path / "in.bam", [record(insert=bases, flag=0, cigar="3M1I1D24M", MD="3^A24")]))
    path = written(with_sequences(reads, [bases[:-1]]), tmp_path / "out.bam", aligned=True)
    (read,), _ = records_of(path)
    assert (read.cigarstring, read.get_tag("MD")) == ("27M", "3A23")


def picard_errors(path, reference):
    command = [program("PicardCommandLine"), "ValidateSamFile", f"I={path}", f"R={reference}", "MODE=SUMMARY"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    errors = {line.split()[0] for line in result.stdout.splitlines() if line.startswith("ERROR:")}
    assert errors or "No errors found" in result.stdout or "WARNING:" in result.stdout, result.stderr
    return errors


@pytest.mark.slow
@pytest.mark.programs
def test_picard_accepts_bam_made_from_454_reads(tmp_path):
    calibrator.convert(shared("samples/awkward/clean.sff"), tmp_path / "out.bam")
    assert [group["PL"] for group in records_of(tmp_path / "out.bam")[1]["RG"]] == ["LS454"]
    (tmp_path / "any.fasta").write_text(">any\nACGT\n")
    assert not picard_errors(tmp_path / "out.bam", tmp_path / "any.fasta")


def random_tags(read, rng):
    size = read.query_length

    def text(letters):
        return "".join(rng.choice(list(letters), size))

    listed = min(read.get_forward_sequence().count("C"), 5)
    choices = [
        {"XM": text(".zZhH"), "XG": "CT", "XR": "CT"},
        {"XO": 1, "XG": 1},
        {"OQ": text("5?I")},
        {"BQ": text("@A")},
        {"MM": f"C+m{rng.choice(['', '.', '?'])}{',0' * listed};", "ML": array("B", [200] * listed)},
        {"XA": "chr1,+5,10M,0;"},
        {"s2": 12, "de": 0.5},
        {f"y{rng.integers(10)}": [7, "text", 0.25, array("h", [1, -2])][rng.integers(4)]},
    ]
    return {name: value for tags in choices if rng.random() < 0.4 for name, value in tags.items()}


def with_random_tags_and_mates(source, folder, rng):
    """Most reads are paired at random, and some are flagged as unmapped, duplicate or failed."""
    reads, header = records_of(source)
    reads = [read for read in reads if not read.flag & 0x904 and not read.has_tag("SA")]
    rng.shuffle(reads)
    with pysam.AlignmentFile(folder / "named.bam", "wb", header=header | {"HD": {"VN": "1.6"}}) as file:
        for number, read in enumerate(reads[: len(reads) // 2 * 2]):
            if number // 2 % 4:
                read.query_name = f"pair{number // 2}"
                read.flag |= 1 | 2 | (128 if number % 2 else 64)
            read.flag |= int(rng.choice([0, 0, 0, 512, 1024]))
            for name, value in random_tags(read, rng).items():
                read.set_tag(name, value)
            if rng.random() < 0.05 and not read.is_reverse:
                read.is_unmapped, read.mapping_quality, read.cigartuples = True, 0, None
            file.write(read)
    samtools("fixmate", "-m", folder / "named.bam", folder / "fixed.bam")
    samtools("sort", "--write-index", "-o", folder / "in.bam", folder / "fixed.bam")
    return folder / "in.bam"


def by_read(path):
    return {(read.query_name, read.is_read2): read for read in records_of(path)[0]}


def fields(path):
    lines = (line.split(b"\t") for line in samtools("view", path).splitlines())
    return [(line[:11], sorted(line[11:])) for line in lines]


@pytest.mark.slow
@pytest.mark.programs
@pytest.mark.parametrize("run", ["real", "simulated"])
def test_random_tags_flags_and_mates_stay_valid(tmp_path, run):
    source, reference = tmp_path / "run.bam", tmp_path / "run.reference.fasta"
    if run == "real":
        source = shared("samples/pipelines/ultima-clean.bam")
        reference.write_bytes(shared("samples/pipelines/ultima.fasta").read_bytes())
    else:
        simulate_panel(600, amplicons=6, flows=320, noise=1.5, seed=3).write(source)
    samtools("faidx", reference)
    samtools("dict", "-o", reference.with_suffix(".dict"), reference)
    given = with_random_tags_and_mates(source, tmp_path, np.random.default_rng(1))
    old = by_read(given)
    old_errors = picard_errors(given, reference)
    # samtools gives an unmapped mate the CIGAR *, which Picard refuses.
    assert [error for error in old_errors if "MATE" in error] == ["ERROR:MATE_CIGAR_STRING_INVALID_PRESENCE"]

    for aligned in (True, False):
        folder = tmp_path / str(aligned)
        options = {"aligned": aligned, "reference": reference, "threads": 1}
        report = calibrator.calibrate(given, folder, formats=["bam", "sam", "cram"], **options)
        output = folder / "reads.bam"
        assert picard_errors(output, reference) <= old_errors
        for format in ("sam", "cram"):
            assert int(samtools("view", "-c", "-T", reference, folder / f"reads.{format}")) == len(old)

        new = by_read(output)
        assert new.keys() == old.keys()
        lost = Counter(
            name for key, read in old.items() for name, _ in read.get_tags() if not new[key].has_tag(name)
        )
        assert [each["facts"]["tags"] for each in report["notices"] if each["code"] == "tags-dropped"] == [
            lost
        ]
        assert not [name for name in lost if name in ("OQ", "MM", "ML", "XR", "s2") or name[0] == "y"]
        for read in new.values():
            texts = [
                value for name, value in read.get_tags() if name in ("OQ", "XM") and isinstance(value, str)
            ]
            assert all(len(text) == read.query_length for text in texts)
            assert not read.has_tag("MM") or read.modified_bases is not None

        samtools("sort", "-n", "-o", folder / "named.bam", output)
        samtools("fixmate", *(["-m"] if aligned else []), folder / "named.bam", folder / "fixed.bam")
        assert fields(folder / "fixed.bam") == fields(folder / "named.bam")
        if aligned:
            assert sum(read.cigarstring != new[key].cigarstring for key, read in old.items()) > 50


@pytest.mark.programs
@pytest.mark.parametrize("aligned", [True, False])
def test_a_read_whose_mate_is_left_out_is_no_longer_paired(tmp_path, aligned):
    simulate_panel(200, amplicons=6, flows=320, seed=3).write(tmp_path / "run.bam")
    given = with_random_tags_and_mates(tmp_path / "run.bam", tmp_path, np.random.default_rng(1))
    middle = int(np.median([read.query_length for read in records_of(given)[0]]))
    calibrator.calibrate(given, tmp_path / "out", formats=["bam"], aligned=aligned, min_length=middle)

    reads = [read for read in records_of(tmp_path / "out/reads.bam")[0] if read.query_name.startswith("pair")]
    sizes = Counter(read.query_name for read in reads)
    assert {(sizes[read.query_name], read.is_paired) for read in reads} == {(1, False), (2, True)}
    assert all(read.next_reference_id == -1 for read in reads if not read.is_paired)


@pytest.mark.slow
@pytest.mark.programs
def test_regions_agree_with_a_whole_run_on_mates_and_dropped_tags(tmp_path, monkeypatch):
    for name, value in {"SMALL_RUN": 100, "TILE": 1000, "MARGIN": 400}.items():
        monkeypatch.setattr(tiles, name, value)
    source = shared("samples/pipelines/ultima-clean.bam")
    given = with_random_tags_and_mates(source, tmp_path, np.random.default_rng(2))
    whole = calibrator.calibrate(given, tmp_path / "whole", aligned=True, threads=1)
    folders = [tmp_path / str(number) for number in (1, 2, 3)]
    scatter.fit_for_regions(given, tmp_path / "plan", len(folders), aligned=True, threads=1)
    for number, folder in enumerate(folders, 1):
        scatter.call_region(tmp_path / "plan", number, folder, threads=1)
    gathered = scatter.gather_regions(tmp_path / "plan", folders, tmp_path / "gathered", threads=1)
    assert (folders[1] / "reads.bam").exists()
    assert sorted(fields(tmp_path / "gathered/reads.bam")) == sorted(fields(tmp_path / "whole/reads.bam"))
    assert "tags-dropped" in [each["code"] for each in whole["notices"]]
    assert sorted(gathered["warnings"]) == sorted(whole["warnings"])


def test_dropped_tags_are_counted_over_all_samples(tmp_path):
    paths = [write(tmp_path / f"{name}.bam", [record(flag=0, AS=1)], [GROUP | {"SM": name}]) for name in "ab"]
    result = calibrator.convert(paths, tmp_path / "out", split=True, format=["bam", "sam"])
    assert [each.facts for each in result.warnings if each.code == "tags-dropped"] == [{"tags": {"AS": 2}}]
