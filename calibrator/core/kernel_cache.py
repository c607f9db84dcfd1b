"""The cache of compiled kernels. It mends three weaknesses of numba's own."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import caching
from numba.core.runtime import rtsys


class KernelCache(caching.FunctionCache):
    """A cache that notices edits in other files, loads quickly, and never ends a run.

    numba looks only at a kernel's own file, although it compiles imported constants and helpers into the
    kernel. It also raises if its disk is full, and in every later run once one of its files is damaged.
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
        usual_key = super()._index_key(signature, codegen)
        return usual_key, fingerprint(self._py_func), bool(numba.config.BOUNDSCHECK)


def fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the constants and compiled helpers that ``function`` uses, directly or through others."""
    digest = hashlib.sha256()
    waiting = [function]
    seen = {function}
    while waiting:
        current = waiting.pop()
        for code in _code_objects(current.__code__):
            literals = [value for value in code.co_consts if not isinstance(value, CodeType | frozenset)]
            digest.update(code.co_code + repr(literals).encode())
        for value in _globals_used(current):
            helper = getattr(value, "py_func", None)
            if helper is None:
                digest.update(_constant_bytes(value))
            elif helper not in seen:
                seen.add(helper)
                waiting.append(helper)
    return digest.hexdigest()


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    """A function's own code, and that of the functions and comprehensions inside it."""
    yield code
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from _code_objects(value)


def _globals_used(function: Callable[..., Any]) -> Iterator[Any]:
    """The global values that a function names, including attributes of this package's modules."""
    names = [name for code in _code_objects(function.__code__) for name in code.co_names]
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and value.__name__.startswith("calibrator."):
            yield from (vars(value).get(attribute) for attribute in names)
        else:
            yield value


def _constant_bytes(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, int | float | str | bytes | tuple | np.generic):
        return repr(value).encode()
    if inspect.isclass(value) and issubclass(value, tuple):
        return repr(getattr(value, "_fields", ())).encode()
    return b""
