"""The table of places against a dictionary, and what happens when it is full."""

from collections import Counter
from itertools import groupby

import numpy as np
import pytest
from places.pileups import CHAIN, Pileup, amplicon, both_strands, reverse_complement, signals_of

from calibrator.places.collector import Observations, PlaceCollector
from calibrator.places.noise import measure_noise
from calibrator.places.prior import PlacePrior
from calibrator.places.table import WINDOW, Flowgrams
from calibrator.simulation import random_genome


def places_of(pileup, share=1.0, batches=1, threads=1):
    batch = Flowgrams.of(pileup.reads, pileup.evidence)
    collector = PlaceCollector(int(batch.ends.sum()), share)
    for reads in np.array_split(np.arange(len(batch.ends)), batches):
        collector.add(Observations.of(batch, reads))
    return collector.fit(measure_noise([(batch, np.arange(len(batch.ends)))], 6, 0.3), threads=threads)


def test_both_strands_and_all_lengths_share_a_place():
    sequences = [amplicon("AA"), amplicon("AAAAA"), amplicon("AG")]
    pileup = Pileup.of(*(signals for each in sequences for signals in both_strands(each, 3)))
    expected = Counter()
    for sequence in sequences:
        runs = "".join(base for base, _ in groupby(sequence))
        for start in range(len(runs) - WINDOW + 1):
            window = runs[start : start + WINDOW]
            key = min(window, reverse_complement(window))
            expected[int(key.translate(str.maketrans("ACGT", "0123")), 4)] += 6

    table = places_of(pileup).table

    count = table.used[0]
    assert dict(zip(table.keys[:count].tolist(), table.depths[:count].tolist(), strict=True)) == expected


def test_a_strain_at_the_end_of_a_very_deep_run_is_among_those_kept():
    pileup = Pileup.of(signals_of(amplicon("AA"), 8000), signals_of(amplicon("AAA"), 2000))

    (site,) = PlacePrior(places_of(pileup), CHAIN, 30.0).sites

    strand = site.forward or site.reverse
    assert strand.reads == 4096
    assert strand.mean_signal == pytest.approx(2.2, abs=0.04)


@pytest.mark.parametrize("share", [1.0, 1e-3, 1e-4, 0.0])
def test_a_full_table_does_no_harm_and_does_not_depend_on_batches_or_threads(share):
    sequences = [random_genome(120, seed=seed) for seed in range(80)]
    signals = np.concatenate([signals_of(each, 20, seed=seed) for seed, each in enumerate(sequences)])
    noise = np.random.default_rng(0).normal(0, 0.1, signals.shape)
    pileup = Pileup.of(signals + noise)
    truth = np.nan_to_num(signals).round()

    whole, pieces = places_of(pileup, share), places_of(pileup, share, batches=7, threads=3)

    posteriors = [
        PlacePrior(places, CHAIN, 30.0).posterior(pileup.evidence, pileup.reads) for places in (whole, pieces)
    ]
    np.testing.assert_array_equal(posteriors[0][:3], posteriors[1][:3])
    assert sum(values.nbytes for values in whole.table[:-1]) <= 360e6 * share + 100
    assert (posteriors[0].lengths != truth).sum() <= (pileup.by_chain().lengths != truth).sum()
