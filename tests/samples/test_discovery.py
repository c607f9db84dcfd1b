"""A barcoded run is noticed without a sheet, and an ordinary one is not."""

import numpy as np
import pytest
from support import shared

import calibrator
from calibrator.samples.discovery import find_barcodes
from calibrator.simulation import BarcodedSample, random_barcodes, simulate

RNG = np.random.default_rng(11)
TEMPLATES = ["".join(RNG.choice(list("ACGT"), 100)) for _ in range(20)]
AMPLICON = {"primer": "GTGYCAGCMGCCGCGGTAA", "templates": TEMPLATES[:1]}


def variant(template):
    return "".join(base if RNG.random() > 0.1 else RNG.choice(list("ACGT")) for base in template)


@pytest.mark.parametrize(
    ("barcodes", "library"),
    [
        (random_barcodes(96), AMPLICON),
        (["ACGT", "TGCATG", "GATCAGTC", "CTCTA"], AMPLICON),
        (random_barcodes(12), {}),
        (random_barcodes(8), {"amplicon": True, "templates": TEMPLATES[:5]}),
    ],
)
def test_the_barcodes_are_named(barcodes, library):
    found = find_barcodes(simulate(2000, flows=160, barcodes=barcodes, **library).reads)
    assert set(found.counts) == set(barcodes)


@pytest.mark.parametrize("library", [AMPLICON, {}])
@pytest.mark.parametrize("share", [4, 0.3])
def test_a_small_second_sample_is_noticed(share, library):
    samples = [BarcodedSample("a", "ACGAGTGCGT", share=100), BarcodedSample("b", "TCTCTATGAG", share=share)]
    reads = simulate(3000, flows=160, samples=samples, noise=1.3, **library).reads
    assert list(find_barcodes(reads).counts) == ["ACGAGTGCGT", "TCTCTATGAG"]


@pytest.mark.parametrize(
    "library",
    [
        {},
        {"genome_size": 300},
        AMPLICON,
        {"barcodes": 1},
        AMPLICON | {"barcodes": 1},
        AMPLICON | {"templates": TEMPLATES},
        {"amplicon": True, "templates": TEMPLATES, "both_strands": True},
        {"amplicon": True, "templates": [variant(TEMPLATES[0]) for _ in range(30)]},
    ],
)
def test_an_ordinary_run_draws_no_warning(library):
    assert find_barcodes(simulate(2000, flows=160, noise=1.5, **library).reads) is None


@pytest.mark.parametrize(
    ("run", "count"),
    [("454-16s-barcoded", 9), ("454-16s-amplicon", 0), ("454-dengue-pattern-b", 0), ("ion-ecoli-early", 0)],
)
def test_real_runs(run, count):
    found = find_barcodes(calibrator.read(shared(f"data/{run}/run.sff")))
    assert len(found.counts if found else ()) == count
