"""What the default promises, on runs whose truth is known."""

from dataclasses import replace

import edlib
import numpy as np
import pytest

import calibrator
from calibrator import Calibrator, CalibratorWarning, simulate
from calibrator.signals.model import FitOptions
from calibrator.signals.student_t.fit import fit_signal_model
from calibrator.simulation import random_genome

pytestmark = pytest.mark.slow


def recall(reads, **options):
    return Calibrator(**options).fit(reads).call(reads)


def errors(run, reads):
    pairs = zip(run.sequences, reads.sequences(), strict=True)
    return sum(edlib.align(truth, read, mode="HW")["editDistance"] for truth, read in pairs)


@pytest.mark.parametrize("gain", [0.3, 0.55, 1.4, 2.2])
def test_drift_is_undone_and_reported(gain):
    sound, drifted = simulate(400), simulate(400, gain=gain, decay=0.2, offset=0.1)
    assert errors(drifted, recall(drifted.reads)) < errors(sound, sound.reads)
    _, _, summary = fit_signal_model(drifted.reads, FitOptions())
    assert summary.miscalibrated


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("flows", "gain"), [(80, 0.6), (400, 0.55), (400, 2)])
def test_a_single_drifted_amplicon_is_rescued(flows, gain, seed):
    run = {"flows": flows, "templates": [random_genome(400, seed=9 * seed)], "amplicon": True}
    sound, drifted = simulate(200, **run), simulate(200, gain=gain, decay=0.2, offset=0.1, **run)
    assert errors(drifted, recall(drifted.reads)) < errors(sound, sound.reads)


@pytest.mark.parametrize(
    "template",
    [
        "TTAATGGCGGGACCGTTGCCAACCCTGGAACAGTGATTGTTTCTTATGCGCTGTCTTCGT",
        "GATACTTCCAATGCGGAATACGGAATATCTTACAAGTAGAAGTATAGGACGGAATTGCCCCTGATGAACGTCACCAAGCCATACGGTCGACATGACTAAG",
    ],
)
@pytest.mark.parametrize("size", [500, 1000])
def test_the_fit_does_not_fall_in_step_with_a_single_amplicon(template, size):
    run = simulate(size, templates=[template], amplicon=True)
    assert errors(run, recall(run.reads)) < 0.3 * errors(run, run.reads)


@pytest.mark.parametrize(
    ("template", "options"),
    [
        ("TAAACAGCTGGCTCTCGATGCTTAC", {"flow_order": "ion", "mended": 0.5, "noise": 1.7, "seed": 412}),
        ("GGAACTCGCGATATGATATTGCAAG", {"flow_order": "ion", "mended": 0.5, "noise": 1.5, "seed": 168}),
        ("GACGAGCACGAGACTCTGGGGGGAG", {"flow_order": "ion", "mended": 0.8, "noise": 1.5, "seed": 129}),
    ],
)
def test_many_copies_of_a_noisy_site_do_not_bend_the_model_to_another_length(template, options):
    run = simulate(2000, templates=[template], amplicon=True, flows=168, **options)
    assert errors(run, recall(run.reads)) < errors(run, run.reads)


@pytest.mark.parametrize(("bases", "seed"), [(51, 1), (78, 10), (72, 13)])
def test_merged_peaks_do_not_move_the_levels_of_a_short_amplicon(bases, seed):
    template = random_genome(bases, seed=seed)
    ion = {"flow_order": "ion", "mended": 0.5, "flows": 200}
    run = simulate(1000, templates=[template], amplicon=True, noise=2, seed=seed, **ion)
    assert errors(run, recall(run.reads, method="chain")) < 1.03 * errors(run, run.reads)


def long_amplicon(length):
    flanks = random_genome(80, seed=2)
    return f"{flanks[:40]}C{'T' * length}G{flanks[40:]}"


@pytest.mark.parametrize("method", ["auto", "chain"])
@pytest.mark.parametrize("length", [9, 10, 14])
def test_one_long_homopolymer_is_called_as_well_as_by_the_instrument(length, method):
    run = simulate(800, templates=[long_amplicon(length)], amplicon=True)
    flow = run.lengths[0].argmax()
    stored = np.mean(run.reads.stored_lengths()[:, flow] == length)
    called = np.mean(recall(run.reads, method=method).stored_lengths()[:, flow] == length)
    assert called > stored - 0.02


def test_the_chain_keeps_the_shares_of_two_long_alleles():
    run = simulate(800, templates=[long_amplicon(8), long_amplicon(9)], amplicon=True)
    flow = run.lengths[0].argmax()
    called = recall(run.reads, method="chain").stored_lengths()[:, flow]
    assert np.mean(called > 8) == pytest.approx(np.mean(run.lengths[:, flow] > 8), abs=0.03)


def test_a_drifted_long_homopolymer_is_still_rescaled():
    run = simulate(800, templates=[long_amplicon(10)], amplicon=True, gain=0.8)
    called = recall(run.reads, method="chain").stored_lengths()[:, run.lengths[0].argmax()]
    assert np.mean(called == 10) > 0.65


@pytest.mark.parametrize("drift", [{}, {"gain": 0.75, "decay": 0.2, "offset": 0.1}])
@pytest.mark.parametrize("unit", ["AT", "CAG", "GATA", "TTAGGG"])
def test_a_repeat_that_lacks_some_lengths_is_not_made_worse(unit, drift):
    run = simulate(300, templates=[unit * (600 // len(unit))], **drift)
    assert errors(run, recall(run.reads)) < 0.3 * errors(run, run.reads)


@pytest.mark.parametrize("drift", [{}, {"gain": 0.75, "decay": 0.2, "offset": 0.1}])
@pytest.mark.parametrize("unit", ["CGG", "AAAG"])
def test_a_repeat_without_places_ends_better_than_a_sound_instrument_leaves_it(unit, drift):
    # Two alternating nucleotides name no places, so nothing but each read's own signals can tell its lengths.
    templates = [unit * (600 // len(unit))]
    sound, run = simulate(300, templates=templates), simulate(300, templates=templates, **drift)
    assert errors(run, recall(run.reads)) < errors(sound, sound.reads)


@pytest.mark.parametrize("letters", ["AGTT", "AT", "AAAAAACGT"])
def test_a_skewed_genome_is_not_made_worse_by_reads_that_only_share_names(letters):
    genome = "".join(np.random.default_rng(0).choice(list(letters), 1_000_000))
    run = simulate(1000, templates=[genome], fragment_length=200)
    assert errors(run, recall(run.reads)) <= errors(run, run.reads)


def test_a_sound_run_is_not_called_miscalibrated_and_its_errors_are_foreseen():
    run = simulate(1000)
    _, _, summary = fit_signal_model(run.reads, FitOptions())
    kilobases = sum(map(len, run.sequences)) / 1000
    assert not summary.miscalibrated
    assert summary.errors_before == pytest.approx(errors(run, run.reads) / kilobases, rel=0.25)
    assert summary.errors_after == pytest.approx(errors(run, recall(run.reads)) / kilobases, rel=0.25)


@pytest.mark.parametrize("mended", [None, 0.5, 0.8, 1.0])
@pytest.mark.parametrize(("size", "draws"), [(50, 10), (1000, 1)])
def test_a_run_with_nothing_to_gain_is_not_made_worse(mended, size, draws):
    runs = [simulate(size, seed=seed, flow_order="ion", mended=mended) for seed in range(draws)]
    assert sum(errors(run, recall(run.reads)) for run in runs) <= 1.02 * sum(
        errors(run, run.reads) for run in runs
    )


def test_auto_uses_context_only_where_reads_overlap():
    deep = simulate(1000, genome_size=10_000)
    model = Calibrator().fit(deep.reads)
    assert model.method_ == "context"
    assert errors(deep, model.call(deep.reads)) < 0.3 * errors(deep, recall(deep.reads, method="chain"))
    assert Calibrator().fit(simulate(1000).reads).method_ == "chain"


@pytest.mark.parametrize(
    ("usual", "variant"), [(1, 2), (3, 2), (3, 4), (4, 3), (4, 5), (5, 4), (5, 6), (6, 5)]
)
def test_a_rare_strain_keeps_its_share(usual, variant):
    flanks = random_genome(100, seed=1)
    strains = [f"{flanks[:40]}C{'A' * length}T{flanks[40:]}" for length in (usual, variant)]
    run = simulate(10_000, flows=160, templates=strains, weights=[98, 2], amplicon=True)
    marker = f"{flanks[36:40]}C{'A' * variant}T"
    true, found = (
        sum(marker in read for read in reads) for reads in (run.sequences, recall(run.reads).sequences())
    )
    # The limit lets a quiet read keep a miscall. From 5-mers on, that adds up to 0.4% of the reads.
    assert 0.85 * true <= found <= 1.15 * true + 40 * (usual >= 5)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 3),
        ({"genome_size": 50_000}, 3),
        ({"flow_order": "ion", "mended": 0.8}, 3),
        # The drift makes the phasing stage replace the stored calls, whose bias must not pass into ours.
        ({"flows": 260, "flow_order": "ion", "noise": 0.8, "phasing": (0.005, 0.005, 0), "gain": 0.8}, 4),
    ],
)
def test_qualities_mean_what_they_say(options, tolerance, tmp_path):
    run = simulate(6000, **options)
    calibrator.write(recall(run.reads), tmp_path / "reads.fastq")
    pairs = zip(run.reads.names, run.sequences, strict=True)
    (tmp_path / "truth.fasta").write_text("".join(f">{name}\n{bases}\n" for name, bases in pairs))

    *bands, capped = (
        calibrator.evaluate(tmp_path / "reads.fastq", reference=tmp_path / "truth.fasta").inputs[0].qualities
    )

    assert [band.lowest for band in bands] == [0, 10, 20, 30]
    assert [band.observed for band in bands] == pytest.approx(
        [band.predicted for band in bands], abs=tolerance
    )
    assert capped.observed_errors < 2 * capped.predicted_errors


def test_the_key_is_not_taken_for_a_difference_from_the_other_reads():
    qualities = recall(simulate(1000, genome_size=10_000).reads).stored_calls().qualities
    assert np.median(qualities) >= 39


def test_one_wild_signal_does_not_spoil_the_fit():
    run = simulate(300)
    reads = run.reads
    wild = reads.signals.copy()
    wild[2, 102] = 655.35
    usual, spoilt = (errors(run, recall(each)) for each in (reads, replace(reads, signals=wild)))
    assert spoilt == pytest.approx(usual, rel=0.02)


def test_signals_without_peaks_keep_their_stored_calls():
    reads = simulate(200).reads
    noise = np.random.default_rng(0).exponential(1, reads.signals.shape).astype(np.float32)
    with pytest.warns(CalibratorWarning, match="no peaks"):
        called = recall(replace(reads, signals=noise))
    assert called.sequences() == reads.sequences()
