"""What Python callers may pass as reads, and the independence test on it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

from calibrator import io
from calibrator.core.reads import Reads, checked_signals
from calibrator.core.threads import thread_count
from calibrator.emission.options import FitOptions
from calibrator.errors import InputError, UsageError
from calibrator.io.bare_signals import find_key
from calibrator.io.flow_orders import cycle_of
from calibrator.pipeline.run import RunInMemory
from calibrator.pipeline.stages import BackgroundChoice, fit_sample, resolve_background
from calibrator.pipeline.survey import survey_run
from calibrator.qc import IndependenceResult


def as_reads(given: Any, flow_order: str | None, key: str | None) -> Reads:
    """A batch from batches, files, SeqRecords or bare signals. Only the last need ``flow_order``."""
    if isinstance(given, Reads):
        return given
    if isinstance(given, str | os.PathLike):
        return io.read(given)
    if _is_record(given):
        given = [given]
    if isinstance(given, Iterable) and not hasattr(given, "__array__"):
        if not (given := list(given)):
            raise InputError("reads", "there are no reads")
        if all(isinstance(item, Reads | str | os.PathLike) for item in given):
            return Reads.concatenate([as_reads(item, flow_order, key) for item in given])
        if _is_record(given[0]):
            from calibrator.io.records import reads_from_records

            return reads_from_records(given)
    if flow_order is None:
        raise UsageError("bare signals need a flow order, such as flow_order='TACG'")
    cycle = cycle_of(flow_order)
    if key is None:
        given = checked_signals(given)
        key = find_key(given, cycle) if len(given) else ""
    return Reads.from_signals(given, cycle, key)


def is_one_read(given: Any) -> bool:
    """Whether results should have no axis of reads."""
    if isinstance(given, Sequence):
        return len(given) > 0 and isinstance(given[0], Real)
    return _is_record(given) or len(getattr(given, "shape", ())) == 1


def _is_record(given: Any) -> bool:
    return hasattr(given, "letter_annotations")


def independence_test(
    reads: Any,
    *,
    background: BackgroundChoice = "iid",
    alpha: float = 0.05,
    flow_order: str | None = None,
    key: str | None = None,
) -> IndependenceResult:
    """Test whether a run's bases behave as independent, or as ``background`` says.

    ``reads`` is anything that `Calibrator.fit` takes. The run is calibrated first, so drift is no dependence.
    """
    options = FitOptions(background=resolve_background(background), threads=thread_count(None))
    sample = survey_run(RunInMemory(as_reads(reads, flow_order, key))).sample
    return fit_sample(sample, options).test_independence(alpha)
