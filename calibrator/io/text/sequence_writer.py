"""Writing each read's insert as FASTA or FASTQ."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from calibrator.core.reads import Reads
from calibrator.io.read_names import printable_names
from calibrator.io.writer import EMPTY_INSERT, Writer

PHRED_OFFSET = 33
MAX_PHRED = 93
_MARKUP_BYTES = 5  # A FASTQ record has so many besides its name's line, its bases and its qualities.


class FastaWriter(Writer):
    one_flow_order = False
    needs_signals = False
    has_qualities: ClassVar[bool] = False

    def _write(self, reads: Reads) -> None:
        from calibrator.io.text.sequence_kernels import Sequences, lay_out

        calls = reads.stored_calls()
        starts, stops = calls.insert_bounds()
        self.leave_out(EMPTY_INSERT, int(np.count_nonzero(starts >= stops)))
        names = np.frombuffer(b"\n".join(printable_names(reads.names)) + b"\n", np.uint8)
        name_offsets = np.append(0, np.flatnonzero(names == ord("\n")) + 1)
        sequences = Sequences(names, name_offsets, calls.bases, calls.qualities, starts, stops)
        room = len(names) + 2 * (stops - starts).sum() + _MARKUP_BYTES * len(reads)
        text = np.empty(room, np.uint8)
        size = lay_out(sequences, self.has_qualities, text)
        self.stream.write(text[:size].data)


class FastqWriter(FastaWriter):
    has_qualities = True
