"""Warnings and errors that carry the name of the file that they are about."""

from __future__ import annotations

import errno
from collections.abc import Callable
from typing import Any, TypeAlias

from calibrator.errors import InputError
from calibrator.notices import Notice, NoticeKind, issue

OnWarning: TypeAlias = Callable[[Notice], object]


class Messenger:
    """Speaks to the user about one file. Without ``on_warning``, notices become Python warnings."""

    def __init__(self, name: str, on_warning: OnWarning | None = None) -> None:
        self.name = name
        self._on_warning = on_warning or issue
        self._given: set[Notice] = set()

    def warn(self, kind: NoticeKind, /, **facts: Any) -> None:
        """Tell the user of something repaired or assumed. Each notice is given once, not for each batch."""
        notice = kind(self.name, **facts)
        if notice not in self._given:
            self._given.add(notice)
            self._on_warning(notice)

    def error(self, cause: str, read: int | None = None, offset: int | None = None) -> InputError:
        """The error for an input that cannot be used. ``read`` counts from 1, and ``offset`` is in bytes."""
        return InputError(self.name, cause, read, offset)

    def line_error(self, line: int, cause: str) -> InputError:
        """The error for a line of text, which counts from 1."""
        return self.error(f"line {line}: {cause}")


def reason(error: BaseException) -> str:
    """What went wrong, as the end of a one-line message."""
    if getattr(error, "errno", None) == errno.EMFILE:
        return "too many files are open; ulimit -n raises the limit"
    message = getattr(error, "strerror", None) or error
    text = " ".join(str(message).split())
    if not text:
        text = type(error).__name__
    return text[0].lower() + text[1:]
