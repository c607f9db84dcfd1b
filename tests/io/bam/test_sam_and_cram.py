import gzip
import hashlib
from io import BytesIO

import pysam
import pytest
from helpers.bam_files import records_of, samtools, write_fasta, written
from support import FIXTURES

from calibrator import io
from calibrator.errors import InputError, UsageError
from calibrator.simulation import simulate_panel


@pytest.fixture(scope="module")
def panel(tmp_path_factory):
    """A folder with panel.bam, its reference, and the same records as samtools puts them in CRAM and SAM."""
    folder = tmp_path_factory.mktemp("panel")
    simulate_panel(60, amplicons=2, flow_order="ion", mended=0.5).write(folder / "panel.bam")
    reference = folder / "panel.reference.fasta"
    samtools("view", "-C", "-T", reference, "-o", folder / "panel.cram", folder / "panel.bam")
    samtools("view", "-h", "-o", folder / "panel.sam", folder / "panel.bam")
    return folder


@pytest.fixture(autouse=True)
def local_lookups(tmp_path, monkeypatch):
    """Whatever the code under test does, htslib has only this folder in which to look for a reference."""
    (tmp_path / "lookups").mkdir()
    for variable in ("REF_PATH", "REF_CACHE"):
        monkeypatch.setenv(variable, f"{tmp_path}/lookups/%s")


def text_of(path, *options):
    return [sorted(line.split(b"\t")) for line in samtools("view", *options, path).splitlines()]


def bases_of(fasta):
    return "".join(fasta.read_text().splitlines()[1:])


@pytest.mark.programs
@pytest.mark.parametrize("input", ["bam", "sam", "cram"])
@pytest.mark.parametrize("output", ["bam", "sam", "cram"])
def test_each_format_converts_to_each(panel, tmp_path, input, output):
    reference = panel / "panel.reference.fasta"
    reads = io.read(panel / f"panel.{input}", reference=reference)
    out = written(reads, tmp_path / f"out.{output}", aligned=True, reference=reference)
    assert text_of(out, "-T", reference) == text_of(panel / "panel.bam")
    again = written(reads, tmp_path / f"again.{output}", aligned=True, reference=reference)
    assert out.read_bytes() == again.read_bytes()
    if output != "sam":
        assert int(samtools("view", "-c", "-T", reference, out, "panel")) == 60


@pytest.mark.programs
def test_sam_may_be_compressed_and_piped(panel):
    stream = BytesIO(gzip.compress((panel / "panel.sam").read_bytes()))
    assert io.read(stream).sequences() == io.read(panel / "panel.bam").sequences()


@pytest.mark.programs
@pytest.mark.parametrize("option", ["embed_ref=1", "embed_ref=2", "no_ref=1", "no_ref=1,version=2.1"])
def test_cram_that_holds_its_bases_needs_no_reference(panel, tmp_path, option):
    reads = io.read(FIXTURES / "run-zm.bam")
    assert io.read(written(reads, tmp_path / "out.cram")).sequences() == reads.sequences()
    path = tmp_path / "embedded.cram"
    reference = panel / "panel.reference.fasta"
    samtools("view", "-O", f"cram,{option}", "-T", reference, "-o", path, panel / "panel.bam")
    assert io.read(path).sequences() == io.read(panel / "panel.bam").sequences()


@pytest.mark.programs
def test_htslib_is_never_left_to_look_for_a_reference(panel, tmp_path, capfd):
    """It would find this one, both by the header's UR and by its checksum."""
    bases = bases_of(panel / "panel.reference.fasta").encode()
    (tmp_path / "lookups" / hashlib.md5(bases).hexdigest()).write_bytes(bases)
    assert len(records_of(panel / "panel.cram")[0]) == 60
    capfd.readouterr()
    with pytest.raises(InputError, match="needs its reference: give it with reference="):
        io.read(panel / "panel.cram")
    with pytest.raises(InputError, match="no contig 'panel'"):
        io.read(panel / "panel.cram", reference=write_fasta(tmp_path / "other.fasta", {"other": "ACGT"}))
    assert capfd.readouterr() == ("", "")


@pytest.mark.programs
@pytest.mark.parametrize("option", ["multi_seq_per_slice=1", "version=2.1"])
def test_other_layouts_of_cram_are_checked_too(panel, tmp_path, capfd, option):
    path = tmp_path / "other.cram"
    reference = panel / "panel.reference.fasta"
    samtools("view", "-O", f"cram,{option}", "-T", reference, "-o", path, panel / "panel.bam")
    assert len(io.read(path, reference=reference)) == 60
    with pytest.raises(InputError, match="needs its reference"):
        io.read(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.programs
@pytest.mark.parametrize("has_index", [False, True])
def test_a_contig_that_is_missing_far_into_the_file_is_named(panel, tmp_path, capfd, has_index):
    """Its bases lie where htslib would look for them."""
    bases = bases_of(panel / "panel.reference.fasta")
    contigs = {"panel": bases, "second": bases + "A"}
    (tmp_path / "lookups" / hashlib.md5(contigs["second"].encode()).hexdigest()).write_text(contigs["second"])
    text = (panel / "panel.sam").read_text().replace("@RG", f"@SQ\tSN:second\tLN:{len(bases) + 1}\n@RG", 1)
    last = text.splitlines()[-1].replace("\tpanel\t", "\tsecond\t")
    (tmp_path / "in.sam").write_text(f"{text}x{last}\n")
    whole = write_fasta(tmp_path / "whole.fasta", contigs)
    samtools("view", "-C", "-T", whole, "-o", tmp_path / "in.cram", tmp_path / "in.sam")
    assert len(io.read(tmp_path / "in.cram", reference=whole)) == 61
    part = write_fasta(tmp_path / "part.fasta", {"panel": bases})
    if has_index:
        samtools("index", tmp_path / "in.cram")
    with pytest.raises(InputError, match="no contig 'second'"):
        io.read(tmp_path / "in.cram", reference=part)
    assert capfd.readouterr() == ("", "")


@pytest.mark.programs
def test_a_damaged_cram_file_is_not_blamed_on_its_reference(panel, tmp_path):
    data = bytearray((panel / "panel.cram").read_bytes())
    data[len(data) // 2] ^= 0xFF
    (tmp_path / "damaged.cram").write_bytes(data)
    with pytest.raises(InputError, match="the CRAM file is damaged"):
        io.read(tmp_path / "damaged.cram", reference=panel / "panel.reference.fasta")


@pytest.mark.programs
def test_a_reference_with_one_wrong_base_is_refused(panel, tmp_path):
    bases = bases_of(panel / "panel.reference.fasta")
    wrong = write_fasta(tmp_path / "wrong.fasta", {"panel": bases[:150] + "N" + bases[151:]})
    with pytest.raises(InputError, match=r"wrong.fasta: .*checksum"):
        io.read(panel / "panel.cram", reference=wrong)


@pytest.mark.programs
def test_the_reference_may_lack_contigs_that_have_no_read(panel, tmp_path):
    text = (panel / "panel.sam").read_text().replace("@RG", f"@SQ\tSN:unused\tLN:9\tM5:{'0' * 32}\n@RG", 1)
    (tmp_path / "in.sam").write_text(text)
    reference = panel / "panel.reference.fasta"
    reads = io.read(tmp_path / "in.sam")
    out = written(reads, tmp_path / "out.cram", aligned=True, reference=reference)
    assert io.read(out, reference=reference).sequences() == reads.sequences()


def test_aligned_cram_is_refused_at_once_without_a_reference(tmp_path):
    with pytest.raises(UsageError, match="reference="):
        written([], tmp_path / "out.cram", aligned=True)
    with pytest.raises(InputError, match="reference cannot be read: no such file"):
        written([], tmp_path / "out.cram", aligned=True, reference=tmp_path / "missing.fasta")


@pytest.mark.programs
@pytest.mark.parametrize("format", ["sam", "cram"])
def test_a_truncated_file_is_refused(panel, tmp_path, capfd, format):
    data = (panel / f"panel.{format}").read_bytes()
    size = (
        data.rindex(b"\t*\t0\t0\t") if format == "sam" else len(data) - 38
    )  # CRAM loses only its end marker.
    (path := tmp_path / "cut").write_bytes(data[:size])
    with pytest.raises(InputError, match="truncated"):
        io.read(path, reference=panel / "panel.reference.fasta")
    assert capfd.readouterr() == ("", "")


@pytest.mark.programs
def test_the_settings_of_pysam_are_left_as_they_were(panel):
    before = pysam.get_verbosity(), pysam.get_encoding_error_handler()
    io.read(panel / "panel.bam")
    assert (pysam.get_verbosity(), pysam.get_encoding_error_handler()) == before
