"""Writing mothur's `.flow` and AmpliconNoise's `.dat`: a line of sizes, and then a line for each read."""

from __future__ import annotations

import numpy as np

from calibrator.core.flow_order import spell_out
from calibrator.core.reads import Reads
from calibrator.io.flow_orders import CYCLE_454
from calibrator.io.read_names import printable_names
from calibrator.io.text.signals import signal_texts
from calibrator.io.writer import EMPTY_INSERT, Writer
from calibrator.notices import writing

_DAT_LINE_BYTES = 65_536


class _TableWriter(Writer):
    holds_phased = False

    def _lines(self, reads: Reads) -> list[bytes]:
        inserts = reads.calls.inserts() if reads.calls else reads.inserts
        # Both denoisers work in whole cycles, and fail on a read that has none.
        has_cycle = inserts.end >= len(CYCLE_454)
        has_insert = inserts.end > inserts.first
        kept_rows = np.flatnonzero(has_cycle & has_insert).tolist()
        self.leave_out(EMPTY_INSERT, len(reads) - len(kept_rows))
        names = printable_names(reads.names, one_word=True)
        lengths = inserts.end.tolist()
        signals = signal_texts(reads.signals, " ")
        return [b"%b %d%b\n" % (names[row], lengths[row], signals[row]) for row in kept_rows]


class FlowWriter(_TableWriter):
    def _start(self, reads: Reads) -> None:
        self.stream.write(b"%d\n" % reads.flows)

    def _write(self, reads: Reads) -> None:
        self.stream.write(b"".join(self._lines(reads)))


class DatWriter(_TableWriter):
    header_last = True

    def _start(self, reads: Reads) -> None:
        if reads.flow_order != spell_out(CYCLE_454, reads.flows):
            self.warn(writing.AMPLICONNOISE_FLOW_ORDER)

    def _write(self, reads: Reads) -> None:
        lines = self._lines(reads)
        if any(len(line) >= _DAT_LINE_BYTES for line in lines):
            self.warn(writing.AMPLICONNOISE_LONG_LINES, limit=_DAT_LINE_BYTES)
        self.stream.write(b"".join(lines))

    def _header(self) -> bytes:
        return b"%d %d\n" % (self.written, len(self.flow_order))
