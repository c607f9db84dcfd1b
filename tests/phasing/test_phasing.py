import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support import FIXTURES, shared

from calibrator import Calibrator, io
from calibrator.core.flowgrams import round_half_up
from calibrator.core.reads import Reads
from calibrator.io.wells import write_wells
from calibrator.phasing import Phasing, base_caller, holds_phasing, tuning
from calibrator.phasing.search import search
from calibrator.phasing.wells import ADAPTER
from calibrator.qc.counters import ChipMap
from calibrator.simulation import simulate, simulate_chip

ION = {"flows": 400, "flow_order": "ion", "noise": 0.5, "phasing": (0.005, 0.005, 0.0005), "seed": 1}


def miscalled(lengths, truth):
    """The share of the inserts' flows that are wrong."""
    return (lengths != truth.lengths)[truth.reads.inserts.mask(truth.reads.flows, margin=3)].mean()


def raw(reads):
    return replace(Reads.from_signals(3 * reads.signals, reads.flow_order, reads.key), phased=True)


@pytest.fixture(scope="module")
def run():
    truth = simulate(150, **ION)
    return truth, Phasing.fit(truth.reads)


@pytest.fixture(scope="module")
def chip(tmp_path_factory):
    chip = simulate_chip(
        300, empty=0.3, mixed=0.1, adapter=ADAPTER, fragment_length=90, **ION | {"flows": 300}
    )
    with (path := tmp_path_factory.mktemp("chip") / "1.wells").open("w+b") as stream:
        write_wells(stream, chip.signals, chip.truth.reads.flow_order, "TCAG")
    wells = io.read(path)
    model = Phasing.fit(wells)
    return chip, wells, model, model.correct(wells)


@pytest.mark.parametrize(
    ("rates", "options"),
    [
        ((0.005, 0.005, 0.0005), {"flows": 500}),
        ((0.002, 0.012, 0.002), {"flows": 200}),
        ((0.02, 0.02, 0), {"flows": 120}),
        ((0.008, 0.003, 0.001), {"flows": 200, "flow_order": "TACG"}),
    ],
)
def test_rates_and_bases_are_found_from_raw_signals_alone(rates, options):
    truth = simulate(120, **ION | options | {"phasing": rates})
    model = Phasing.fit(reads := raw(truth.reads))
    np.testing.assert_allclose(list(model.rates.values()), rates, atol=0.0007)
    errors = miscalled(model.correct(reads).stored_lengths(), truth)
    assert errors < 0.003 and errors < miscalled(round_half_up(truth.reads.signals), truth) / 10


def test_poor_stored_calls_do_not_mislead_the_search():
    truth = simulate(120, **ION | {"gain": 0.7, "decay": 0.3, "offset": 0.1})
    corrected = Phasing.fit(truth.reads).correct(truth.reads)
    assert miscalled(truth.reads.stored_lengths(), truth) > 0.05
    assert miscalled(corrected.stored_lengths(), truth) < 0.002


@pytest.mark.slow
def test_a_dim_read_group_is_called_as_well_as_if_it_were_alone():
    options = ION | {"flows": 300, "noise": 0.8}
    groups = {"sound": simulate(600, **options), "dim": simulate(600, **options | {"gain": 0.7, "seed": 2})}
    inputs = [
        replace(truth.reads, columns={"group": np.full(600, name, object)}) for name, truth in groups.items()
    ]
    together = np.split(Calibrator(threads=1).fit(inputs).predict(inputs), 2)
    for truth, lengths in zip(groups.values(), together, strict=True):
        alone = Calibrator(threads=1).fit(truth.reads).predict(truth.reads)
        assert miscalled(lengths, truth) < 1.1 * miscalled(alone, truth)


def test_reads_that_are_spared_the_search_get_the_calls_that_it_would_give(run, monkeypatch):
    truth, model = run
    searches = []

    def counted(rows, *arguments):
        searches.extend(rows)
        search(rows, *arguments)

    monkeypatch.setattr(base_caller, "search", counted)
    spared = model.correct(truth.reads)
    when_sparing = len(searches)
    searches.clear()
    monkeypatch.setattr(tuning, "SURE_RESIDUAL", 0)
    searched = model.correct(truth.reads)
    assert when_sparing < len(searches) - 20
    inside = truth.reads.inserts.mask(400, margin=6)
    np.testing.assert_array_equal(spared.stored_lengths()[inside], searched.stored_lengths()[inside])


def test_the_same_reads_come_back_with_signals_near_their_calls(run):
    truth, model = run
    corrected, inside = model.correct(truth.reads), truth.reads.inserts.mask(400)
    assert (corrected.names, corrected.phased) == (truth.reads.names, False)
    np.testing.assert_array_equal(corrected.inserts, truth.reads.inserts)
    assert np.std((corrected.signals - truth.lengths)[inside]) < 0.15
    np.testing.assert_allclose(corrected.columns["zm"] / 256, truth.reads.signals, atol=0.002)


def test_qualities_tell_how_often_calls_are_wrong():
    truth = simulate(200, **ION | {"noise": 0.9})
    corrected = Phasing.fit(truth.reads).correct(truth.reads)
    calls = corrected.calls
    rows = np.repeat(np.arange(len(corrected)), np.diff(calls.offsets))
    wrong = (corrected.stored_lengths() != truth.lengths)[rows, calls.flows]
    for low, high in ((0, 10), (10, 20)):
        chosen = (calls.qualities >= low) & (calls.qualities < high)
        assert 0.4 < wrong[chosen].mean() / (10 ** -(calls.qualities[chosen] / 10)).mean() < 2
    assert wrong[calls.qualities > 30].mean() < 0.001


def assert_same(one, other):
    assert one.sequences() == other.sequences()
    np.testing.assert_array_equal(one.signals, other.signals)
    np.testing.assert_array_equal(one.calls.qualities, other.calls.qualities)


def test_results_depend_on_neither_batch_nor_threads_nor_saving(run, chip):
    for reads, model in ((run[0].reads, run[1]), chip[1:3]):
        whole = model.correct(reads)
        assert_same(model.correct(reads[20:3:-1]), whole[20:3:-1])
        assert_same(Phasing.from_dict(json.loads(json.dumps(model.to_dict()))).correct(reads), whole)
    assert Phasing.fit(run[0].reads, threads=2).to_dict() == Phasing.fit(run[0].reads).to_dict()


@pytest.mark.parametrize(
    "damage",
    [
        {"carry_forward": float("nan")},
        {"droop": -1},
        {"incomplete_extension": "0.01"},
        {"odds_of_change": True},
        {"odds_of_change": 2},
        {"odds_power": None},
        {"flows": 399},
        {"flows": 10**12},
        {"levels": {}},
        {"levels": None},
    ],
)
def test_a_damaged_model_is_refused(run, damage):
    with pytest.raises((ValueError, KeyError, TypeError)):
        Phasing.from_dict(run[1].to_dict() | damage)


@pytest.mark.parametrize("count", [1, 10])
def test_a_small_sample_keeps_the_instruments_calls(count):
    reads = simulate(count, **ION | {"noise": 1.5}).reads
    corrected = Phasing.fit(reads).correct(reads)
    assert corrected.sequences() == reads.sequences()
    np.testing.assert_array_equal(corrected.calls.qualities, reads.calls.qualities)


@pytest.mark.parametrize("level", [0, -3, 1, 1e6])
@pytest.mark.parametrize("flows", [1, 9, 130])
def test_senseless_wells_give_finite_values_and_no_reads(level, flows):
    wells = replace(Reads.from_signals(np.full((60, flows), level), "TACG", "TCAG"), phased=True)
    corrected = Phasing.from_dict(Phasing.fit(wells).to_dict()).correct(wells)
    assert np.isfinite(corrected.signals).all() and all(corrected.columns["left_out"])
    assert not any(corrected.sequences())


def test_wells_are_sorted_by_what_they_hold(chip):
    truth, _, _, corrected = chip
    reasons = dict(zip((name[-11:] for name in corrected.names), corrected.columns["left_out"], strict=True))
    single = Counter(reasons.pop(name[-11:]) for name in truth.truth.reads.names)
    mixed = Counter(reasons.pop(f"{row:05}:{column:05}") for row, column in np.argwhere(truth.mixed))
    assert single[""] >= 297 and mixed["mixed well"] >= 0.9 * mixed.total()
    assert set(reasons.values()) == {"empty well"}
    assert [not bases for bases in corrected.sequences()] == list(corrected.columns["left_out"] != "")


def test_key_and_adapter_are_trimmed(chip):
    truth, _, _, corrected = chip
    called = {name[-11:]: bases for name, bases in zip(corrected.names, corrected.sequences(), strict=True)}
    exact = [
        called[name[-11:]] == bases
        for name, bases in zip(truth.truth.reads.names, truth.truth.sequences, strict=True)
    ]
    assert np.mean(exact) > 0.95


def test_a_read_is_cut_where_its_signals_turn_to_noise(run):
    wells = raw(run[0].reads)
    model = Phasing.fit(wells)
    wells.signals[:, 200:] = np.random.default_rng(0).uniform(0, 4, (len(wells), 200))
    assert 190 < np.median(model.correct(wells).inserts.end) < 230


def test_the_chip_map_counts_every_well_in_at_most_64_cells_a_side(chip, run):
    corrected, chip_map = chip[3], ChipMap()
    chip_map.add(run[0].reads)
    assert chip_map.to_dict() is None
    chip_map.add(corrected)
    kept = (corrected.columns["left_out"] == "").reshape(corrected.header["chip"])
    assert chip_map.to_dict()["kept"] == kept.astype(int).tolist()
    chip_map.add(replace(corrected, columns=corrected.columns | {"row": corrected.columns["row"] + 1000}))
    found = chip_map.to_dict()
    assert (found["bin"], len(found["wells"])) == (16, 64)
    assert (np.sum(found["wells"]), np.sum(found["kept"])) == (2 * kept.size, 2 * kept.sum())


def test_phasing_is_recognised_where_the_format_does_not_tell(run):
    truth, model = run
    assert holds_phasing(replace(truth.reads, phased=False, signals=truth.reads.signals.clip(0)))
    corrected = model.correct(truth.reads)
    assert not holds_phasing(corrected)
    assert not holds_phasing(Reads.from_signals(truth.reads.signals, truth.reads.flow_order))
    assert not holds_phasing(io.read(FIXTURES / "run.sff"))
    noisy = simulate(100, noise=2, gain=0.7, decay=0.3, seed=1)  # rounding fails, but for other reasons
    assert not holds_phasing(noisy.reads.with_lengths(noisy.lengths))


def test_no_real_sff_holds_phasing_but_zm_does():
    paths = sorted(shared("data").glob("*/run.sff"))
    assert paths and not any(holds_phasing(io.read(path, on_warning=len)) for path in paths)
    pytest.importorskip("pysam")
    for name in ("ion-human-zm", "ion-ecoli-wells"):
        reads = io.read(shared(f"data/{name}/run.bam"))
        assert holds_phasing(replace(reads, phased=False, signals=reads.signals.clip(0).round(2), columns={}))
