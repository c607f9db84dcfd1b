"""The one place that sets numba's options.

Import this, and the modules of kernels, only inside the functions that need them: numba is slow to load.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # Kernels release the GIL and run on plain threads, which compiles far faster than numba's own loops.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the user's cache folder is writable
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile a function of arrays on first use, and keep the result on disk."""
    return _compile(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions."""
    return _compile(function, fastmath={"reassoc", "contract", "arcp", "nsz"})


def helper(function: Function) -> Function:
    """Compile a small function that only kernels of the same module call."""
    return numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)(
        function
    )
