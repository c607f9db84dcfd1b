"""Temporary files that must go if the command is stopped by a signal.

An exception raised from a signal handler is lost if it lands in a finaliser or in a callback of the compiler.
So the command does not unwind: it calls `remove_all` and exits.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_removers: list[Callable[[], object]] = []


def register(remove: Callable[[], object]) -> None:
    _removers.append(remove)


def unregister(remove: Callable[[], object]) -> None:
    _removers.remove(remove)


def remove_all() -> None:
    for remove in _removers[::-1]:
        with suppress(OSError):
            remove()


@contextmanager
def temporary_folder() -> Iterator[Path]:
    import tempfile  # noqa: PLC0415 - slow enough to be felt in --help

    folder = tempfile.TemporaryDirectory(prefix="calibrator-")
    register(folder.cleanup)
    try:
        yield Path(folder.name)
    finally:
        folder.cleanup()
        unregister(folder.cleanup)
