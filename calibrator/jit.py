"""The one place that sets numba's options.

Import this, and the modules of kernels, only inside the functions that need them: numba is slow to load.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numba
from numba.core import caching, event

Function = TypeVar("Function", bound=Callable[..., Any])

_REORDERING = {"reassoc", "contract", "arcp", "nsz"}  # unlike all of fastmath, these respect NaN and infinity
_INTERNAL = {
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}


class _CompileNotice(event.Listener):
    """Logs once that kernels are being compiled, which does not happen when they come from the cache."""

    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("calibrator."):
            self.given = True
            logging.getLogger("calibrator").info("compiling for this machine; later runs will start at once")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())


class _ForgivingCache(caching.FunctionCache):
    """numba's own cache ends the run if its disk is full, and every later run once a file is damaged."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index first, so not only OSError
            super().save_overload(signature, compiled)


def _compile(function: Function, **options: Any) -> Function:
    # Kernels release the GIL and run on plain threads, which compiles far faster than numba's own loops.
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # neither the installation nor the user's cache folder is writable
        compiled._cache = _ForgivingCache(function)  # as cache=True does, which offers no choice of class
    return compiled


def kernel(function: Function) -> Function:
    """Compile a function of arrays on first use, and keep the result on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions."""
    return _compile(function, fastmath=_REORDERING)


def helper(function: Function) -> Function:
    """Compile a small function that only kernels call."""
    return numba.njit(**_INTERNAL)(function)


def vector_helper(function: Function) -> Function:
    """As `helper`, for a `vector_kernel`."""
    return numba.njit(fastmath=_REORDERING, **_INTERNAL)(function)
