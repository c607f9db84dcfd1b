"""The named reads of an input, whatever its format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.evaluation.store import ReadVersion
from calibrator.io.sequences import is_sequence_file, read_sequences

Input = str | os.PathLike[str] | Reads
NamedReads = Iterator[tuple[str, ReadVersion]]


def input_name(source: Input, number: int) -> str:
    """What messages and tables call the input with this number, from 0."""
    if isinstance(source, Reads):
        return f"input {number + 1}"
    return os.fspath(source)


def named_reads(source: Input, name: str, reader_options: dict[str, Any]) -> NamedReads:
    """Each read's name and insert. Flowgrams give their stored calls."""
    if isinstance(source, Reads):
        yield from _stored_inserts(source, name)
        return
    with io.rereadable(source) as path:
        if is_sequence_file(path):
            for read_name, bases, qualities in read_sequences(path):
                yield read_name, ReadVersion(bases, qualities)
            return
        with io.open(path, **reader_options) as reader:
            for batch in reader:
                yield from _stored_inserts(batch, name)


def _stored_inserts(batch: Reads, name: str) -> NamedReads:
    if batch.phased and batch.calls is None:
        raise InputError(name, "it holds raw signals and no calls: calibrate it, and evaluate the reads")
    calls = batch.stored_calls()
    starts, stops = calls.insert_bounds()
    for read_name, bases, start, stop in zip(batch.names, batch.sequences(), starts, stops, strict=True):
        # Bases that come from rounding the signals have no qualities worth judging.
        qualities = None if batch.calls is None else calls.qualities[start:stop]
        yield read_name, ReadVersion(bases, qualities, calls.flows[start:stop])
