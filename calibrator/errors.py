"""The failures that users can mend, each of which reads as one line."""


class CalibratorError(Exception):
    """A failure with a cause that the user can act on."""


class InputError(CalibratorError, ValueError):
    """A file, or an array, that cannot be used.

    ``read`` counts from 1 and ``offset`` is in bytes; both are None where they do not apply.
    """

    def __init__(
        self, source: object, cause: str, read: int | None = None, offset: int | None = None
    ) -> None:
        super().__init__(str(source), cause, read, offset)
        self.source, self.cause, self.read, self.offset = str(source), cause, read, offset

    def __str__(self) -> str:
        position = [
            f"{label} {value}"
            for label, value in (("read", self.read), ("byte", self.offset))
            if value is not None
        ]
        return f"{self.source}: {self.cause}" + (f" ({', '.join(position)})" if position else "")


class OutputError(CalibratorError):
    """A file that cannot be written."""

    def __init__(self, path: object, cause: str) -> None:
        super().__init__(str(path), cause)
        self.path, self.cause = str(path), cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


class UsageError(CalibratorError, ValueError):
    """An option with a value that makes no sense."""


class CalibratorWarning(UserWarning):
    """Something was repaired or left as it was, and the result can still be used."""
