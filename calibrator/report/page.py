"""report.html: one file that needs no script and no network."""

from __future__ import annotations

from pathlib import Path, PurePath

from calibrator.report import plots, wording
from calibrator.report.schema import Report


def render_html(report: Report) -> str:
    """The page, drawn from the report's data alone."""
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "count": "{:,.0f}".format,
        "change": lambda ratio: f"{ratio - 1:+.1%}".replace("-", "−"),
        "percent": wording.percent,
        "probability": wording.probability,
        "rate": wording.rate,
    }
    names = [PurePath(name).name or name for name in report["inputs"]] or ["Run"]
    return templates.get_template("report.html").render(
        report,
        title=", ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1} more",
        errors=wording.expected_errors(report),
        changed=wording.changed_share(report),
        calibration_plots=plots.calibration_plots(report),
        independence_plots=plots.independence_plots(report),
        read_plots=plots.read_plots(report),
        chip_map=plots.chip_map(report["chip"]) if report.get("chip") else None,
    )
