"""Files as other programs leave them, through the command and through Python."""

import json
import shutil
from pathlib import Path

import pytest
from helpers.bam_files import records_of, samtools
from support import shared

import calibrator
from calibrator.errors import InputError

pytestmark = [pytest.mark.slow, pytest.mark.programs]


def sample(name):
    return shared(f"samples/pipelines/{name}")


def lines_of(path):
    return samtools("view", path).decode().splitlines()


@pytest.fixture(params=["command", "python"])
def job(request, command):
    """Runs a job in one of the two ways, and gives its refusal if it should fail."""

    def run(name, given, output, fails=False, **options):
        if request.param == "command":
            flags = [f"--{key}" if value is True else f"--{key}={value}" for key, value in options.items()]
            return command(name, given, "-o", output, *flags, status=int(fails))[-1]
        if "format" in options:
            options["formats"] = options.pop("format")
        if not fails:
            return getattr(calibrator, name)(given, output, **options)
        with pytest.raises(InputError) as caught:
            getattr(calibrator, name)(given, output, **options)
        return str(caught.value)

    return run


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    calibrator.calibrate(sample("ultima-clean.bam"), folder, aligned=True)
    return folder / "reads.bam"


def notices():
    return {
        each["code"]: each["facts"] for each in json.loads(Path("out/report.json").read_text())["notices"]
    }


def test_tags_against_the_strand_are_turned(job, clean):
    job("calibrate", sample("tags-not-turned.bam"), "out", aligned=True)
    assert lines_of("out/reads.bam") == lines_of(clean)
    assert notices()["tags-turned"]["count"] == int(samtools("view", "-c", "-f", 16, clean))
    job("convert", sample("tags-not-turned.bam"), "turned.bam", aligned=True)
    assert [sorted(line.split()) for line in lines_of("turned.bam")] == [
        sorted(line.split()) for line in lines_of(sample("ultima-clean.bam"))
    ]


@pytest.mark.parametrize("run", ["data/ultima-human/run.bam", "samples/public/gatk/sample.bam"])
def test_tags_along_the_strand_are_not(run):
    said = []
    calibrator.read(shared(run), on_warning=said.append)
    assert "tags-turned" not in [notice.code for notice in said]


def test_methylation_tags_fit_the_new_bases(job):
    job("calibrate", sample("methylation-tags.bam"), "out", aligned=True)
    old = {read.query_name: read for read in records_of(sample("methylation-tags.bam"))[0]}
    new, _ = records_of("out/reads.bam")
    assert sum(read.query_sequence != old[read.query_name].query_sequence for read in new) > 200
    for read in new:
        before = old[read.query_name]
        assert [read.get_tag(tag) for tag in ("XG", "XR")] == [before.get_tag(tag) for tag in ("XG", "XR")]
        called, was_called = (
            set(zip(r.query_sequence, r.get_tag("XM"), strict=True)) for r in (read, before)
        )
        assert {pair for pair in called if pair[1] != "."} <= was_called
    assert len(new) == len(old) and "tags-dropped" not in notices()


def test_the_tags_of_ppmseq_stay(job):
    job("convert", sample("ppmseq-unaligned.bam"), "out.bam")
    assert lines_of("out.bam") == lines_of(sample("ppmseq-unaligned.bam"))


def test_the_cigar_of_an_unmapped_record_does_not_break_the_file(job):
    job("calibrate", sample("unmapped-with-cigar.bam"), "out", aligned=True, format="sam")
    assert len(lines_of("out/reads.sam")) == len(lines_of(sample("unmapped-with-cigar.bam")))
    assert all(
        read.infer_query_length() in (None, read.query_length) for read in records_of("out/reads.sam")[0]
    )


@pytest.mark.parametrize("options", [{}, {"aligned": True}, {"aligned": True, "reference": "ultima.fasta"}])
def test_the_tp_of_ultima_is_found_behind_that_of_minimap2(job, options):
    shutil.copy(sample("ultima.fasta"), ".")
    job("calibrate", sample("minimap2-two-tp.bam"), "out", format="bam", **options)
    lines = lines_of("out/reads.bam")
    assert [(line.count("\ttp:"), line.count("\ttp:B")) for line in lines] == [(1, 1)] * 20
    assert notices()["tags-dropped"]["tags"]["tp"] == 20
    assert not {"reads-not-decoded", "tags-turned"} & notices().keys()


def test_a_refusal_gives_advice_for_the_platform(job):
    refusal = job("calibrate", sample("ultima-from-fastq.bam"), "out", fails=True)
    assert "samtools fastq -T tp,t0" in refusal and "Torrent" not in refusal


def test_a_cram_file_that_holds_its_bases_needs_no_reference(job):
    job("calibrate", sample("no-ref.cram"), "out")
    assert Path("out/reads.fastq").read_text().count("\n") == 4 * 20


def test_a_stale_index_of_the_reference_is_not_used(job):
    for name in ("stale-index.fasta", "stale-index.fasta.fai"):
        shutil.copy(sample(name), name)
    job("calibrate", sample("two-contigs.bam"), "out", aligned=True, reference="stale-index.fasta")
    job("calibrate", sample("two-contigs.bam"), "right", aligned=True, reference=sample("two-contigs.fasta"))
    assert lines_of("out/reads.bam") == lines_of("right/reads.bam")


@pytest.mark.parametrize(
    ("name", "count", "shares", "motif"),
    [("taxa-a.fasta", 1500, (9, 1), "GACTTACCCGACC"), ("taxa-b.fasta", 4000, (7, 3), "CTGGACCGTGT")],
)
def test_the_rarer_of_two_taxa_keeps_its_reads(job, command, name, count, shares, motif):
    templates = ["--templates", sample(name), "--amplicon", f"--weights={shares[0]},{shares[1]}"]
    command("simulate", *templates, f"--reads={count}", "--flows=200", "-o", "run.sff")
    job("calibrate", "run.sff", "out")
    stored = sum(motif in bases for bases in calibrator.read("run.sff").sequences())
    called = Path("out/reads.fastq").read_text().count(motif)
    assert stored <= called == pytest.approx(count * shares[1] / sum(shares), rel=0.15)
