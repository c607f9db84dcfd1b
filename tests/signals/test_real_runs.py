"""The default on real runs, scored and perturbed by the tools that lie beside them."""

import pytest
from support import error_ratio, shared, tool

import calibrator

pytestmark = pytest.mark.slow

DENGUE = "454-dengue-pattern-b"
EARLY_ION = "ion-ecoli-early"
# Each limit is about 0.01 above the figure in docs/results.md. Lower it when that figure improves.
HIGHEST_RATIOS = {
    DENGUE: 0.25,
    "454-ecoli-long": 0.64,
    "454-16s-amplicon": 0.76,
    EARLY_ION: 0.35,
    "ion-ecoli-wrong-header": 0.9,
}


def ratio(name, run, folder):
    calibrator.calibrate(run, folder)
    return error_ratio(name, folder / "reads.fastq")


@pytest.mark.parametrize("name", HIGHEST_RATIOS)
def test_errors_fall(name, tmp_path):
    assert ratio(name, shared(f"data/{name}/run.sff"), tmp_path) <= HIGHEST_RATIOS[name]


@pytest.mark.parametrize("gain", [0.55, 0.75, 1.4])
@pytest.mark.parametrize("name", [DENGUE, EARLY_ION])
def test_drift_makes_little_difference(name, gain, tmp_path):
    tool("perturb", "drift", shared(f"data/{name}/run.sff"), tmp_path / "drifted.sff", "--gain", gain)
    assert ratio(name, tmp_path / "drifted.sff", tmp_path) <= HIGHEST_RATIOS[name] + 0.005


@pytest.mark.parametrize(("lengths", "least"), [((1, 2), 0.99), ((3,), 0.95), ((4, 5, 6), 0.93)])
def test_private_variants_are_kept(lengths, least, tmp_path):
    spiked = tmp_path / "spiked.sff"
    variants = tmp_path / "variants.tsv"
    tool("perturb", "spike", shared(f"data/{DENGUE}/run.sff"), spiked, variants, "--lengths", *lengths)
    calibrator.calibrate(spiked, tmp_path)
    assert float(tool("perturb", "kept", variants, tmp_path / "reads.fastq")) >= least
