"""Writing the text dump of an SFF as Roche's sffinfo does, which is what QIIME reads."""

from __future__ import annotations

from functools import cache

import numpy as np

from calibrator.core.reads import Calls, Reads
from calibrator.io.read_names import printable_names
from calibrator.io.sff import layout
from calibrator.io.sff.storable import bases_with_clips_in_lower_case
from calibrator.io.text.signals import signal_texts
from calibrator.io.writer import Writer

_HIGHEST_QUALITY = 255
_HEADER = """\
Common Header:
  Magic Number:  0x2E736666
  Version:       0001
  Index Offset:  0
  Index Length:  0
  # of Reads:    {reads}
  Header Length: {length}
  Key Length:    {key_length}
  # of Flows:    {flows}
  Flowgram Code: 1
  Flow Chars:    {flow_order}
  Key Sequence:  {key}
"""
_READ = b"""
>%(name)b
  Read Header Len:  %(header_length)d
  Name Length:      %(name_length)d
  # of Bases:       %(base_count)d
  Clip Qual Left:   %(quality_left)d
  Clip Qual Right:  %(quality_right)d
  Clip Adap Left:   %(adapter_left)d
  Clip Adap Right:  %(adapter_right)d

Flowgram:%(signals)b
Flow Indexes:\t%(flows)b
Bases:\t%(bases)b
Quality Scores:\t%(qualities)b
"""
_CLIP_FIELDS = (b"quality_left", b"quality_right", b"adapter_left", b"adapter_right")


class SffTextWriter(Writer):
    header_last = True
    holds_phased = False

    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        offsets = calls.offsets.tolist()
        clips = _explicit_clips(calls).tolist()
        signals = signal_texts(reads.signals, "\t")
        bases = bases_with_clips_in_lower_case(calls)
        numerals = _numerals(max(reads.flows, _HIGHEST_QUALITY))
        flows = numerals[calls.flows + 1].tolist()
        qualities = numerals[calls.qualities].tolist()
        records = []
        for row, name in enumerate(printable_names(reads.names)):
            span = slice(offsets[row], offsets[row + 1])
            fields = {
                b"name": name,
                b"header_length": layout.padded(layout.READ_HEADER_BYTES + len(name)),
                b"name_length": len(name),
                b"base_count": len(bases[row]),
                b"signals": signals[row],
                b"flows": b"\t".join(flows[span]),
                b"bases": bases[row],
                b"qualities": b"\t".join(qualities[span]),
            }
            fields.update(zip(_CLIP_FIELDS, clips[row], strict=True))
            records.append(_READ % fields)
        self.stream.write(b"".join(records))

    def _header(self) -> bytes:
        text = _HEADER.format(
            reads=self.written,
            length=len(layout.file_header(0, self.flow_order, self.key)),
            key_length=len(self.key),
            flows=len(self.flow_order),
            flow_order=self.flow_order,
            key=self.key,
        )
        return text.encode()


def _explicit_clips(calls: Calls) -> np.ndarray:
    """The clips with each right quality clip on a base, because QIIME reads 0 as "no bases"."""
    sizes = np.diff(calls.offsets)
    clips = calls.clips.copy()
    rights = clips[:, layout.QUALITY_RIGHT]
    clips[:, layout.QUALITY_RIGHT] = np.where(rights > 0, np.minimum(rights, sizes), sizes)
    return clips


@cache
def _numerals(highest: int) -> np.ndarray:
    """The text of each whole number up to ``highest``. Looking it up is far faster than formatting it."""
    return np.array([b"%d" % number for number in range(highest + 1)], object)
