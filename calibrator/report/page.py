"""report.html: one file that needs no script and no network."""

from __future__ import annotations

from pathlib import Path, PurePath
from typing import TYPE_CHECKING

from calibrator.report import formatting
from calibrator.report.schema import Report
from calibrator.report.sections import SECTIONS

if TYPE_CHECKING:
    import jinja2


def render_html(report: Report) -> str:
    """Draw the page of a report, from its data alone.

    Parameters
    ----------
    report : dict
        What `calibrate`, `quality_control` or `load_report` returned.

    Returns
    -------
    str
        A whole HTML page, with its styles and plots inside.

    Examples
    --------
    >>> import calibrator
    >>> from calibrator.simulation import simulate
    >>> _ = calibrator.write(simulate(100, seed=1).reads, "run.sff")
    >>> report = calibrator.quality_control("run.sff", "out")
    >>> calibrator.render_html(report).splitlines()[0]
    '<!doctype html>'
    """
    templates = _templates()
    drawn = []
    for section in SECTIONS:
        variables = section.view(report)
        if variables is not None:
            template = templates.get_template(f"sections/{section.name}.html")
            drawn.append((section, template.render(report | variables)))
    return templates.get_template("report.html").render(report, title=_title(report), sections=drawn)


def _title(report: Report) -> str:
    if report.get("name"):
        return report["name"]
    names = [PurePath(name).name or name for name in report["inputs"]]
    if len(names) > 2:
        return f"{names[0]} and {len(names) - 1} more"
    return ", ".join(names) or "Run"


def _templates() -> jinja2.Environment:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "change": formatting.change,
        "count": formatting.count,
        "percent": formatting.percent,
        "plural": formatting.plural,
        "probability": formatting.probability,
        "rate": formatting.rate,
        "signed": formatting.signed,
    }
    return templates
