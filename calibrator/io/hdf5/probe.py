"""A program that looks through HDF5 files, so that a crash or a hang in libhdf5 ends it and not its caller.

It reads one path a line and answers each with a line, both in JSON. `hdf5_guard` runs it.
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
from calibrator.io.hdf5.guard import describe_damage

_STEP_SECONDS = 2.0  # of processor time, so that a slow disk or a busy machine is not taken for a hang
_SLOWEST_BYTES_A_SECOND = 20e6
_TRIED_BYTES = 16 << 20  # of each dataset's values
_MEMORY_BYTES = 3 << 29
_ELSEWHERE = "it refers to data in other files, which is never followed"


def survey(path: str) -> dict[str, Any]:
    """The file's datasets as ``[shape, kind of value]``, and what is wrong with any of its objects."""
    found: dict[str, Any] = {"datasets": {}, "faults": {}}
    _allow()
    try:
        with h5py.File(path, "r", locking=False) as file:
            links: list[tuple[str, Any]] = []

            def note(name: str, link: Any) -> bool | None:
                _allow()
                links.append((name, link))
                return len(links) > limits.MAX_HDF5_OBJECTS or None

            if file.visititems_links(note):
                return {"fatal": f"it holds more than the limit of {limits.MAX_HDF5_OBJECTS:,} objects"}
            for name, link in [("/", h5py.HardLink()), *links]:
                if fault := _visit(file, name, link, found["datasets"]):
                    found["faults"][name] = fault
        json.dumps(found)  # a name that is no text is damage too
    except Exception as error:
        return {"fatal": describe_damage(error)}
    return found


def _visit(file: h5py.File, name: str, link: Any, datasets: dict[str, Any]) -> str | None:
    if not isinstance(link, h5py.HardLink):
        return None if isinstance(link, h5py.SoftLink) else _ELSEWHERE
    _allow()
    try:
        item = file[name]
        for attribute in item.attrs:
            with suppress(TypeError):  # a type that numpy lacks
                item.attrs[attribute]
        if isinstance(item, h5py.Dataset):
            kind = "S" if h5py.check_string_dtype(item.dtype) else item.dtype.kind
            datasets[name] = [item.shape or [], kind]
            return _try_dataset(item, kind, Path(file.filename).stat().st_size)
    except Exception as error:
        return describe_damage(error)
    return None


def _try_dataset(dataset: h5py.Dataset, kind: str, file_size: int) -> str | None:
    if dataset.is_virtual or dataset.external:
        return _ELSEWHERE
    if kind not in "biufS" or not dataset.size:
        return None
    width = dataset.dtype.itemsize
    chunk_bytes = math.prod(dataset.chunks or (1,)) * width
    if chunk_bytes > limits.MAX_HDF5_CHUNK_BYTES:
        return f"its chunks are over the limit of {limits.MAX_HDF5_CHUNK_BYTES >> 20} MiB"
    if math.prod(dataset.shape) * width > limits.FREE_EXPANSION + limits.MAX_EXPANSION * file_size:
        return f"its shape {dataset.shape} is more than {limits.MAX_EXPANSION} times what the file holds"
    if dataset.chunks:
        _allow(file_size)
        if dataset.id.chunk_iter(lambda chunk: chunk.byte_offset + chunk.size > file_size or None):
            return "the HDF5 data is damaged: a chunk lies beyond the end of the file"
    room, corner = max(_TRIED_BYTES // width, 1), list[slice]()
    for size in reversed(dataset.shape):
        corner.insert(0, slice(0, min(size, room)))
        room = max(room // size, 1)
    _allow(_TRIED_BYTES + chunk_bytes)
    np.asarray(dataset[tuple(corner)])
    return None


def _allow(size: int = 0) -> None:
    """End this process unless the next step, which handles ``size`` bytes, is done in good time."""
    if __name__ == "__main__" and hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _STEP_SECONDS + size / _SLOWEST_BYTES_A_SECOND)


def _serve() -> None:
    with suppress(ImportError, OSError, ValueError):  # not every system has these limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    print(json.dumps("ready"), flush=True)
    for line in sys.stdin:
        print(json.dumps(survey(json.loads(line))), flush=True)


if __name__ == "__main__":
    _serve()
