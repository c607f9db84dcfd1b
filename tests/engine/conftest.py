"""A small aligned run with all kinds of records, and tiles so small that it needs many."""

import pysam
import pytest

import calibrator
from calibrator.engine import tiles
from calibrator.simulation import simulate_panel

SECOND_CONTIG = 1500  # The panel's contig is cut in two here, between amplicons.


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "SMALL_RUN", 100)
    monkeypatch.setattr(tiles, "TILE", 500)
    monkeypatch.setattr(tiles, "MARGIN", 200)


@pytest.fixture(scope="session")
def panel(tmp_path_factory):
    """A folder with run.bam and its index, reference.fasta, and the run's calibration.json."""
    folder = tmp_path_factory.mktemp("panel")
    simulate_panel(600, amplicons=10, variants=1, flows=320, seed=3).write(folder / "plain.bam")
    with pysam.FastaFile(str(folder / "plain.reference.fasta")) as fasta:
        bases = fasta.fetch(fasta.references[0])
    # Supplementary records lie on the masked ends, which any bases match.
    first, second = (part.ljust(2000, "N") for part in (bases[:SECOND_CONTIG], bases[SECOND_CONTIG:]))
    contigs = {"one": first, "empty": "ACGT" * 50, "HLA:01": second}
    (folder / "reference.fasta").write_text("".join(f">{name}\n{text}\n" for name, text in contigs.items()))

    with pysam.AlignmentFile(folder / "plain.bam") as plain:
        header = plain.header.to_dict()
        header["SQ"] = [{"SN": name, "LN": len(text)} for name, text in contigs.items()]
        with pysam.AlignmentFile(folder / "mixed.bam", "wb", header=header) as mixed:
            for number, record in enumerate(plain):
                for fields in _varied(record.to_dict(), number):
                    mixed.write(pysam.AlignedSegment.from_dict(fields, mixed.header))
    pysam.sort("-o", str(folder / "run.bam"), str(folder / "mixed.bam"))
    pysam.index(str(folder / "run.bam"))
    calibrator.calibrate(folder / "run.bam", folder, method="context", threads=1)
    return folder


def _varied(fields, number):
    """One read's records. Some reads are unmapped, and some have a second record far away."""
    start = int(fields["ref_pos"])
    if start > SECOND_CONTIG:
        fields |= {"ref_name": "HLA:01", "ref_pos": str(start - SECOND_CONTIG)}
    else:
        fields |= {"ref_name": "one"}
    plain_tags = [tag for tag in fields["tags"] if tag[:2] not in ("MD", "NM")]
    if number % 20 == 1 and fields["flag"] == "0":
        nowhere = {"flag": "4", "ref_name": "*", "ref_pos": "0", "cigar": "*", "map_quality": "0"}
        return [fields | nowhere | {"tags": plain_tags}]
    if number % 50 != 2:
        return [fields]
    contig = "one" if fields["ref_name"] == "HLA:01" else "HLA:01"
    other = fields | {"flag": str(int(fields["flag"]) | 2048), "ref_name": contig, "ref_pos": "1700"}
    return [_linked(fields, other), _linked(other | {"tags": plain_tags}, fields)]


def _linked(fields, other):
    strand = "-" if int(other["flag"]) & 16 else "+"
    link = f"SA:Z:{other['ref_name']},{other['ref_pos']},{strand},{other['cigar']},60,0;"
    return fields | {"tags": [*fields["tags"], link]}
