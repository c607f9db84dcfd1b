"""report.html: one file that needs no script and no network."""

from __future__ import annotations

import re
from pathlib import Path, PurePath
from typing import TYPE_CHECKING

from calibrator.report import formatting
from calibrator.report.schema import Report
from calibrator.report.sections import SECTIONS

if TYPE_CHECKING:
    import jinja2

_OPTION = re.compile(r"--method [a-z]+|--[a-z-]+( \d+)?")


def render_html(report: Report, name: str | None = None) -> str:
    """Draw the page of a report, from its data alone.

    Parameters
    ----------
    report : dict
        What `calibrate`, `quality_control` or `load_report` returned.
    name : str, optional
        The title. By default it is the name that the run was given, or else that of its input.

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
    return templates.get_template("report.html").render(report, title=name or _title(report), sections=drawn)


def _title(report: Report) -> str:
    if report.get("name"):
        return report["name"]
    names = [PurePath(name).name or name for name in report["inputs"]]
    if len(names) > 2:
        return f"{names[0]} and {len(names) - 1} more"
    return ", ".join(names) or "Run"


def _mark_options(text: str) -> str:
    """Escape a sentence, and keep each option in it on one line so that it can be copied."""
    from markupsafe import Markup, escape

    return Markup(_OPTION.sub(r"<kbd>\g<0></kbd>", str(escape(text))))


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
        "options": _mark_options,
        "percent": formatting.percent,
        "plural": formatting.plural,
        "probability": formatting.probability,
        "rate": formatting.rate,
        "signed": formatting.signed,
    }
    return templates
