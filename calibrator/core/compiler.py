"""How numba turns our functions into machine code.

These classes and the option ``_nrt`` are private parts of numba, so its version has an upper bound.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import codegen, compiler, registry
from numba.core.compiler_lock import global_compiler_lock
from numba.core.types.misc import unliteral

from calibrator.core.kernel_cache import KernelCache, processor


class _KernelCodegen(codegen.JITCPUCodegen):
    """Makes machine code for a class of processors, where numba's own makes it for this one alone."""

    def _get_host_cpu_name(self) -> str:
        return processor()

    def _get_host_cpu_features(self) -> str:
        return ""


class _HelperLibrary(codegen.JITCodeLibrary):
    """A helper's code, left for its kernel to finish.

    numba would optimise it and make machine code of it, and then again within each caller up to the kernel.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _HelperCodegen(_KernelCodegen):
    _library_class = _HelperLibrary

    def set_env(self, name: str, environment: Any) -> None:
        """There is no machine code that could refer to it."""


class _KernelCompiler(compiler.Compiler):
    codegen_class = _KernelCodegen

    @classmethod
    @cache
    def codegen(cls) -> Any:
        return cls.codegen_class("calibrator")

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.codegen().create_library(function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _HelperCompiler(_KernelCompiler):
    codegen_class = _HelperCodegen


class _Compiled(registry.CPUDispatcher):
    """A function that is compiled on first use."""

    pipeline = _HelperCompiler

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        shared = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=shared | options, pipeline_class=self.pipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # numba would compile a further form for each constant that is passed, and for each counter's start.
        return super().get_call_template(tuple(map(unliteral, arguments)), keywords)


class _Kernel(_Compiled):
    """One that Python can call, and that is kept on disk."""

    pipeline = _KernelCompiler

    def __init__(self, function: Callable[..., Any], options: dict[str, Any], checksum: int) -> None:
        super().__init__(function, options)
        self._cache = KernelCache(function, checksum)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, self._cache.claims:
            return super().compile(signature)


_dispatchers: dict[Callable[..., Any], _Compiled] = {}


@global_compiler_lock
def dispatcher(function: Callable[..., Any], options: dict[str, Any], checksum: int) -> Any:
    """What compiles a function and calls it, the same on every thread. ``checksum`` is that of its file."""
    if numba.config.DISABLE_JIT:
        return function
    if function not in _dispatchers:
        is_helper = options.get("no_cpython_wrapper")
        made = _Compiled(function, options) if is_helper else _Kernel(function, options, checksum)
        _dispatchers[function] = made
    return _dispatchers[function]
