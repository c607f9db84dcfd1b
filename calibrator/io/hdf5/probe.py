"""A program that looks through HDF5 files, so that a crash or a hang in libhdf5 ends it and not its caller.

It reads one path a line and answers each with a line, both in JSON. `guard` runs it.
"""

from __future__ import annotations

import json
import math
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from calibrator.core import limits
from calibrator.io.hdf5.guard import TEXT_KIND, DatasetFacts, describe_damage

# The time is that of the processor, so that a slow disk or a busy machine is not taken for a hang.
_SECONDS_FOR_A_STEP = 2.0
_SLOWEST_BYTES_A_SECOND = 20e6
_TRIED_BYTES = 16 << 20  # So much of each dataset's values is read.
_MEMORY_BYTES = 1536 << 20
_READ_KINDS = "biuf" + TEXT_KIND
_ELSEWHERE = "it refers to data in other files, which is never followed"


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
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    print(json.dumps("ready"), flush=True)
    for line in sys.stdin:
        answer = inspect(json.loads(line))
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
