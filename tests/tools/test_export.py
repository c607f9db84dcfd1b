import copy
import gzip
import json
from importlib.resources import files

import jsonschema
import numpy as np
import pytest
from scipy import stats

import calibrator
from calibrator.cli.main import main
from calibrator.core.methods import METHODS

SCHEMA = json.loads((files("calibrator") / "calibration.schema.json").read_text())
VALIDATOR = jsonschema.Draft202012Validator(SCHEMA)


@pytest.fixture
def saved(calibrated):
    return json.loads((calibrated / "calibration.json").read_text())


@pytest.fixture
def export(calibrated, capsysbinary):
    """Runs the command, and gives its status, its output and its lines of messages."""

    def run(format, *options, calibration=calibrated / "calibration.json", output="-"):
        status = main(["export", str(calibration), "--format", format, "-o", str(output), *options])
        out, err = capsysbinary.readouterr()
        return status, out.decode(), err.decode().splitlines()

    return run


def calibration_of(folder, reads, method="auto", **experiment):
    calibrator.write(calibrator.simulate(reads, flows=200, **experiment).reads, folder / "run.h5")
    calibrator.calibrate(folder / "run.h5", folder, method=method)
    return folder / "calibration.json"


def test_thresholds_has_a_row_for_each_flow(export, saved):
    status, out, messages = export("thresholds")
    assert (status, messages) == (0, [])
    header, *rows = (line.split("\t") for line in out.splitlines())
    assert header == ["flow", "nucleotide", *(f"min_{n}" for n in range(1, 11))]
    assert "".join(row[1] for row in rows) == saved["flow_order"]
    for flow, (number, base, *cuts) in enumerate(rows):
        assert int(number) == flow + 1
        assert (
            list(map(float, cuts)) == saved["thresholds"]["cuts"][base][flow // saved["thresholds"]["window"]]
        )


def test_lookup_holds_student_peaks(export, saved):
    out = export("lookup")[1]
    assert out.endswith("\n") and "-" not in out  # PyroDist crashes without the last newline
    blocks = np.array(out.splitlines(), float).reshape(10, 1001)
    assert np.isfinite(blocks).all()
    assert np.exp(-blocks[:, 1:]).sum(axis=1) == pytest.approx(1, abs=1e-5)
    assert np.exp(-blocks[:, 0]) == pytest.approx(saved["peaks"]["shares"], rel=1e-3)
    peak = stats.t(5, saved["peaks"]["centres"][2], saved["peaks"]["spreads"][2] / stats.t.std(5))
    assert blocks[2, 2:-1] == pytest.approx(-peak.logpdf(np.arange(1, 999) / 100) + np.log(100), abs=0.005)


def test_lookup_describes_the_written_signals(export, calibrated):
    masses = np.exp(-np.array(export("lookup")[1].split(), float).reshape(10, 1001)[:, 1:])
    reads = calibrator.read(calibrated / "reads.sff")
    signals = reads.signals[reads.inserts.mask(reads.flows)]
    for length in range(4):
        own = signals[np.rint(signals) == length]
        mean = masses[length] @ np.arange(1000) / 100
        spread = np.sqrt(masses[length] @ (np.arange(1000) / 100 - mean) ** 2)
        assert (mean, spread) == pytest.approx((own.mean(), own.std()), abs=0.025)


@pytest.mark.parametrize("format", ["thresholds", "lookup"])
def test_files_hold_what_a_pipe_gets(export, tmp_path, format):
    expected = export(format)[1].encode()
    export(format, output=tmp_path / "plain")
    export(format, output=tmp_path / "packed.gz")
    assert (
        (tmp_path / "plain").read_bytes()
        == gzip.decompress((tmp_path / "packed.gz").read_bytes())
        == expected
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ("lookup", "--block-size", "5,5"),
        ("torrent", "--block-size", "0,5"),
        ("torrent", "--block-size", "5"),
        ("torrent", "--block-offset=-1,0"),
        ("fastq",),
    ],
)
def test_wrong_options_get_one_line(export, arguments):
    status, out, messages = export(*arguments)
    assert (status, out, len(messages)) == (2, "", 1)


def test_torrent_refuses_signals_without_phasing(export, tmp_path):
    status, _, [message] = export("torrent", output=tmp_path / "Calibration.json")
    assert status == 1 and "1.wells, or its BAM with ZM tags" in message
    assert not (tmp_path / "Calibration.json").exists()


def test_the_calibration_is_never_overwritten(export, calibrated):
    status, _, [message] = export("thresholds", output=calibrated / "calibration.json")
    assert status == 1 and "also an input" in message


def test_a_run_that_is_too_small(export, tmp_path):
    path = calibration_of(tmp_path, 5)
    VALIDATOR.validate(json.loads(path.read_text()))
    status, _, [message] = export("lookup", calibration=path, output=tmp_path / "lookup.txt")
    assert status == 1 and "no peaks" in message and not (tmp_path / "lookup.txt").exists()
    status, out, [message] = export("thresholds", calibration=path)
    assert status == 0 and "n + 0.5" in message and out.splitlines()[1].startswith("1\tT\t0.5\t1.5\t")


def test_a_phased_run(export, tmp_path):
    path = calibration_of(tmp_path, 150, flow_order="ion", phasing=(0.008, 0.008, 0.0))
    document = json.loads(path.read_text())
    assert document["phasing"]
    VALIDATOR.validate(document)
    assert not VALIDATOR.is_valid(document | {"phasing": document["phasing"] | {"droop": -1}})
    assert "phase-corrected" in export("thresholds", calibration=path)[2][0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_the_schema(tmp_path, method):
    document = json.loads(calibration_of(tmp_path, 100, method, genome_size=1000).read_text())
    VALIDATOR.validate(document)
    assert document.keys() == SCHEMA["properties"].keys()


def test_the_schema_is_sound_and_lets_later_versions_add_keys(saved):
    VALIDATOR.check_schema(SCHEMA)
    VALIDATOR.validate(saved | {"schema_version": [1, 7], "new": True})


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (["kind"], "calibrator report"),
        (["schema_version", 0], 2),
        (["method"], "auto"),
        (["flow_order"], "TACN"),
        (["max_quality"], 200),
        (["thresholds"], {}),
        (["thresholds", "window"], 0),
        (["thresholds", "cuts"], {"A": [[0.5] * 10]}),
        (["thresholds", "cuts", "G", 3], [0.5, 1.5]),
        (["thresholds", "levels", "T", 0, 4], "four"),
        (["peaks"], None),
        (["peaks", "spreads", 1], 0),
        (["transitions", 2], [1.0]),
        (["signal_model"], None),
        (["context"], {"limit": 0.5, "least_gain": 0}),
        (["phasing"], {}),
    ],
)
def test_damage_fails_the_schema_and_the_command(export, saved, tmp_path, place, value):
    part = damaged = copy.deepcopy(saved)
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    assert not VALIDATOR.is_valid(damaged)
    (tmp_path / "damaged.json").write_text(json.dumps(damaged))
    status, out, [message] = export("thresholds", calibration=tmp_path / "damaged.json")
    assert (status, out) == (1, "") and "damaged.json" in message
