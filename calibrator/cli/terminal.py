"""Messages and the progress bar. Both go to standard error, which leaves standard output to data."""

import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from calibrator.errors import CalibratorWarning

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")
_CLEAR_LINE = "\r\x1b[K"


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def tell(line: str) -> None:
    """Print one line. Names from files cannot break it or steer the terminal."""
    text = _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], line)
    if sys.stderr is not None:
        # A RuntimeError means that a signal came in the middle of another line.
        with suppress(OSError, RuntimeError):
            print(_CLEAR_LINE + text if _on_terminal() else text, file=sys.stderr)


def tell_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        tell(f"calibrator: warning: {getattr(message, 'for_commands', message)}")


def _text_of(warning: Warning | str) -> str:
    return warning.args[0] if isinstance(warning, CalibratorWarning) else str(warning)


class _TerminalHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.DEBUG:
            tell(f"calibrator: {record.getMessage()}")
        else:
            tell(f"calibrator: debug: {record.name.removeprefix('calibrator.')}: {record.getMessage()}")


@contextmanager
def log_to_terminal(debug: bool = False, quiet: bool = False) -> Iterator[None]:
    """Show the library's log and warnings as plain lines."""
    logger = logging.getLogger("calibrator")
    handler = _TerminalHandler()
    level = logger.level
    logger.addHandler(handler)
    usual_level = logging.WARNING if quiet else logging.INFO
    logger.setLevel(logging.DEBUG if debug else usual_level)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", CalibratorWarning)
            warnings.showwarning = lambda message, *_, **__: tell_warnings([_text_of(message)])
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def progress_bar(quiet: bool) -> Iterator[Callable[[str, float | None], None] | None]:
    """A function that shows the name of a pass and the share of it done, or None where nobody is watching."""
    if quiet or not _on_terminal():
        yield None
        return
    from tqdm import tqdm  # noqa: PLC0415 - it is slow to load, and a pipeline never shows it

    bar: Any = tqdm(total=100, leave=False, bar_format="{desc}")

    def show(label: str, share: float | None) -> None:
        bar.bar_format = (
            "{desc}..." if share is None else "{desc} {percentage:3.0f}%|{bar:30}| {remaining} left"
        )
        if label != bar.desc:
            bar.set_description_str(label, refresh=False)
            bar.reset()
        bar.update(100 * min(share or 0, 1) - bar.n)

    with bar:
        yield show
