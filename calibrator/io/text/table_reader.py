"""Reading mothur's `.flow` and AmpliconNoise's `.dat`, which have a line for each read."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from calibrator.core import limits
from calibrator.core.reads import Reads
from calibrator.io.bare_signals import HUNDREDTHS, checked_signals, infer_cycle, is_in_hundredths, settle_key
from calibrator.io.flow_orders import CYCLE_454
from calibrator.io.source import Source
from calibrator.io.text.cells import has_summary_label, is_blank
from calibrator.io.text.flow_rows import FlowRow, diagnose, empty_cell, parse_row
from calibrator.io.text.lines import Line, read_lines
from calibrator.io.text.table_start import Sizes, TableStart, find_start, sizes_of
from calibrator.notices import reading

logger = logging.getLogger(__name__)

CONCATENATED = "several files were concatenated: give them as separate inputs"

_NO_LABEL = re.compile(r'("")?[\t,;|][\s,;|"]*\d')
_MOST_SUMMARY_ROWS = 10


def read_batches(source: Source) -> Iterator[Reads]:
    start = find_start(source)
    assert start is not None
    stated_reads, flows = start.sizes
    logger.debug("%s: reads of %d flows follow line %d", source.name, flows, start.last_header_line)
    lines = _without_summary(source, _lines_of_reads(source, start))
    done = 0
    for batch in batches_of_rows(source, _rows(source, lines, start), flows):
        done += len(batch)
        yield batch
    if stated_reads is None:
        return
    if done < stated_reads:
        raise source.error(f"truncated: the file ends after {done:,} of its {stated_reads:,} reads")
    if done > stated_reads:
        source.warn(reading.FIRST_LINE_COUNTS_TOO_FEW, stated=stated_reads, found=done)


def batches_of_rows(source: Source, rows: Iterator[FlowRow], flows: int) -> Iterator[Reads]:
    """Gather rows into batches. The first decides the scale, flow order and key for the whole file."""
    limits.check_flows(source.name, flows)
    needs_scaling = False
    cycle = ""
    key = ""
    done = 0
    while batch := list(islice(rows, limits.batch_size(flows))):
        signals = checked_signals(source, _padded_signals(batch, flows), done)
        names = [row.name for row in batch]
        limits.check_names(source.name, names, done)
        ends = np.array([row.length for row in batch])
        if ends.max() > flows:
            source.warn(reading.LENGTHS_BEYOND_FLOWS)
        if done == 0:
            needs_scaling = is_in_hundredths(signals)
        if needs_scaling:
            source.warn(reading.SIGNALS_IN_HUNDREDTHS)
            signals /= HUNDREDTHS
        if done == 0:
            cycle = infer_cycle(source, signals, ends)
            key = settle_key(source, signals, cycle)
        done += len(batch)
        yield Reads.from_signals(signals, cycle, key, names, ends)


def _padded_signals(rows: list[FlowRow], flows: int) -> np.ndarray:
    signals = np.zeros((len(rows), flows))
    for number, row in enumerate(rows):
        signals[number, : len(row.signals)] = row.signals
    return signals


def _lines_of_reads(source: Source, start: TableStart) -> Iterator[Line]:
    for line in read_lines(source):
        # Tables that were joined repeat their column names.
        is_header = line.number <= start.last_header_line or line.text == start.header_text
        if not is_header and not is_blank(line.text):
            yield line


def _without_summary(source: Source, lines: Iterable[Line]) -> Iterator[Line]:
    """Leave out a spreadsheet's totals at the end. Higher up, such a label can only be the name of a read."""
    held: list[Line] = []
    has_names = False
    for line in lines:
        is_nameless = _NO_LABEL.match(line.text) is not None
        if not is_nameless:
            has_names = True
        may_be_summary = has_summary_label(line.text) or (is_nameless and has_names)
        if may_be_summary and len(held) < _MOST_SUMMARY_ROWS:
            held.append(line)
        else:
            yield from held
            held = []
            yield line
    for line in held:
        source.warn(reading.SUMMARY_ROW_IGNORED, line=line.number)


def _rows(source: Source, lines: Iterable[Line], start: TableStart) -> Iterator[FlowRow]:
    parse = start.layout.parse_row if start.layout else parse_row
    explain = start.layout.diagnose if start.layout else diagnose
    for line in lines:
        row = parse(line.text)
        # A read's name may start with #, so a comment is known by not being a read.
        if line.text.lstrip(' \t"').startswith("#") and (row is None or len(row.signals) == 0):
            continue
        if sizes_of(line.text) and not (row and row.length == 0):
            raise source.line_error(line.number, CONCATENATED)
        if row is None:
            raise source.line_error(line.number, explain(line.text))
        check_row(source, line, row, start.sizes)
        yield row


def check_row(source: Source, line: Line, row: FlowRow, sizes: Sizes) -> None:
    """Refuse a row that lacks signals or has too many."""
    count = len(row.signals)
    if count == sizes.flows:
        return
    mismatch = f"it has {count} signals, for {sizes.flows} flows"
    if count > sizes.flows:
        raise source.line_error(line.number, mismatch)
    column = empty_cell(line.text, sizes.flows)
    if column:
        raise source.line_error(line.number, f"column {column} is empty")
    # PyroNoise reads whole cycles up to the length, so a line of a .dat need hold no more.
    whole_cycles = row.length - row.length % len(CYCLE_454)
    if sizes.reads is None or count < whole_cycles:
        raise source.line_error(line.number, f"truncated: {mismatch}")
