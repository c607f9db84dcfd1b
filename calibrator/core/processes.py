"""Further processes of this same installation, which never outlive their work."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from calibrator.core import cleanup

# The setting of the collector is that of the command, and saves a tenth of the compiler's time.
_CALL = "import gc, pkgutil, sys; gc.set_threshold(200_000); pkgutil.resolve_name(sys.argv[1])(*sys.argv[2:])"


@contextmanager
def calling(function: str, *arguments: str, stderr: int = subprocess.DEVNULL) -> Iterator[subprocess.Popen]:
    """A process that calls ``"module:name"``. It is killed if it has not ended when the block does."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _CALL, function, *arguments],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=stderr,
    )
    cleanup.register(process.kill)
    with process:
        try:
            yield process
        finally:
            process.kill()
            cleanup.unregister(process.kill)
