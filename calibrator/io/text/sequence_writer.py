"""Writing each read's insert as FASTA or FASTQ."""

from __future__ import annotations

import numpy as np

from calibrator.core.reads import Calls, Reads
from calibrator.io.read_names import printable_names
from calibrator.io.writer import EMPTY_INSERT, Writer

PHRED_OFFSET = 33
MAX_PHRED = 93
# A table for `bytes.translate`, from each quality to its letter.
_QUALITY_LETTERS = bytes(min(quality, MAX_PHRED) + PHRED_OFFSET for quality in range(256))


class _InsertWriter(Writer):
    one_flow_order = False
    needs_signals = False

    def _inserts(self, reads: Reads, calls: Calls) -> list[tuple[bytes, slice]]:
        """The name of each read that has an insert, and where that lies among the bases."""
        names = printable_names(reads.names)
        starts, stops = calls.insert_bounds()
        spans = list(map(slice, starts.tolist(), stops.tolist()))
        kept_rows = np.flatnonzero(starts < stops).tolist()
        self.leave_out(EMPTY_INSERT, len(reads) - len(kept_rows))
        return [(names[row], spans[row]) for row in kept_rows]


class FastaWriter(_InsertWriter):
    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        bases = calls.bases.tobytes()
        records = []
        for name, span in self._inserts(reads, calls):
            records.append(b">%b\n%b\n" % (name, bases[span]))
        self.stream.write(b"".join(records))


class FastqWriter(_InsertWriter):
    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        bases = calls.bases.tobytes()
        qualities = calls.qualities.tobytes().translate(_QUALITY_LETTERS)
        records = []
        for name, span in self._inserts(reads, calls):
            records.append(b"@%b\n%b\n+\n%b\n" % (name, bases[span], qualities[span]))
        self.stream.write(b"".join(records))
