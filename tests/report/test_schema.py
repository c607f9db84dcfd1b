"""Reports that users have kept must stay readable."""

from support import FIXTURES

from calibrator.report import load_report, multiqc_files, render_html, summary_lines


def keys(section, prefix=""):
    """Every key, by its path. Those of options and of reasons are data, not format."""
    for name, value in section.items():
        yield prefix + name
        if isinstance(value, dict) and name not in ("options", "left_out"):
            yield from keys(value, f"{prefix}{name}.")


def test_a_version_1_report_loads_and_renders():
    report = load_report(FIXTURES / "report-v1.json")
    assert report["schema_version"] == [1, 0]
    page = render_html(report)
    assert "<h1>small.sff</h1>" in page and page.count('<svg class="plot"') == 11
    assert summary_lines(report)[0].startswith("Wrote 150 of 150 reads")
    assert multiqc_files(report, "run")["calibrator_stats_mqc.json"]["data"]["run"]["reads"] == 150


def test_keys_change_only_with_the_version(make_report):
    kept, new = load_report(FIXTURES / "report-v1.json"), make_report()
    assert set(keys(kept)) <= set(keys(new))
    assert (set(keys(kept)) == set(keys(new))) == (kept["schema_version"] == new["schema_version"])
