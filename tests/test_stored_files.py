"""What release 0.1.0 stored still opens, and gives what it gave.

scripts/make_release_fixtures made the files with that release. Calls, probabilities and qualities are tested
apart and for each calibration, so that a deliberate change to one of them leaves the others pinned.
"""

import gzip
import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import FIXTURES

import calibrator
from calibrator import Calibrator

RELEASE = FIXTURES / "release-0.1.0"
# The run that each calibration was applied to.
RUNS = {
    "chain": "shallow.sff.gz",
    "ffcm": "shallow.sff.gz",
    "context": "deep.sff.gz",
    "trust": "good-calls.sff.gz",
    "zm": "zm.bam",
    "wells": "1.wells",
}
# Places have replaced the k-mers of "context", so its results are only close to the release's.
UNCHANGED = [name for name in RUNS if name != "context"]

# A spoiled calibration does not suit its run, and may say so.
spoiled_on_purpose = pytest.mark.filterwarnings("ignore::calibrator.CalibratorWarning")


@cache
def run_of(name):
    return calibrator.read(RELEASE / RUNS[name])


def stored_array(name, array):
    with np.load(RELEASE / f"{name}.npz") as arrays:
        return arrays[array]


def fastq_lines(path):
    with gzip.open(path, "rt") as stream:
        return stream.read().splitlines()


def names_and_bases(lines):
    return lines[0::4], lines[1::4]


def qualities(lines):
    return np.frombuffer("".join(lines[3::4]).encode(), np.uint8)


def applied(calibration, name, folder, **options):
    """The lines of the FASTQ that a calibration gives for the run of this name."""
    output = folder / "reads.fastq.gz"
    calibrator.apply(calibration, RELEASE / RUNS[name], output, threads=1, **options)
    return fastq_lines(output)


def phred_of_calls(model, reads):
    """Reads × flows: how sure the model is of each call, before that becomes the qualities of bases."""
    lengths = model.predict(reads)
    probabilities = np.take_along_axis(model.predict_proba(reads), lengths[..., None], axis=2)[..., 0]
    error_probabilities = np.maximum(1 - probabilities, 1e-4)
    return np.round(-10 * np.log10(error_probabilities))


def agree(ours, theirs, share=0.002):
    """Whether whole numbers are the same, but for the few that another processor may round the other way."""
    differences = np.abs(ours.astype(int) - theirs)
    return differences.max() <= 1 and differences.mean() <= share


def loaded(name):
    return Calibrator.load(RELEASE / f"{name}.json")


# Reads with ZM now get one more round of the phasing search than in the release, which moves a few calls.
EXACT_RUNS = [name for name in UNCHANGED if name != "zm"]


def assert_nearly_the_zm_calls(lengths):
    assert np.count_nonzero(lengths != stored_array("zm", "lengths")[: len(lengths)]) <= 5


def test_zm_calls_and_probabilities():
    assert_nearly_the_zm_calls(loaded("zm").predict(run_of("zm")))
    differences = np.abs(phred_of_calls(loaded("zm"), run_of("zm")) - stored_array("zm", "phred"))
    inside = run_of("zm").inserts.mask(run_of("zm").flows)
    assert differences[inside].mean() <= 0.5


@pytest.mark.parametrize("name", EXACT_RUNS)
def test_calls(name, tmp_path):
    ours = applied(RELEASE / f"{name}.json", name, tmp_path)
    theirs = fastq_lines(RELEASE / f"{name}.fastq.gz")
    assert names_and_bases(ours) == names_and_bases(theirs)
    np.testing.assert_array_equal(loaded(name).predict(run_of(name)), stored_array(name, "lengths"))


@pytest.mark.parametrize("name", EXACT_RUNS)
def test_probabilities(name):
    """The release pruned unlikely paths, so a rare flow has an alternative that it did not see."""
    differs = phred_of_calls(loaded(name), run_of(name)) != stored_array(name, "phred")
    assert differs.mean() <= 0.002


@pytest.mark.parametrize("name", EXACT_RUNS)
def test_qualities(name, tmp_path):
    ours = applied(RELEASE / f"{name}.json", name, tmp_path)
    theirs = fastq_lines(RELEASE / f"{name}.fastq.gz")
    # The phasing stage follows stray strands less far than the release did, so more values round otherwise.
    assert agree(qualities(ours), qualities(theirs), share=0.01 if name == "wells" else 0.002)


def test_context_calls_are_far_closer_to_the_release_than_the_stored_ones():
    run = run_of("context")
    theirs = stored_array("context", "lengths")
    is_inside = run.inserts.mask(run.flows)
    ours_differ = (loaded("context").predict(run) != theirs)[is_inside]
    stored_differ = (run.stored_lengths() != theirs)[is_inside]
    assert ours_differ.sum() < stored_differ.sum() / 4


def test_rewritten_signals():
    signals = loaded("ffcm").transform(run_of("ffcm"))
    assert agree(np.round(100 * signals), stored_array("ffcm", "hundredths"))


@pytest.mark.parametrize("name", RUNS)
def test_the_calls_are_not_simply_the_stored_ones(name):
    run = run_of(name)
    differs = stored_array(name, "lengths") != run.stored_lengths()
    assert differs[run.inserts.mask(run.flows)].sum() >= 5


def negated(values):
    return -values


def halved(values):
    return values / 2


def raised(values):
    return values * 1.05


def zeroed(values):
    return values * 0


def flattened(values):
    return np.full(values.shape, values.mean())


def reversed_along(axis):
    def reverse(values):
        return np.flip(values, axis)

    reverse.__name__ = f"axis{axis}_reversed"
    return reverse


def set_to(value):
    def replace(values):
        return np.array(value)

    replace.__name__ = f"set_to_{value}"
    return replace


def only_at(position, spoil):
    """Spoil one part of an array."""

    def spoil_part(values):
        values[position] = spoil(values[position])
        return values

    numbers = [str(index) for index in np.atleast_1d(position) if index is not ...]
    spoil_part.__name__ = f"{'_'.join(numbers)}_{spoil.__name__}"
    return spoil_part


def swapped_with_next_feature(feature):
    def swap(values):
        values[..., [feature, feature + 1]] = values[..., [feature + 1, feature]]
        return values

    swap.__name__ = f"features_{feature}_{feature + 1}_swapped"
    return swap


PREDICTORS = range(5)
FEATURES = 23
SPOILS = [
    ("chain", "signal_model/coefficients", negated),
    ("chain", "signal_model/coefficients", reversed_along(0)),
    *[("chain", "signal_model/coefficients", only_at((0, row), negated)) for row in PREDICTORS],
    *[("chain", "signal_model/coefficients", swapped_with_next_feature(f)) for f in range(FEATURES - 1)],
    *[("chain", "signal_model/intercepts", only_at(row, negated)) for row in PREDICTORS],
    *[("chain", "signal_model/levels", only_at(row, raised)) for row in range(3)],
    ("chain", "signal_model/curvature", negated),
    *[("chain", "signal_model/growth", only_at(term, negated)) for term in range(3)],
    *[("chain", "signal_model/shapes", only_at(valley, reversed_along(0))) for valley in range(3)],
    *[("chain", "signal_model/shapes", only_at((..., column), halved)) for column in range(2)],
    ("chain", "transitions", flattened),
    ("chain", "transitions", np.transpose),
    ("chain", "max_quality", set_to(30)),
    *[("ffcm", f"thresholds/cuts/{nucleotide}", raised) for nucleotide in "ACGT"],
    ("ffcm", "thresholds/window", set_to(18)),
    ("context", "context/limit", set_to(3)),
    ("context", "shared_noise", zeroed),
    *[("trust", "signal_model/trust", only_at(valley, zeroed)) for valley in range(3)],
    *[("trust", "signal_model/trust", only_at((..., column), zeroed)) for column in range(2)],
    ("zm", "signal_model/trust", zeroed),
    ("zm", "phasing/recalls", set_to(False)),
    ("wells", "phasing/key_signal", set_to(5)),
    ("wells", "phasing/mixed_limit", set_to(1)),
]
for phased in ("zm", "wells"):
    SPOILS += [
        (phased, "phasing/carry_forward", halved),
        (phased, "phasing/incomplete_extension", halved),
        (phased, "phasing/levels/gains", flattened),
        (phased, "phasing/levels/gains", reversed_along(0)),
        (phased, "phasing/levels/gains", reversed_along(1)),
        (phased, "phasing/levels/variances", flattened),
        (phased, "phasing/levels/flow_gains", flattened),
        (phased, "phasing/levels/flow_offsets", negated),
    ]


def write_spoiled(name, part, spoil, folder):
    document = json.loads((RELEASE / f"{name}.json").read_text())
    *parents, key = part.split("/")
    holder = document
    for parent in parents:
        holder = holder[parent]
    holder[key] = spoil(np.array(holder[key])).tolist()
    path = folder / "spoiled.json"
    path.write_text(json.dumps(document))
    return path


@pytest.fixture(scope="module")
def sound_reads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    return {name: applied(RELEASE / f"{name}.json", name, folder) for name in RUNS}


@spoiled_on_purpose
@pytest.mark.parametrize(("name", "part", "spoil"), SPOILS)
def test_every_part_of_a_calibration_shows_in_the_reads(name, part, spoil, sound_reads, tmp_path):
    """So the tests above would fail if a later version misread that part."""
    sound = sound_reads[name]
    spoiled = applied(write_spoiled(name, part, spoil, tmp_path), name, tmp_path, force=True)
    has_same_calls = names_and_bases(spoiled) == names_and_bases(sound)
    assert not (has_same_calls and agree(qualities(spoiled), qualities(sound)))


@spoiled_on_purpose
def test_the_levels_of_the_table_show_in_the_rewritten_signals(tmp_path):
    spoiled = Calibrator.load(write_spoiled("ffcm", "thresholds/levels/A", raised, tmp_path))
    signals = spoiled.transform(run_of("ffcm"))
    assert not agree(np.round(100 * signals), stored_array("ffcm", "hundredths"))


def unpickled(name):
    value = pickle.loads((RELEASE / f"{name}.pickle").read_bytes())
    assert type(value) is getattr(calibrator, name)
    return value


def test_a_pickled_calibrator():
    model = unpickled("Calibrator")
    assert model.method_ == model.get_params()["method"] == "chain"
    assert "chain" in repr(model)
    lengths = model.predict(run_of("zm"))
    assert_nearly_the_zm_calls(lengths)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(run_of("zm")), lengths)
    assert model.fit(run_of("chain")).flow_order_ == run_of("chain").flow_order


def test_a_calibrator_that_release_0_2_0_pickled():
    """That release fitted the chain to deep.sff.gz, with pandas as the output, and gave these calls."""
    folder = FIXTURES / "release-0.2.0"
    model = pickle.loads((folder / "Calibrator.pickle").read_bytes())
    run = run_of("context")
    with np.load(folder / "Calibrator.npz") as arrays:
        lengths = arrays["lengths"]
    assert (lengths != run.stored_lengths())[run.inserts.mask(run.flows)].sum() >= 5
    np.testing.assert_array_equal(model.predict(run), lengths)
    assert (model.method_, model.max_quality, model.thresholds_.flow_order) == ("chain", 35, run.flow_order)
    assert model.divergences_[-1] < model.divergences_[0]
    assert isinstance(model.transform(run), pd.DataFrame)
    assert isinstance(clone(model).fit_transform(run), pd.DataFrame)
