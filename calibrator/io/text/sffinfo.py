"""The text dump of an SFF. It is read with the labels of Roche's sffinfo or of mothur, and written as
sffinfo does, which is what QIIME reads.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from calibrator import notices
from calibrator.core import limits
from calibrator.core.reads import Calls, Reads
from calibrator.errors import InputError
from calibrator.io.inference import (
    HUNDREDTHS,
    checked_signals,
    fit_to_flows,
    is_in_hundredths,
    settle_flow_order,
)
from calibrator.io.read_names import printable_names
from calibrator.io.sff import layout
from calibrator.io.sff.writer import bases_with_clips_in_lower_case
from calibrator.io.source import Source
from calibrator.io.text.lines import (
    Line,
    first_lines,
    is_blank,
    is_comment,
    is_number,
    numbers,
    quoted,
    read_lines,
)
from calibrator.io.text.tables import signal_texts
from calibrator.io.writer import Writer

_FIRST_LABELS = ("common header", "magic number")
_CLIP_LABELS = ("clip qual left", "clip qual right", "clip adap left", "clip adap right")
# The values of these may be wrapped over several lines.
_ARRAY_LABELS = ("flowgram", "flow indexes", "bases", "quality scores")
# A spreadsheet fills up each row with separators, and may quote any cell.
_PADDING = ' \t,;|"'
_LARGEST_COUNT = 2**32 - 1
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


class _DumpedRead(NamedTuple):
    name: str
    signals: np.ndarray
    calls: Calls


class _Section:
    """The common header or one read: the text after each label, with the number of its line."""

    def __init__(self, source: Source, line: int, name: str | None = None) -> None:
        self._source = source
        self._line = line
        self.name = name  # The common header has none.
        self.entries: dict[str, Line] = {}

    def add(self, label: str, line: Line) -> None:
        if label == _FIRST_LABELS[0] and self.name is not None:
            raise self._source.line_error(
                line.number, "several files were concatenated: give them separately"
            )
        if label in _ARRAY_LABELS and (label in self.entries or self.name is None):
            raise self._source.line_error(line.number, "a read has no line with > and its name")
        self.entries[label] = line

    def extend(self, label: str, more_text: str) -> None:
        number, text = self.entries[label]
        if len(text) > limits.MAX_LINE_LENGTH:
            raise self.error(label, f"over the limit of {limits.MAX_LINE_LENGTH:,} characters")
        self.entries[label] = Line(number, f"{text} {more_text}")

    def error(self, label: str, cause: str) -> InputError:
        return self._source.line_error(self.entries[label].number, f"{label}: {cause}")

    def text(self, label: str) -> str:
        if label not in self.entries:
            raise self._source.line_error(self._line, f"truncated or damaged: no line of {label!r} follows")
        return self.entries[label].text

    def letters(self, label: str) -> str:
        return "".join(self.text(label).split())

    def values(self, label: str, count: int) -> np.ndarray:
        cells = _split_values(self.text(label), count)
        values = numbers(cells)
        if values is None:
            wrong = next(cell for cell in cells if not is_number(cell))
            raise self.error(label, f"{quoted(wrong)} is not a number")
        if len(values) != count:
            raise self.error(label, f"truncated or damaged: {len(values)} values where {count} belong")
        return values

    def integers(self, label: str, count: int, least: int, most: int) -> np.ndarray:
        values = self.values(label, count)
        allowed = np.clip(np.floor(values), least, most)
        if not np.array_equal(values, allowed):
            raise self.error(label, f"expected whole numbers from {least} to {most}")
        return values.astype(np.int64)

    def integer(self, label: str, most: int) -> int:
        return int(self.integers(label, 1, 0, most)[0])


def is_sffinfo(source: Source) -> bool:
    return _first_line(source) is not None


def _first_line(source: Source) -> int | None:
    """The number of the line on which the dump starts, below any titles."""
    for line in first_lines(source):
        if line.text.lstrip(_PADDING).lower().startswith(_FIRST_LABELS):
            return line.number
    return None


def read_batches(source: Source) -> Iterator[Reads]:
    sections = _sections(source)
    header = next(sections)
    stated_reads = header.integer("# of reads", _LARGEST_COUNT)
    done = 0
    for batch in _batches(source, header, sections):
        done += len(batch)
        yield batch
    if done < stated_reads:
        raise source.error(f"truncated: the file ends after {done:,} of its {stated_reads:,} reads")
    if done > stated_reads:
        source.warn(notices.HEADER_COUNTS_TOO_FEW, stated=stated_reads, found=done)


def _batches(source: Source, header: _Section, sections: Iterator[_Section]) -> Iterator[Reads]:
    flows = header.integer("# of flows", _LARGEST_COUNT)
    limits.check_flows(source.name, flows)
    stated_order = header.letters("flow chars") if "flow chars" in header.entries else ""
    key = layout.settle_key(source, header.text("key sequence"))
    dumped_reads = (_parse_read(section, flows) for section in sections)
    flow_order = ""
    needs_scaling = False
    done = 0
    while batch := list(islice(dumped_reads, limits.batch_size(flows))):
        names = [read.name for read in batch]
        limits.check_names(source.name, names, done)
        signals = checked_signals(source, np.stack([read.signals for read in batch]), done)
        calls = Calls.concatenate([read.calls for read in batch])
        # The first batch decides the flow order and the scale for the whole file.
        if done == 0:
            stated_order = fit_to_flows(stated_order, flows)
            flow_order = settle_flow_order(source, stated_order, calls, key, source.flow_order)
            needs_scaling = is_in_hundredths(signals) and not (signals % 1).any()
        if needs_scaling:
            source.warn(notices.SIGNALS_IN_HUNDREDTHS)
            signals /= HUNDREDTHS
        layout.warn_of_odd_clips(source, calls)
        done += len(batch)
        yield Reads(signals, flow_order, key, names, calls.inserts(flow_order, key), calls)


def _sections(source: Source) -> Iterator[_Section]:
    """The common header, and then each read."""
    first_line = _first_line(source) or 1
    section = _Section(source, first_line)
    label = ""
    for number, text in read_lines(source):
        if number < first_line or is_blank(text):
            continue
        text = text.strip()
        if text.startswith((">", '">')):
            yield section
            section = _Section(source, number, _name_on(text))
            label = ""
        elif ":" in text:
            title, _, value = text.replace('"', " ").partition(":")
            label = _label_of(title)
            section.add(label, Line(number, value.strip(_PADDING)))
        elif label in _ARRAY_LABELS and not is_comment(text):
            section.extend(label, text)
    yield section


def _name_on(text: str) -> str:
    if text.startswith('"'):
        text = text.strip(_PADDING)
    return text[1:].rstrip(",;").strip()


def _label_of(title: str) -> str:
    """A label in lower case, and as Roche spells it."""
    words = title.strip(_PADDING).lower().split()
    return " ".join(words).replace("number of", "# of")


def _split_values(text: str, count: int) -> list[str]:
    """A comma divides values, unless something else does: then it is a decimal comma."""
    cells = text.replace(";", " ").replace("|", " ").split()
    if "," not in text:
        return cells
    is_undivided = len(cells) == 1 and count > 1
    if is_undivided or "." in text or ", " in text:
        return text.replace(",", " ").split()
    return cells


def _parse_read(section: _Section, flows: int) -> _DumpedRead:
    signals = section.values("flowgram", flows)
    bases = section.letters("bases")
    wrong = re.search("[^A-Za-z]", bases)
    if wrong:
        raise section.error("bases", f"{wrong[0]!r} is not a nucleotide")
    if len(bases) > limits.MAX_BASES:
        raise section.error("bases", f"there are more than the limit of {limits.MAX_BASES:,}")
    flow_indexes = section.integers("flow indexes", len(bases), 1, flows)
    if (np.diff(flow_indexes) < 0).any():
        raise section.error("flow indexes", "they must never fall")
    qualities = section.integers("quality scores", len(bases), 0, _HIGHEST_QUALITY)
    clips = [section.integer(label, limits.MAX_BASES) for label in _CLIP_LABELS]
    calls = Calls(
        offsets=np.array([0, len(bases)]),
        bases=np.frombuffer(bases.upper().encode(), np.uint8),
        flows=flow_indexes.astype(np.int32) - 1,
        qualities=qualities.astype(np.uint8),
        clips=np.array([clips], np.int32),
    )
    return _DumpedRead(section.name or "", signals, calls)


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
