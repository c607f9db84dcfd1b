"""The one place that sets numba's options, and the cache of compiled kernels.

The cache and ``_nrt`` are private parts of numba, so its version has an upper bound in pyproject.toml.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching, event
from numba.core.runtime import rtsys

from calibrator.version import __version__

Function = TypeVar("Function", bound=Callable[..., Any])

logger = logging.getLogger(__name__)

# In a kernel, `int` leaves a narrow or unsigned integer as it is. This widens it, so that sums cannot wrap.
to_int = cast(Callable[[Any], int], np.int64)

# Unlike the whole of fastmath, these flags respect NaN and infinity.
_REORDERING = {"reassoc", "contract", "arcp", "nsz"}
_HELPER_OPTIONS = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}


class _KernelCache(caching.FunctionCache):
    """A cache that loads quickly, never ends a run, and is not shared between our releases.

    numba's own raises if its disk is full, and in every later run once one of its files is damaged.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba would first import all that its compiler knows, which takes half a second. Compiled code
            # needs only the runtime, and the compiler still gets the rest if it has to run.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # Saving reads the index first, so it can fail as loading does.
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba looks only at a kernel's own file, although it compiles in constants and helpers from others,
        # which an upgrade may change. Between releases, scripts/install empties the cache after any edit.
        return super()._index_key(signature, codegen), __version__, bool(numba.config.BOUNDSCHECK)


class _CompileListener(event.Listener):
    """Logs once that kernels are being compiled, which does not happen when they come from the cache."""

    has_logged = False

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if self.has_logged or not dispatcher.py_func.__module__.startswith("calibrator."):
            return
        self.has_logged = True
        if isinstance(dispatcher._cache, _KernelCache):
            logger.info("compiling for this machine; later runs will start at once")
        else:
            logger.info("compiling for this run; set NUMBA_CACHE_DIR to a writable folder to keep the result")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileListener())


def _compile(function: Function, **options: Any) -> Function:
    # Kernels release the GIL and run on plain threads, which compiles far faster than numba's own loops.
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # This is what cache=True does, which offers no choice of class. It raises a RuntimeError if neither the
    # installation nor the user's cache folder is writable.
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(function)
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function of arrays on first use, and keep the result on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions."""
    return _compile(function, fastmath=_REORDERING)


def helper(function: Function) -> Function:
    """Compile a small function that only kernels call."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def vector_helper(function: Function) -> Function:
    """As `borrowing_helper`, for a `vector_kernel`."""
    return numba.njit(_nrt=False, fastmath=_REORDERING, **_HELPER_OPTIONS)(function)


def borrowing_helper(function: Function) -> Function:
    """As `helper`, but without reference counts on the arrays that it is given.

    Counting references to each array of a named tuple can double the time of an inner loop, and of compiling
    it. Such a helper can neither create an array nor return one.
    """
    return numba.njit(_nrt=False, **_HELPER_OPTIONS)(function)
