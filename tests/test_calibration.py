"""calibration.json, as each format version wrote it."""

import json

import pytest
from support import FIXTURES

from calibrator import Calibrator, InputError, Thresholds, simulate
from calibrator.calibration import Calibration
from calibrator.core.stored_json import CALIBRATION_VERSION

VERSIONS = [FIXTURES / f"calibration-v{major}.json" for major in range(1, CALIBRATION_VERSION[0] + 1)]


def value_at(document, path):
    for key in path:
        document = document[key]
    return document


@pytest.mark.parametrize("path", VERSIONS, ids=lambda path: path.name)
def test_every_version_is_saved_again_with_all_its_values(path):
    """The calls that stored calibrations give are tested in test_stored_files.py."""
    stored = json.loads(path.read_text())
    saved_again = Calibration.load(path).to_dict()
    assert None not in stored.values()
    # These two switches have become one number.
    assert saved_again["phasing"]["odds_of_change"] == stored["phasing"].pop("recalls")
    del stored["phasing"]["follows_calls"]
    for leaf in leaves(stored):
        if leaf != ("schema_version",):
            assert value_at(saved_again, leaf) == value_at(stored, leaf), leaf


def test_version_1_1_keeps_its_groups():
    path = FIXTURES / "calibration-v1.1.json"
    stored = json.loads(path.read_text())
    assert stored["schema_version"] == [1, 1]
    saved_again = Calibration.load(path).to_dict()
    (old,), (new,) = stored.pop("groups"), saved_again["groups"]
    for before, after in ((stored | {"schema_version": CALIBRATION_VERSION}, saved_again), (old, new)):
        assert all(value_at(after, leaf) == value_at(before, leaf) for leaf in leaves(before))
    assert Thresholds.load(path).call([0.6, 1.2]).tolist() == [1, 1]
    assert Thresholds.load(path, group="input 2").call([0.6, 1.2]).tolist() == [1, 2]

    dim = simulate(50, flows=144, gain=0.6, seed=2)
    is_right = Calibrator.load(path).predict(dim.reads) == dim.lengths
    assert is_right[dim.reads.inserts.mask(144)].mean() > 0.99


def test_version_1_2_keeps_its_clusters_and_curves():
    path = FIXTURES / "calibration-v1.2.json"
    stored = json.loads(path.read_text())
    assert stored["schema_version"] == [1, 2]
    assert Calibration.load(path).to_dict()["groups"] == stored["groups"]
    assert [grouping["kind"] for grouping in stored["groups"]] == ["file", "brightness"]
    # The second input gives an n-mer the signal n^0.85, and so a 5-mer 3.9.
    assert Thresholds.load(path).call([3.9]).tolist() == [4]
    assert Thresholds.load(path, group="input 2").call([3.9]).tolist() == [5]


def leaves(value, path=()):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, (*path, key))
    elif path != ("tool_version",):
        yield path


@pytest.mark.parametrize(
    "damage", ["x", [[1], 2], float("nan"), ...], ids=["text", "ragged", "NaN", "missing"]
)
def test_damage_anywhere_is_refused_in_one_line(damage, tmp_path):
    text = VERSIONS[-1].read_text()
    file = tmp_path / "calibration.json"
    for *parents, key in leaves(json.loads(text)):
        document = json.loads(text)
        holder = value_at(document, parents)
        if damage is ...:
            del holder[key]
        else:
            holder[key] = damage
        file.write_text(json.dumps(document))
        with pytest.raises(InputError, match=r"^\S*calibration.json: [^\n]*$"):
            Calibration.load(file)


def test_a_later_minor_version_opens_and_a_later_major_one_says_to_upgrade(tmp_path):
    document = json.loads(VERSIONS[-1].read_text())
    file = tmp_path / "calibration.json"
    file.write_text(json.dumps(document | {"schema_version": [CALIBRATION_VERSION[0], 99], "new": 1}))
    assert Calibration.load(file).method.name == document["method"]
    file.write_text(json.dumps(document | {"schema_version": [CALIBRATION_VERSION[0] + 1, 0]}))
    with pytest.raises(InputError, match="upgrade"):
        Calibration.load(file)
