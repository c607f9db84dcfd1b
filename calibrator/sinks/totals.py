"""The sink that counts what the report needs from every read."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibrator.core.reads import Reads
from calibrator.decoding.qualities import ExpectedErrors
from calibrator.engine.call import Called
from calibrator.qc import RunCounters
from calibrator.qc.counters import ChipMap, ComparedLengths
from calibrator.samples.trimming import with_bounds


class _BatchTotals(NamedTuple):
    reads: Reads
    counters: RunCounters
    errors: ExpectedErrors


class RunTotals:
    def __init__(self) -> None:
        self.counters = RunCounters()
        self.errors = ExpectedErrors()
        self.chip = ChipMap()
        self.rejected: Counter[str] = Counter()  # The reads that a stage left out, by reason.

    def prepare(self, called: Called) -> _BatchTotals:
        reads = called.inserts_as_reads()
        return _BatchTotals(reads, count_called(called), called.expected_errors())

    def add(self, prepared: _BatchTotals) -> None:
        self.counters += prepared.counters
        self.errors = self.errors.plus(prepared.errors)
        self.chip.add(prepared.reads)
        self.rejected.update(filter(None, prepared.reads.columns.left_out))

    def add_stored(self, reads: Reads) -> None:
        """Count reads that are not called again."""
        self.add(_BatchTotals(reads, RunCounters.of(reads, reads), ExpectedErrors()))


def count_called(called: Called) -> RunCounters:
    """The counters of one batch, as it is written."""
    reads = without_left_out(called.inserts_as_reads())
    counters = RunCounters.of(called.batch.as_given(), reads)
    if called.calibration.model is None:
        return counters
    lengths = ComparedLengths(called.given_lengths(), called.posterior.lengths)
    return counters.with_errors(called.decoded, lengths, reads.inserts)


def without_left_out(reads: Reads) -> Reads:
    """The reads with empty inserts for those that are not written, which keeps every read in its row."""
    is_left_out = reads.columns.left_out != ""
    if not is_left_out.any():
        return reads
    calls = reads.stored_calls()
    starts, stops = calls.insert_bounds()
    calls = with_bounds(calls, starts, np.where(is_left_out, starts, stops))
    end = np.where(is_left_out, reads.inserts.first, reads.inserts.end)
    return replace(reads, calls=calls, inserts=reads.inserts._replace(end=end))
