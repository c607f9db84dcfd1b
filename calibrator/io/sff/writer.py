"""Writing SFF that Biopython, vsearch and mothur all accept: always padded, and with no index."""

from __future__ import annotations

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.errors import OutputError
from calibrator.io.sff import layout
from calibrator.io.sff.storable import storable_calls, to_hundredths
from calibrator.io.writer import Writer

_MAX_CLIP = 65_535


class SffWriter(Writer):
    seeks = True
    holds_phased = False

    def _start(self, reads: Reads) -> None:
        # The number of reads is filled in at the end.
        self.stream.write(layout.file_header(0, self.flow_order, self.key))

    def _write(self, reads: Reads) -> None:
        from calibrator.io.sff.writer_kernels import pack

        arrays = self._arrays_of(reads)
        header_sizes = layout.READ_HEADER_BYTES + np.diff(arrays.name_offsets)
        base_sizes = layout.BYTES_PER_BASE * np.diff(arrays.base_offsets)
        data_sizes = layout.BYTES_PER_FLOW * reads.flows + base_sizes
        offsets = layout.offsets_of(layout.padded(header_sizes) + layout.padded(data_sizes))
        data = np.zeros(offsets[-1], np.uint8)
        pack(arrays, offsets, data)
        self.stream.write(data.data)

    def _arrays_of(self, reads: Reads) -> layout.RecordArrays:
        calls = storable_calls(reads.stored_calls())
        if calls.clips.max() > _MAX_CLIP:
            raise OutputError(self.name, f"SFF cannot clip a read of more than {_MAX_CLIP:,} bases")
        names = [name.encode(errors="replace") for name in reads.names]
        name_lengths = np.array([len(name) for name in names])
        if name_lengths.max() > limits.MAX_NAME_LENGTH:
            raise OutputError(self.name, f"a name is over the limit of {limits.MAX_NAME_LENGTH:,} bytes")
        return layout.RecordArrays(
            signals=to_hundredths(reads.signals),
            name_offsets=layout.offsets_of(name_lengths),
            names=np.frombuffer(b"".join(names), np.uint8),
            base_offsets=calls.offsets,
            bases=calls.bases,
            flows=calls.flows,
            qualities=calls.qualities,
            clips=calls.clips,
        )

    def _finish(self) -> None:
        end = self.stream.tell()
        self.stream.seek(0)
        self.stream.write(layout.file_header(self.written, self.flow_order, self.key))
        self.stream.seek(end)
