"""calibration.json, as each format version wrote it."""

import json

import pytest
from support import FIXTURES

import calibrator
from calibrator import InputError
from calibrator.calibration import Calibration
from calibrator.core.stored_json import CALIBRATION_VERSION

VERSIONS = [FIXTURES / f"calibration-v{major}.json" for major in range(1, CALIBRATION_VERSION[0] + 1)]


@pytest.mark.parametrize("path", VERSIONS, ids=lambda path: path.name)
def test_every_version_opens_whole_and_gives_the_calls_that_it_gave(path, tmp_path):
    stored, loaded = json.loads(path.read_text()), Calibration.load(path).to_dict()
    assert None not in stored.values()
    for key in stored.keys() - {"tool_version", "schema_version"}:
        assert loaded[key] == stored[key]
    calibrator.apply(path, FIXTURES / "run-zm.bam", tmp_path / "reads.fastq")
    now, then = (
        file.read_text().splitlines()[1::4] for file in (tmp_path / "reads.fastq", path.with_suffix(".fastq"))
    )
    assert now == then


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
    text, file = VERSIONS[-1].read_text(), tmp_path / "calibration.json"
    for *parents, key in leaves(json.loads(text)):
        document = holder = json.loads(text)
        for parent in parents:
            holder = holder[parent]
        if damage is ...:
            del holder[key]
        else:
            holder[key] = damage
        file.write_text(json.dumps(document))
        with pytest.raises(InputError, match=r"^\S*calibration.json: [^\n]*$"):
            Calibration.load(file)


def test_a_later_minor_version_opens_and_a_later_major_one_says_to_upgrade(tmp_path):
    document, file = json.loads(VERSIONS[-1].read_text()), tmp_path / "calibration.json"
    file.write_text(json.dumps(document | {"schema_version": [CALIBRATION_VERSION[0], 99], "new": 1}))
    assert Calibration.load(file).method == document["method"]
    file.write_text(json.dumps(document | {"schema_version": [CALIBRATION_VERSION[0] + 1, 0]}))
    with pytest.raises(InputError, match="upgrade"):
        Calibration.load(file)
