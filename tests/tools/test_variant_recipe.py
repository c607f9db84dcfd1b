"""The recipe from an aligned BAM to a VCF. The benchmark takes its commands from the page, as they stand."""

import pytest
from support import program

from benchmarks.variant_calls import measure

pytestmark = [pytest.mark.slow, pytest.mark.programs]


@pytest.mark.parametrize("kind", ["FZ-drifted", "ZM-drifted"])
def test_false_indels_halve_and_no_true_call_is_lost(kind, tmp_path):
    program("bcftools")
    program("freebayes")
    counts = measure(kind, amplicons=4, seed=1, folder=tmp_path)

    # Six variants have half of the reads. The other six have 5%, and only freebayes looks for those.
    for caller, least_found in [("bcftools", 6), ("freebayes", 12)]:
        found = counts[caller]
        assert (found.planted, found.lost) == (12, 0)
        assert found.found_after >= least_found
        assert found.false_indels_after <= found.false_indels_before / 2
    assert counts["freebayes"].false_indels_before >= 10
