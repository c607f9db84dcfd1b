"""libhdf5 can crash or loop for ever on a damaged file, so a child process tries each file first.

The child is this module, run as a program. It reads one path a line and answers each with a line, both in
JSON.
"""

from __future__ import annotations

import atexit
import json
import logging
import math
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakKeyDictionary

import lazy_loader
import numpy as np

from calibrator.core import limits
from calibrator.errors import CalibratorError
from calibrator.io.source import Source, reason

if TYPE_CHECKING:
    import h5py
else:
    # Every text input is first asked whether it is HDF5, and should not wait for this import.
    h5py = lazy_loader.load("h5py")

logger = logging.getLogger(__name__)

TEXT_KIND = "S"
_LONGEST_REASON = 200
# h5py raises all of these for a damaged file.
_DAMAGE = (OSError, KeyError, IndexError, ValueError, TypeError, RuntimeError, OverflowError)

_MAGIC = b"\x89HDF\r\n\x1a\n"
# A block of the user's own data may come first, as in MATLAB's files. Its size is a power of two.
_MAGIC_OFFSETS = (0, 512, 1024, 2048, 4096, 8192, 16384, 32768, 65536)

# The time is that of the processor, so that a slow disk or a busy machine is not taken for a hang.
_SECONDS_FOR_A_STEP = 2.0
_SLOWEST_BYTES_A_SECOND = 20e6
_TRIED_BYTES = 16 << 20  # So much of each dataset's values is read.
_MEMORY_BYTES = 1536 << 20
_READ_KINDS = "biuf" + TEXT_KIND
_ELSEWHERE = "it refers to data in other files, which is never followed"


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
        """What `inspect` says of a file."""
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
        logger.debug("%s: it is inspected in this process, because no child could be started", path)
        return inspect(path)

    def _start(self) -> bool:
        """Start a child, and say whether it is ready."""
        settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable or "", "-P", "-m", "calibrator.io.hdf5.guard"],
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


def is_hdf5(source: Source) -> bool:
    return any(source.head.startswith(_MAGIC, offset) for offset in _MAGIC_OFFSETS)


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


def inspect(path: str) -> dict[str, Any]:
    """The file's ``datasets`` and ``faults``, as in `Contents`, or else what is ``fatal`` in it."""
    datasets: dict[str, DatasetFacts] = {}
    faults: dict[str, str] = {}
    found = {"datasets": datasets, "faults": faults}
    _allow_time()
    try:
        with h5py.File(path, "r", locking=False) as file:
            links = _links_of(file)
            if len(links) > limits.MAX_HDF5_OBJECTS:
                return {"fatal": f"it holds more than the limit of {limits.MAX_HDF5_OBJECTS:,} objects"}
            for name, link in [("/", h5py.HardLink()), *links]:
                fault = _visit(file, name, link, datasets)
                if fault:
                    faults[name] = fault
        # This fails on a name that is no text, which is damage too.
        json.dumps(found)
    except Exception as error:
        return {"fatal": describe_damage(error)}
    return found


def _links_of(file: h5py.File) -> list[tuple[str, Any]]:
    """Each link with its path, up to one more than the limit."""
    links = []

    def note(name: str, link: Any) -> bool | None:
        _allow_time()
        links.append((name, link))
        # h5py goes on for as long as it is given None.
        return True if len(links) > limits.MAX_HDF5_OBJECTS else None

    file.visititems_links(note)
    return links


def _visit(file: h5py.File, name: str, link: Any, datasets: dict[str, DatasetFacts]) -> str | None:
    """Try an object and return its fault, if any. A dataset is added to ``datasets``."""
    if isinstance(link, h5py.SoftLink):
        return None
    if not isinstance(link, h5py.HardLink):
        return _ELSEWHERE
    _allow_time()
    try:
        item = file[name]
        for attribute in item.attrs:
            # An attribute may have a type that numpy lacks.
            with suppress(TypeError):
                item.attrs[attribute]
        if not isinstance(item, h5py.Dataset):
            return None
        kind = TEXT_KIND if h5py.check_string_dtype(item.dtype) else item.dtype.kind
        datasets[name] = DatasetFacts(item.shape or (), kind)
        if item.is_virtual or item.external:
            return _ELSEWHERE
        if kind in _READ_KINDS and item.size:
            return _try_values(item, Path(file.filename).stat().st_size)
    except Exception as error:
        return describe_damage(error)
    return None


def _try_values(dataset: h5py.Dataset, file_size: int) -> str | None:
    """Check a dataset's sizes and read its first values. Return its fault, if any."""
    value_bytes = dataset.dtype.itemsize
    chunk_bytes = math.prod(dataset.chunks or ()) * value_bytes
    if chunk_bytes > limits.MAX_HDF5_CHUNK_BYTES:
        return f"its chunks are over the limit of {limits.MAX_HDF5_CHUNK_BYTES >> 20} MiB"
    if math.prod(dataset.shape) * value_bytes > limits.largest_expansion(file_size):
        return f"its shape {dataset.shape} is more than {limits.MAX_EXPANSION} times what the file holds"
    if dataset.chunks and _has_chunk_beyond(dataset, file_size):
        return "the HDF5 data is damaged: a chunk lies beyond the end of the file"
    _allow_time(_TRIED_BYTES + chunk_bytes)
    corner = _first_values(dataset.shape, _TRIED_BYTES // value_bytes)
    np.asarray(dataset[corner])
    return None


def _has_chunk_beyond(dataset: h5py.Dataset, file_size: int) -> bool:
    def check(chunk: Any) -> bool | None:
        return True if chunk.byte_offset + chunk.size > file_size else None

    _allow_time(file_size)
    return bool(dataset.id.chunk_iter(check))


def _first_values(shape: tuple[int, ...], count: int) -> tuple[slice, ...]:
    """The slices that take about the first ``count`` values of an array."""
    slices: list[slice] = []
    for size in reversed(shape):
        count = max(count, 1)
        slices.insert(0, slice(0, min(size, count)))
        count //= size
    return tuple(slices)


def _allow_time(size: int = 0) -> None:
    """End this process unless the next step, which handles ``size`` bytes, is done in good time."""
    if __name__ == "__main__" and hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _SECONDS_FOR_A_STEP + size / _SLOWEST_BYTES_A_SECOND)


def _serve() -> None:
    # Not every system has these limits.
    with suppress(ImportError, OSError, ValueError):
        import resource  # noqa: PLC0415 - Windows has no such module

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    print(json.dumps("ready"), flush=True)
    for line in sys.stdin:
        answer = inspect(json.loads(line))
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
