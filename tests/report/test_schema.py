"""Reports that users have kept must stay readable."""

import pytest
from support import FIXTURES

from calibrator.report import load_report, multiqc_files, render_html, summary_lines
from calibrator.report.facts import SCHEMA_VERSION


def keys(section, prefix=""):
    """Every key, by its path. Those of options and of reasons are data, not format."""
    for name, value in section.items():
        yield prefix + name
        if isinstance(value, dict) and name not in ("options", "left_out"):
            yield from keys(value, f"{prefix}{name}.")


@pytest.mark.parametrize(
    ("name", "version", "plots"),
    [("report-v1.json", [1, 0], 11), ("report-v1.1.json", [1, 1], 16), ("report-v1.2.json", [1, 2], 17)],
)
def test_a_kept_report_loads_and_renders(name, version, plots):
    report = load_report(FIXTURES / name)
    assert report["schema_version"] == version
    page = render_html(report)
    assert "<h1>small.sff</h1>" in page
    assert page.count('<svg class="plot"') == plots
    assert summary_lines(report)[0].startswith("Wrote 150 of 150 reads")
    assert multiqc_files(report, "run")["calibrator_stats_mqc.json"]["data"]["run"]["reads"] == 150


def test_keys_change_only_with_the_version(make_report):
    new = set(keys(make_report()))
    latest = load_report(FIXTURES / "report-v1.2.json")
    assert latest["schema_version"] == SCHEMA_VERSION
    assert set(keys(load_report(FIXTURES / "report-v1.json"))) <= new <= set(keys(latest))
    assert {key for key in new if "." not in key} == set(latest)
