"""Compiled kernels on disk, a file for each form.

numba's own cache ignores a folder that it cannot write to, serves only the processor that filled it, and
raises if its disk is full or one of its files is damaged.
"""

import fcntl
import hashlib
import inspect
import logging
import os
import pickle
import sys
import time
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import llvmlite
import numba
from numba.core import caching, codegen, compiler, serialize, sigutils
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from calibrator.version import __version__

logger = logging.getLogger(__name__)

INSTALLATION = Path(__file__).parents[1]
# Nearly every x86-64 processor since 2015 has these instructions. Kernels use none beyond them, so they can
# be taken to another machine, and add up their vectors in the same order there.
_USUAL_FEATURES = {"+avx", "+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe", "+xsave"}
_USUAL = "x86-64-v3"
_BASIC = "generic"  # For older ones, and for other families.
_LONGEST_WAIT = 60  # After so many seconds, the process that is compiling a kernel may have been suspended.

failed_writes: list[str] = []


@cache
def processor() -> str:
    """LLVM's name for the class of processors that kernels are compiled for."""
    stated = numba.config.CPU_FEATURES
    features = codegen.get_host_cpu_features() if stated is None else stated
    return _USUAL if set(features.split(",")) >= _USUAL_FEATURES else _BASIC


@cache
def home() -> Path | None:
    """Where new kernels are kept: the first of NUMBA_CACHE_DIR, the installation and the user's cache."""
    for root in _roots():
        with suppress(OSError):
            _folder(root, INSTALLATION).mkdir(parents=True, exist_ok=True)
        if _is_writable(root):
            return root
    return None


def _roots() -> list[Path]:
    name = f"calibrator-{_digest(INSTALLATION)}"  # Two installations must not overwrite each other's kernels.
    chosen = [Path(numba.config.CACHE_DIR, name).absolute()] if numba.config.CACHE_DIR else []
    return [*chosen, INSTALLATION, Path(AppDirs("numba", appauthor=False).user_cache_dir, name)]


@cache
def _sources() -> list[tuple[Path, str]]:
    """Where to look for a kernel, and for which class of processors, with the best first.

    Kernels in a read-only folder serve all who can read them, wherever those keep their own.
    """
    read_only = [root for root in _roots() if not _is_writable(root)]
    own = [(root, processor()) for root in _roots() if root == home() or root in read_only]
    return own + [(root, _USUAL if processor() == _BASIC else _BASIC) for root in read_only]


def _folder(root: Path, sources: Path) -> Path:
    return sources / "__pycache__" if root == INSTALLATION else root


def _is_writable(root: Path) -> bool:
    return os.access(f"{_folder(root, INSTALLATION)}/", os.W_OK)  # With the slash, a file does not count.


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


@cache
def _log_once(message: str) -> None:
    logger.info(message)


class KernelCache(caching.NullCache):
    """The compiled forms of one function. No fault of the disk ends a run."""

    def __init__(self, function: Callable[..., Any], checksum: int) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        self._source = Path(inspect.getfile(function))
        # Constants and helpers from other files are compiled in too, and an upgrade may change them. Between
        # releases, scripts/install empties the cache after any edit.
        self._stamp = _digest(checksum, __version__, numba.__version__, llvmlite.__version__)
        self.claims = ExitStack()  # Until it is closed, other processes wait for the form that was missing.

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A compiled form, or else None, and it is then for this process to compile."""
        if found := self._load(signature, context):
            return found
        root = home()
        if root is None:
            _log_once(
                "compiling for this run alone; set NUMBA_CACHE_DIR to a folder that can keep the result"
            )
            return None
        _log_once(f"compiling; later runs of this kind will find the result in {root}")
        with suppress(OSError):
            path = self._path(root, signature, processor())
            path.parent.mkdir(exist_ok=True)
            _lock(self.claims.enter_context(path.open("ab")))
        return self._load(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        root = home()
        if root is None or compiled.library.has_dynamic_globals:
            return
        content = serialize.dumps(compiled._reduce())
        path = self._path(root, signature, processor())
        try:
            path.write_bytes(self._seal(content) + b"\n" + content)
        except OSError as error:
            failed_writes.append(f"{root} cannot be written: {error.strerror}")
            _log_once(f"later runs will be compiling again, as {failed_writes[0]}")
            with suppress(OSError):
                path.unlink()

    def _load(self, signature: Any, context: Any) -> Any:
        for root, made_for in _sources():
            with suppress(OSError):
                seal, _, content = self._path(root, signature, made_for).read_bytes().partition(b"\n")
                if seal == self._seal(content):
                    return _rebuilt(content, context, can_run=made_for in (processor(), _BASIC))
        return None

    def _path(self, root: Path, signature: Any, made_for: str) -> Path:
        arguments, _ = sigutils.normalize_signature(signature)
        machine = (os.uname().machine, made_for, sys.implementation.cache_tag)
        form = _digest([str(each) for each in arguments], machine, bool(numba.config.BOUNDSCHECK))
        return _folder(root, self._source.parent) / f"{self._name}-{form}.nbc"

    def _seal(self, content: bytes) -> bytes:
        """A file's first line. It does not match if the file is out of date, damaged or half written."""
        return f"{self._stamp} {zlib.crc32(content)}".encode()


def _rebuilt(content: bytes, context: Any, *, can_run: bool) -> Any:
    code, *description = pickle.loads(content)
    if not can_run:
        # Only the compiler's last and shortest step has to be taken again.
        name, _, (_, bitcode) = code
        code = (name, "bitcode", bitcode)
    # numba would first import all that its compiler knows, which takes half a second. Compiled code needs
    # only the runtime.
    rtsys.initialize(context)
    return compiler.CompileResult._rebuild(context, code, *description)


def _lock(file: BinaryIO) -> None:
    deadline = time.monotonic() + _LONGEST_WAIT
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(0.02)
