"""The entry point, its one error boundary, and the settings of the process."""

import argparse
import ctypes
import gc
import io
import os
import pkgutil
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NoReturn

from calibrator.cli.arguments import parse_arguments
from calibrator.cli.terminal import log_to_terminal, tell
from calibrator.core import cleanup
from calibrator.errors import CalibratorError, UsageError, for_commands

FAILED = 1
WRONG_USAGE = 2
INTERRUPTED = 130
_STOPS = {"SIGINT": "interrupted", "SIGTERM": "terminated", "SIGHUP": "hung up"}
# These are from malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


Parse = Callable[[list[str]], argparse.Namespace]


def main(arguments: Sequence[str] | None = None, parse: Parse = parse_arguments) -> int:
    """Run a command and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        args = parse(arguments)
        with log_to_terminal(args.debug, quiet=getattr(args, "quiet", False)):
            status = pkgutil.resolve_name(f"calibrator.cli.{args.function}")(args)
        if sys.stdout is not None:
            sys.stdout.flush()
        return status
    except (Exception, KeyboardInterrupt) as error:
        if "--debug" in arguments:
            raise
        status, message = _explain(error)
        tell(f"calibrator: {message}")
        return status


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, "interrupted"
    if isinstance(error, CalibratorError):
        return WRONG_USAGE if isinstance(error, UsageError) else FAILED, f"error: {for_commands(error)}"
    if isinstance(error, BrokenPipeError):
        return FAILED, "error: the pipe was closed before all the output was written"
    if isinstance(error, OSError):
        return FAILED, f"error: {error.filename or 'input or output'}: {error.strerror or error}"
    if isinstance(error, MemoryError):
        return FAILED, "error: out of memory; fewer --threads need less"
    return FAILED, f"internal error: {error!r}; please report it with the output of --debug"


def _stop(number: int, frame: object) -> NoReturn:
    for name in _STOPS:
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    cleanup.remove_all()
    tell(f"calibrator: {_STOPS[signal.Signals(number).name]}")
    os._exit(128 + number)


def _handle_stops() -> None:
    for name in _STOPS:
        if not hasattr(signal, name) or (name == "SIGINT" and "--debug" in sys.argv):
            continue
        number = getattr(signal, name)
        # A signal that is ignored, as under nohup, stays ignored.
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)


def _buffer_standard_output() -> None:
    """With PYTHONUNBUFFERED set, `print` would not notice that a full disk took only a part of its text."""
    unbuffered = sys.stdout
    if isinstance(getattr(unbuffered, "buffer", None), io.RawIOBase):
        descriptor = unbuffered.fileno()
        sys.stdout = os.fdopen(
            descriptor, "w", encoding=unbuffered.encoding, errors=unbuffered.errors, closefd=False
        )


def _tune_process() -> None:
    """Settings for speed that a library should not make in someone else's program."""
    # We divide the work ourselves, and a second pool of threads would only spin beside ours.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes many lasting objects, which the usual setting keeps searching for garbage.
    gc.set_threshold(200_000)
    # glibc hands freed arrays back at once, and the next batch then pays for each page again.
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        # Each thread would keep so much for itself, where no other thread can use it.
        mallopt(_M_ARENA_MAX, 1)


def run_and_exit(parse: Parse = parse_arguments) -> NoReturn:
    """The console entry point. The steps of the workflow bring a ``parse`` of their own."""
    _handle_stops()
    _buffer_standard_output()
    _tune_process()
    try:
        status = main(parse=parse)
    except SystemExit as stop:
        status = int(stop.code or 0)
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    # Every file is closed by now. A normal exit would wait for threads that block on a pipe, complain again
    # about a closed one, and spend a quarter of a second taking the compiler apart.
    os._exit(status)
