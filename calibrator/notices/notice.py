"""A warning as data. Code looks at a notice's ``code`` and ``facts``, and never at its words."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from calibrator.errors import CalibratorWarning


class Notice(str):
    """The text of a warning, which also says what kind it is.

    Attributes
    ----------
    code : str
        The kind of warning, such as ``"crossed-clips"``. Unlike the words, it does not change.
    source : str
        The file that the warning is about, or ``""`` if it is about the whole run.
    facts : dict
        The figures and names that the text mentions.
    """

    code: str
    source: str
    facts: dict[str, Any]


@dataclass(frozen=True)
class NoticeKind:
    """One kind of warning. ``template`` is a format string with a field for each fact."""

    code: str
    template: str

    def __call__(self, source: object = "", /, **facts: Any) -> Notice:
        """A notice of this kind about ``source``."""
        text = self.template.format(**facts)
        name = str(source)
        notice = Notice(f"{name}: {text}" if name else text)
        notice.code = self.code
        notice.source = name
        notice.facts = facts
        return notice


OnNotice = Callable[[Notice], None]


class Notices(list[Notice]):
    """The notices of one job, in order. A run is read several times, so each is kept only once."""

    def add(self, *notices: Notice) -> None:
        for notice in notices:
            if notice not in self:
                self.append(notice)


def issue(notice: Notice, stacklevel: int = 2) -> None:
    """Give a notice as a Python warning, whose ``args[0]`` is the notice itself."""
    warnings.warn(CalibratorWarning(notice), stacklevel=stacklevel + 1)
