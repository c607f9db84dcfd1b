"""What every part of the report provides."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from calibrator.report.findings import Findings
from calibrator.report.schema import Report


@dataclass(frozen=True)
class Section:
    """Some keys of report.json, and the part of the page that is drawn from them.

    Attributes
    ----------
    name : str
        The section's id on the page. Its template is ``templates/sections/NAME.html``.
    title : str
        The text of the link to it, or "" for no link.
    gather : callable
        Gives the section's keys of report.json. Values may hold arrays.
    view : callable
        Gives the variables that the template needs besides the report's keys, or None to leave the section
        off the page. A report of an earlier release lacks the newer keys.
    """

    name: str
    title: str
    gather: Callable[[Findings], dict[str, Any]]
    view: Callable[[Report], dict[str, Any] | None]
