"""The sink that counts what the report needs from every read."""

from collections import Counter
from typing import NamedTuple

from calibrator.core.reads import Reads
from calibrator.decoding.qualities import ExpectedErrors
from calibrator.engine.called import Called
from calibrator.qc import RunCounters
from calibrator.qc.chip_map import ChipMap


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
        return _BatchTotals(reads, RunCounters.of(called.batch.as_given(), reads), called.expected_errors())

    def add(self, prepared: _BatchTotals) -> None:
        self.counters += prepared.counters
        self.errors = self.errors.plus(prepared.errors)
        self.chip.add(prepared.reads)
        self.rejected.update(filter(None, prepared.reads.columns.get("left_out", ())))

    def add_stored(self, reads: Reads) -> None:
        """Count reads that are not called again."""
        self.add(_BatchTotals(reads, RunCounters.of(reads, reads), ExpectedErrors()))
