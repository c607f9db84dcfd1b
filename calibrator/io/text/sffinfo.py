"""The text dump of an SFF: read with the labels of Roche's sffinfo or of mothur, written with Roche's."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import islice

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Calls, Reads
from calibrator.errors import InputError
from calibrator.io.bare_signals import checked_signals
from calibrator.io.flow_orders import settle_flow_order
from calibrator.io.read_names import printable_names
from calibrator.io.sff import layout as sff_layout
from calibrator.io.source import Source
from calibrator.io.text.lines import line_error, numbered_lines, numbers, quoted
from calibrator.io.text.signals import signal_texts
from calibrator.io.writer import Writer
from calibrator.notices import reading

_CLIPS = ("clip qual left", "clip qual right", "clip adap left", "clip adap right")
_ARRAYS = ("flowgram", "flow indexes", "bases", "quality scores")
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
>%b
  Read Header Len:  %d
  Name Length:      %d
  # of Bases:       %d
  Clip Qual Left:   %d
  Clip Qual Right:  %d
  Clip Adap Left:   %d
  Clip Adap Right:  %d

Flowgram:%b
Flow Indexes:\t%b
Bases:\t%b
Quality Scores:\t%b
"""


@dataclass
class _Section:
    """The common header, or one read: its labelled lines, each with its number."""

    source: Source
    line: int
    name: str
    entries: dict[str, tuple[int, str]] = field(default_factory=dict)

    def error(self, label: str, cause: str) -> InputError:
        return line_error(self.source, self.entries[label][0], f"{label}: {cause}")

    def text(self, label: str) -> str:
        if label not in self.entries:
            raise line_error(self.source, self.line, f"truncated or damaged: no line of {label!r} follows")
        return self.entries[label][1]

    def values(self, label: str, count: int) -> np.ndarray:
        text = self.text(label)
        # A comma divides values, unless something else does: then it is a decimal comma.
        fields = text.replace(";", " ").split()
        if "," in text and ("." in text or len(fields) == 1 < count or ", " in text):
            fields = text.replace(",", " ").split()
        if (values := numbers(fields)) is None:
            wrong = next(field for field in fields if numbers([field]) is None)
            raise self.error(label, f"{quoted(wrong)} is not a number")
        if len(values) != count:
            raise self.error(label, f"truncated or damaged: {len(values)} values where {count} belong")
        return values

    def integers(self, label: str, count: int, least: int, most: int) -> np.ndarray:
        values = self.values(label, count)
        if not ((values >= least) & (values <= most) & (values == np.floor(values))).all():
            raise self.error(label, f"expected whole numbers from {least} to {most}")
        return values.astype(np.int64)

    def integer(self, label: str, most: int) -> int:
        return int(self.integers(label, 1, 0, most)[0])


def _sections(source: Source) -> Iterator[_Section]:
    section, label = _Section(source, 1, ""), ""
    for number, line in numbered_lines(source):
        if line.startswith(">"):
            yield section
            section, label = _Section(source, number, line[1:].strip()), ""
        elif ":" in line:
            title, _, text = line.partition(":")
            label = " ".join(title.lower().split()).replace("number of", "# of")
            if label == "common header" and label not in section.entries and section.line > 1:
                raise line_error(source, number, "several files were concatenated: give them separately")
            if label in _ARRAYS and label in section.entries:
                raise line_error(source, number, "a read has no line with > and its name")
            section.entries[label] = number, text.strip(" \t,;")
        elif label in _ARRAYS and line.strip(" \t,;") and not line.startswith("#"):  # a wrapped line
            start, text = section.entries[label]
            if len(text) > limits.MAX_LINE_LENGTH:
                raise section.error(label, f"over the limit of {limits.MAX_LINE_LENGTH:,} characters")
            section.entries[label] = start, f"{text} {line}"
    yield section


def read_batches(source: Source) -> Iterator[Reads]:
    sections = _sections(source)
    header = next(sections)
    expected, flows = header.integer("# of reads", 2**32 - 1), header.integer("# of flows", 2**32 - 1)
    limits.check_flows(source.name, flows)
    stated = "".join(header.entries.get("flow chars", (0, ""))[1].split())
    key = sff_layout.settle_key(source, header.text("key sequence"))
    flow_order, done = "", 0
    parsed = (_parse_read(section, flows) for section in sections)
    while batch := list(islice(parsed, limits.batch_size(flows))):
        names, values, parts = (list(column) for column in zip(*batch, strict=True))
        limits.check_names(source.name, names, done)
        signals, calls = checked_signals(source, np.stack(values), done), Calls.concatenate(parts)
        flow_order = flow_order or settle_flow_order(
            source, stated[:flows].ljust(flows, "?"), calls, key, source.flow_order
        )
        sff_layout.warn_of_odd_clips(source, calls)
        done += len(batch)
        yield Reads(signals, flow_order, key, names, calls.inserts(flow_order, key), calls)
    if done < expected:
        raise source.error(f"truncated: the file ends after {done:,} of its {expected:,} reads")
    if done > expected:
        source.warn(reading.HEADER_COUNTS_TOO_FEW, stated=expected, found=done)


def _parse_read(section: _Section, flows: int) -> tuple[str, np.ndarray, Calls]:
    signals = section.values("flowgram", flows)
    bases = "".join(section.text("bases").split())
    if wrong := re.search("[^A-Za-z]", bases):
        raise section.error("bases", f"{wrong[0]!r} is not a nucleotide")
    if len(bases) > limits.MAX_BASES:
        raise section.error("bases", f"there are more than the limit of {limits.MAX_BASES:,}")
    base_flows = section.integers("flow indexes", len(bases), 1, flows) - 1
    if (np.diff(base_flows) < 0).any():
        raise section.error("flow indexes", "they must never fall")
    calls = Calls(
        np.array([0, len(bases)]),
        np.frombuffer(bases.upper().encode(), np.uint8),
        base_flows.astype(np.int32),
        section.integers("quality scores", len(bases), 0, 255).astype(np.uint8),
        np.array([[section.integer(label, limits.MAX_BASES) for label in _CLIPS]], np.int32),
    )
    return section.name, signals, calls


@cache
def _numerals(highest: int) -> np.ndarray:
    return np.array([b"%d" % number for number in range(highest + 1)], object)


class SffTextWriter(Writer):
    header_last = True
    holds_phased = False

    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        numerals = _numerals(max(reads.flows, 255))
        text, offsets = calls.bases.tobytes(), calls.offsets.tolist()
        starts, stops = (bounds.tolist() for bounds in calls.insert_bounds())
        # QIIME reads a right clip of 0 as "no bases".
        sizes, clips = np.diff(calls.offsets), calls.clips.copy()
        clips[:, 1] = np.where(clips[:, 1] > 0, np.minimum(clips[:, 1], sizes), sizes)
        indexes, scores = numerals[calls.flows + 1].tolist(), numerals[calls.qualities].tolist()
        names, flowgrams, records = printable_names(reads.names), signal_texts(reads.signals, "\t"), []
        for row, (name, flowgram) in enumerate(zip(names, flowgrams, strict=True)):
            first, start, stop, end = offsets[row], starts[row], stops[row], offsets[row + 1]
            lengths = (sff_layout.padded(sff_layout.READ_HEADER_BYTES + len(name)), len(name))
            bases = text[first:start].lower() + text[start:stop] + text[stop:end].lower()
            arrays = flowgram, b"\t".join(indexes[first:end]), bases, b"\t".join(scores[first:end])
            records.append(_READ % (name, *lengths, end - first, *clips[row], *arrays))
        self.stream.write(b"".join(records))

    def _header(self) -> bytes:
        return _HEADER.format(
            reads=self.written,
            length=len(sff_layout.file_header(0, self.flow_order, self.key)),
            key_length=len(self.key),
            flows=len(self.flow_order),
            flow_order=self.flow_order,
            key=self.key,
        ).encode()
