"""The recipe from an aligned BAM to a VCF. The script takes its commands from the page, as they stand."""

import subprocess
import sys

import pytest
from support import ROOT, program


@pytest.mark.parametrize("kind", ["FZ-drifted", "ZM-drifted"])
def test_false_indels_halve_and_no_true_call_is_lost(kind):
    program("bcftools")
    program("freebayes")
    command = [sys.executable, ROOT / "scripts/variant_calls", "--kind", kind, "--amplicons", "4"]
    table = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    rows = [line.strip("| ").split(" | ") for line in table.splitlines()[2:]]
    counts = {caller: list(map(int, numbers)) for _, caller, *numbers in rows}

    # Six variants have half of the reads. The other six have 5%, and only freebayes looks for those.
    for caller, least_found in [("bcftools", 6), ("freebayes", 12)]:
        planted, _, found, lost, false_before, false_after = counts[caller]
        assert (planted, lost) == (12, 0)
        assert found >= least_found
        assert false_after <= false_before / 2
    assert counts["freebayes"][4] >= 10
