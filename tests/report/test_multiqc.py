"""What MultiQC makes of several runs' files."""

import csv
import json
import subprocess
import sys

import pytest

from calibrator.report import multiqc_files


@pytest.fixture(scope="module")
def drawn(make_report, plate, tmp_path_factory):
    """The folder in which MultiQC has lined up three runs."""
    pytest.importorskip("multiqc")
    folder = tmp_path_factory.mktemp("multiqc")
    long = make_report(samples=plate | {"rows": plate["rows"][:3], "unassigned": 0})
    # As text, these windows' flows would sort as 1, 1001, 1501, 501.
    long["thresholds"]["window"] = 500
    long["positions"] = {"middles": [5, 20, 100], "errors_after": [1, 2, 3], "errors_before": [4, 5, 6]}
    reports = {
        "first": long,
        "second<b>run": make_report(slice(10), command="qc"),
        "third": make_report(platform="ultima"),
    }
    for number, (name, report) in enumerate(reports.items()):
        run_folder = folder / "runs" / str(number)
        run_folder.mkdir(parents=True)
        for file_name, content in multiqc_files(report, name).items():
            (run_folder / file_name).write_text(json.dumps(content))
    options = ["--strict", "--no-version-check", "--no-megaqc-upload"]
    subprocess.run(
        [sys.executable, "-m", "multiqc", *options, "runs"], cwd=folder, check=True, capture_output=True
    )
    return folder


def table(path):
    with path.open(newline="") as file:
        return {row[0]: row[1:] for row in list(csv.reader(file, delimiter="\t"))[1:]}


@pytest.mark.programs
def test_each_run_has_a_row_with_its_grade(drawn):
    rows = table(drawn / "multiqc_data/multiqc_general_stats.txt")
    assert set(rows) == {"first", "second_b_run", "third"}
    assert rows["first"][:3] == ["122", "fair", "miscalibrated"]
    assert rows["second_b_run"][1] == "poor"


@pytest.mark.programs
def test_each_sample_has_a_row(drawn):
    [path] = drawn.glob("multiqc_data/*calibrator_samples*.txt")
    rows = table(path)
    assert set(rows) == {"first: S0", "first: S1", "first: S2", "second_b_run", "third"}
    assert float(rows["first: S2"][0]) == 502


def test_noise_gets_no_rate_of_errors(make_report):
    def row(**fit):
        return multiqc_files(make_report(fit=fit), "run")["calibrator_samples_mqc.json"]["data"]["run"]

    assert row()["expected_errors_per_kb"] == pytest.approx(1)  # Every base has Q30.
    assert "expected_errors_per_kb" not in row(readable=False)


def test_noise_is_no_kind_of_library(make_report):
    for readable in (True, False):
        files = multiqc_files(make_report(fit={"readable": readable}), "run")
        assert ("library" in files["calibrator_stats_mqc.json"]["data"]["run"]) == readable


@pytest.mark.programs
@pytest.mark.parametrize(("plot", "xs"), [("thresholds", [1, 501, 1001, 1501]), ("errors", [5, 20, 100])])
def test_points_are_drawn_in_order(drawn, plot, xs):
    plots = json.loads((drawn / "multiqc_data/multiqc_data.json").read_text())["report_plot_data"]
    lines = plots[f"calibrator_{plot}_plot"]["datasets"][0]["lines"]
    [line] = [line for line in lines if line["name"] == "first"]
    assert [x for x, _ in line["pairs"]] == xs
