"""The decorators of compiled functions, and the one place that sets numba's options for them."""

import inspect
import zlib
from collections.abc import Callable
from functools import cache, update_wrapper
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# In a kernel, `int` leaves a narrow or unsigned integer as it is. This widens it, so that sums cannot wrap.
to_int = cast(Callable[[Any], int], np.int64)

# Unlike the whole of fastmath, these flags respect NaN and infinity.
_REORDERING = {"reassoc", "contract", "arcp", "nsz"}


class _Deferred:
    """Stands for a compiled function, so that numba is loaded only by a job that calls one."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._arguments = (function, options, _checksum(inspect.getfile(function)))
        self._dispatcher: Any = None

    @property
    def dispatcher(self) -> Any:
        if self._dispatcher is None:
            from calibrator.core.compiler import dispatcher  # noqa: PLC0415 - it loads numba

            self._dispatcher = dispatcher(*self._arguments)
        return self._dispatcher

    @property
    def _numba_type_(self) -> Any:
        """numba asks for this where a kernel calls the function."""
        return self.dispatcher._numba_type_

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.dispatcher(*arguments, **keywords)


class KernelModule(ModuleType):
    """Stands for a module that is written in numba's own terms, until a kernel is compiled with it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


@cache
def _checksum(source: str) -> int:
    return zlib.crc32(Path(source).read_bytes())


def _kernel(function: Function, **options: Any) -> Function:
    # Kernels release the GIL and run on plain threads, which compiles far faster than numba's own loops.
    return cast(Function, _Deferred(function, options | {"nogil": True}))


def _helper(function: Function, **options: Any) -> Function:
    return cast(Function, _Deferred(function, options | {"no_cpython_wrapper": True, "forceinline": True}))


def kernel(function: Function) -> Function:
    """Compile a function of arrays on first use, and keep the result on disk."""
    return _kernel(function)


def vector_kernel(function: Function) -> Function:
    """As `kernel`, but sums may be reordered so that loops use vector instructions."""
    return _kernel(function, fastmath=_REORDERING)


def helper(function: Function) -> Function:
    """Compile a small function that only kernels call."""
    return _helper(function)


def vector_helper(function: Function) -> Function:
    """As `borrowing_helper`, for a `vector_kernel`."""
    return _helper(function, _nrt=False, fastmath=_REORDERING)


def borrowing_helper(function: Function) -> Function:
    """As `helper`, but without reference counts on the arrays that it is given.

    Counting references to each array of a named tuple can double the time of an inner loop, and of compiling
    it. Such a helper can neither create an array nor return one.
    """
    return _helper(function, _nrt=False)
