"""libhdf5 can crash or loop for ever on a damaged file, so a child process tries each file first."""

from __future__ import annotations

import atexit
import json
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from calibrator.errors import CalibratorError
from calibrator.io.messenger import reason
from calibrator.io.source import Source

logger = logging.getLogger(__name__)

TEXT_KIND = "S"
_LONGEST_REASON = 200
# h5py raises all of these for a damaged file.
_DAMAGE = (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError, OverflowError)


class DatasetFacts(NamedTuple):
    shape: tuple[int, ...]
    kind: str  # It is numpy's letter for the kind of value, and `TEXT_KIND` for any text.


class Contents(NamedTuple):
    """What the child found in a file. Both dictionaries go by the path of an object."""

    datasets: dict[str, DatasetFacts]
    faults: dict[str, str]

    def refuse_faults(self, source: Source, *paths: str) -> None:
        """Raise if one of these objects, or without paths any object, cannot be read safely."""
        for path in paths or self.faults:
            if path in self.faults:
                raise source.error(f"{path!r}: {self.faults[path]}")


class _Probe:
    """The child, kept for the next file because starting it takes far longer than inspecting one."""

    def __init__(self) -> None:
        self._forget()
        atexit.register(self._stop)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()

    def inspect(self, path: str) -> dict[str, Any]:
        """What `probe.inspect` says of a file."""
        with self._lock:
            try:
                return self._inspect(path)
            except BaseException:
                self._stop()
                raise

    def _inspect(self, path: str) -> dict[str, Any]:
        # An earlier file may have harmed the child, so only a new child's failure counts.
        if self._process:
            answer = self._ask(path)
            if answer:
                return answer
        if self._start():
            return self._ask(path) or {"fatal": "the file is damaged: libhdf5 fails on it"}
        # An embedded Python may have no interpreter to start.
        from calibrator.io.hdf5.probe import inspect

        logger.debug("%s: it is inspected in this process, because no child could be started", path)
        return inspect(path)

    def _start(self) -> bool:
        """Start a child, and say whether it is ready."""
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable or "", "-P", "-m", "calibrator.io.hdf5.probe"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | settings,
                # Ctrl-C is for the parent. The child ends when its input does.
                start_new_session=True,
            )
            if self._process.stdout.readline():
                return True
        self._stop()
        return False

    def _ask(self, path: str) -> dict[str, Any] | None:
        """The child's answer, or None if it has died."""
        question = json.dumps(path) + "\n"
        with suppress(OSError, ValueError):
            self._process.stdin.write(question.encode())
            self._process.stdin.flush()
            return json.loads(self._process.stdout.readline())
        self._stop()
        return None

    def _stop(self) -> None:
        process = self._process
        self._process = None
        if process:
            with suppress(OSError), process:
                process.kill()


_PROBE = _Probe()
_INSPECTED: WeakKeyDictionary[Source, Contents] = WeakKeyDictionary()


def contents_of(source: Source) -> Contents:
    """The datasets and faults of an HDF5 file. A file that cannot be opened safely is refused."""
    if source not in _INSPECTED:
        found = _PROBE.inspect(str(source.path().absolute()))
        if "fatal" in found:
            raise source.error(found["fatal"])
        datasets = {}
        for path, (shape, kind) in found["datasets"].items():
            datasets[path] = DatasetFacts(tuple(shape), kind)
        _INSPECTED[source] = Contents(datasets, found["faults"])
    return _INSPECTED[source]


@contextmanager
def reporting_damage(source: Source) -> Iterator[None]:
    """Turn whatever h5py raises into an `InputError`."""
    try:
        yield
    except CalibratorError:
        raise
    except _DAMAGE as error:
        raise source.error(describe_damage(error)) from error


def describe_damage(error: Exception) -> str:
    if "truncated" in str(error):
        return "truncated: the HDF5 file ends early"
    return f"the HDF5 data is damaged or unreadable: {reason(error)[:_LONGEST_REASON]}"
