"""The failures that users can put right, each of which reads as one line.

Messages are written for the commands, and name their options. Python gets them through `with_keywords`.
"""

import re
from collections.abc import Callable

_FLAGS = {"aligned", "changes", "force", "keep-primers", "pool", "split"}
# An option, perhaps with its value. Quoted text is the user's own, and is matched only to be passed over.
_OPTION = re.compile(
    r"""(?<![^\s(]) (?: '[^']*' | "[^"]*" | --method\ ([a-z]+) | --([a-z][a-z-]*) (?:\ [A-Z]{2,})? )
    (?![^\s,;:)])""",
    re.VERBOSE,
)


def with_keywords(text: str) -> str:
    """A message with each of the commands' options as the keyword that Python has for it."""

    def keyword(found: re.Match[str]) -> str:
        method, option = found.groups()
        if option:
            return f"{option.replace('-', '_')}={'True' if option in _FLAGS else '...'}"
        return f"method={method!r}" if method else found[0]

    return _OPTION.sub(keyword, text)


class CalibratorError(Exception):
    """A failure with a cause that the user can act on. It is the base of the other errors.

    Examples
    --------
    >>> try:
    ...     calibrator.read("missing.sff")
    ... except calibrator.CalibratorError as error:
    ...     print(error)
    missing.sff: ...
    """

    def __str__(self) -> str:
        return self._worded(with_keywords)

    def _worded(self, word: Callable[[str], str]) -> str:
        return word(super().__str__())


def for_commands(error: CalibratorError) -> str:
    """The message as it was written, with the commands' options."""
    return error._worded(str)


class InputError(CalibratorError, ValueError):
    """A file, or an array, that cannot be used.

    Parameters
    ----------
    source : str
        The name of the input.
    cause : str
        What is wrong with it.
    read : int, optional
        The read in which the fault lies, counted from 1.
    offset : int, optional
        The byte at which it lies.

    Examples
    --------
    >>> print(InputError("run.sff", "truncated", read=15))
    run.sff: truncated (read 15)
    """

    def __init__(
        self, source: object, cause: str, read: int | None = None, offset: int | None = None
    ) -> None:
        super().__init__(str(source), cause, read, offset)
        self.source = str(source)
        self.cause = with_keywords(cause)
        self.read = read
        self.offset = offset

    def _worded(self, word: Callable[[str], str]) -> str:
        position = []
        if self.read is not None:
            position.append(f"read {self.read}")
        if self.offset is not None:
            position.append(f"byte {self.offset}")
        message = f"{self.source}: {word(self.args[1])}"
        return f"{message} ({', '.join(position)})" if position else message


class OutputError(CalibratorError):
    """A file that cannot be written.

    Parameters
    ----------
    path : str
        The name of the output.
    cause : str
        Why it cannot be written.

    Examples
    --------
    >>> print(OutputError("out", "it is a file, but a folder is needed"))
    out: it is a file, but a folder is needed
    """

    def __init__(self, path: object, cause: str) -> None:
        super().__init__(str(path), cause)
        self.path = str(path)
        self.cause = with_keywords(cause)

    def _worded(self, word: Callable[[str], str]) -> str:
        return f"{self.path}: {word(self.args[1])}"


class UsageError(CalibratorError, ValueError):
    """An option with a value that makes no sense.

    Examples
    --------
    >>> calibrator.calibrate("run.sff", "out", threads=0)
    Traceback (most recent call last):
    calibrator.errors.UsageError: the number of threads must be at least 1, not 0
    """


class CalibratorWarning(UserWarning):
    """Something was repaired or left as it was, and the result can still be used.

    Its argument is the text, which also has a ``code``, a ``source`` and ``facts``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     model = calibrator.Calibrator().fit(calibrator.simulate(5).reads)
    >>> caught[0].message.args[0].code
    'too-small'
    """
