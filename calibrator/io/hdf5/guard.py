"""libhdf5 can crash or loop for ever on a damaged file, so a child process tries each file first."""

from __future__ import annotations

import atexit
import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from calibrator.io.source import Source, reason


class Contents(NamedTuple):
    datasets: dict[str, tuple[list[int], str]]  # shape, and numpy's kind of value ("S" for any text)
    faults: dict[str, str]  # by the name of the object

    def refuse_faults(self, source: Source, *names: str) -> None:
        """Raise if one of these objects, or without names any object, cannot be read safely."""
        for name in names or self.faults:
            if name in self.faults:
                raise source.error(f"{name!r}: {self.faults[name]}")


class _Probe:
    """The child, kept for the next file because starting it takes far longer than a survey."""

    def __init__(self) -> None:
        self._forget()
        atexit.register(self._stop)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()

    def survey(self, path: str) -> dict[str, Any]:
        with self._lock:
            try:
                # An earlier file may have harmed the child, so only a new child's failure counts.
                answer = self._ask(path) if self._process else None
                if answer is None and not self._start():
                    from calibrator.io.hdf5.probe import survey

                    return survey(path)  # an embedded Python may have no interpreter to start
                return answer or self._ask(path) or {"fatal": "the file is damaged: libhdf5 fails on it"}
            except BaseException:
                self._stop()
                raise

    def _start(self) -> bool:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable or "", "-P", "-m", "calibrator.io.hdf5.probe"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,  # Ctrl-C is for the parent; the child ends with its input
            )
            if self._process.stdout.readline():
                return True
        self._stop()
        return False

    def _ask(self, path: str) -> dict[str, Any] | None:
        with suppress(OSError, ValueError):
            self._process.stdin.write(json.dumps(path).encode() + b"\n")
            self._process.stdin.flush()
            return json.loads(self._process.stdout.readline())
        self._stop()
        return None

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process:
            with suppress(OSError), process:
                process.kill()


_PROBE = _Probe()
_SURVEYED: WeakKeyDictionary[Source, Contents] = WeakKeyDictionary()


def contents_of(source: Source) -> Contents:
    if source not in _SURVEYED:
        found = _PROBE.survey(str(source.path().absolute()))
        if "fatal" in found:
            raise source.error(found["fatal"])
        _SURVEYED[source] = Contents(**found)
    return _SURVEYED[source]


def holds_wells(source: Source) -> bool:
    """Whether to read an HDF5 file as `1.wells`. If so, all of it is safe to open."""
    contents = contents_of(source)
    shape, _ = contents.datasets.get("wells", ([], ""))
    if wells := len(shape) == 3 and source.dataset is None:
        contents.refuse_faults(source)
    return wells


def describe_damage(error: Exception) -> str:
    if "truncated" in str(error):
        return "truncated: the HDF5 file ends early"
    return f"the HDF5 data is damaged or unreadable: {reason(error)[:200]}"
