"""Judges every input on the same reads and the same stretches of reference."""

from __future__ import annotations

import os
import sqlite3
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from importlib.util import find_spec
from typing import Any

import numpy as np

from calibrator import io
from calibrator.core.reads import Reads
from calibrator.errors import CalibratorError, InputError, OutputError, UsageError
from calibrator.evaluation.alignment import Truth, align
from calibrator.evaluation.mapping import Mapper
from calibrator.evaluation.result import FLOW_WINDOW, LONGEST_CLASS, Evaluation
from calibrator.evaluation.store import Read, Store
from calibrator.evaluation.tally import Tally
from calibrator.io.outputs import reporting
from calibrator.io.sequences import is_sequence_file, read_sequences

Input = str | os.PathLike[str] | Reads


def evaluate(
    *inputs: Input, reference: str | os.PathLike[str], per_read: bool | None = None, **reader_options: Any
) -> Evaluation:
    """Count the errors in each of ``inputs``, which are versions of the same reads, matched by name.

    An input is a FASTQ, FASTA or flowgram file, or a `Reads`; flowgrams are judged by their stored calls.
    Reads are mapped to the FASTA ``reference``, unless its records are named as they are and so hold each
    read's own truth; ``per_read`` overrules that guess. ``reader_options`` go to `calibrator.open`.
    """
    if not inputs:
        raise UsageError("there are no reads to evaluate")
    _require("edlib")
    names = [f"input {n + 1}" if isinstance(one, Reads) else os.fspath(one) for n, one in enumerate(inputs)]
    try:
        with closing(Store()) as store:
            store.add_reference(record[:2] for record in read_sequences(reference))
            if not any(store.reference()):
                raise InputError(reference, "it holds no bases")
            for number, source in enumerate(inputs):
                store.add(number, _reads_of(source, names[number], reader_options))
            if per_read is None:
                per_read = store.reference_is_per_read()
            comparison = _Comparison(names, None if per_read else _mapper(store))
            for truth, reads in store.matched(len(inputs), with_truth=per_read):
                comparison.add(truth, reads)
    except (sqlite3.OperationalError, sqlite3.DataError) as error:
        raise OutputError("the temporary folder", f"{error} (TMPDIR chooses another)") from error
    return comparison.result(os.fspath(reference))


class _Comparison:
    def __init__(self, names: list[str], mapper: Mapper | None) -> None:
        self.mapper = mapper
        self.tallies = [Tally(name) for name in names]
        self.compared = self.discordant = self.bases = 0
        self.bases_by_flow: Counter[int] = Counter()
        self.homopolymers = np.zeros(LONGEST_CLASS + 1, np.int64)

    def add(self, truth: str | None, reads: Sequence[Read | None]) -> None:
        hits = [self.mapper.hits(read.bases) if read and self.mapper else [] for read in reads]
        for tally, read, own in zip(self.tallies, reads, hits, strict=True):
            tally.reads += read is not None
            tally.missing += read is None
            tally.unmapped += read is not None and not (own or truth)
        if self.mapper and all(hits):
            truth = self.mapper.common_stretch(hits)
            self.discordant += not truth
        if truth and all(reads):
            self._compare(Truth(truth), list(filter(None, reads)))

    def _compare(self, truth: Truth, reads: list[Read]) -> None:
        alignments = [align(truth, read) for read in reads]
        windows = None
        for read, alignment in zip(reads, alignments, strict=True):
            if windows is None and read.flows is not None:  # one input places the bases for all
                windows = read.flows[alignment.read_places] // FLOW_WINDOW * FLOW_WINDOW
                self.bases_by_flow.update(windows.tolist())
        for tally, read, alignment in zip(self.tallies, reads, alignments, strict=True):
            tally.add(read, alignment, windows)
        self.compared += 1
        self.bases += len(truth.bases)
        self.homopolymers += np.bincount(truth.runs.clip(max=LONGEST_CLASS), minlength=LONGEST_CLASS + 1)

    def result(self, reference: str) -> Evaluation:
        if not self.compared:
            for tally in self.tallies:
                if not tally.reads:
                    raise InputError(tally.name, "it holds no reads with bases")
                if tally.unmapped == tally.reads:
                    raise InputError(tally.name, f"none of its reads was found in {reference}")
            names = ", ".join(tally.name for tally in self.tallies)
            raise InputError(names, "no read is in all of these, under one name and at one place")
        inputs = tuple(tally.result(self.bases, self.bases_by_flow) for tally in self.tallies)
        homopolymers = dict(enumerate(self.homopolymers[1:].tolist(), 1))
        return Evaluation(
            reference, self.mapper is None, self.compared, self.discordant, homopolymers, inputs
        )


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise CalibratorError(f"evaluate needs {package}: pip install 'flowgram-calibrator[evaluate]'")


def _mapper(store: Store) -> Mapper:
    _require("mappy")
    with reporting("the temporary folder"):
        return Mapper(store.reference())


def _reads_of(source: Input, name: str, reader_options: dict[str, Any]) -> Iterator[tuple[str, Read]]:
    if isinstance(source, Reads):
        yield from _inserts(source, name)
        return
    with io.rereadable(source) as path:
        if is_sequence_file(path):
            yield from ((label, Read(bases, qualities)) for label, bases, qualities in read_sequences(path))
            return
        with io.open(path, **reader_options) as reader:
            for batch in reader:
                yield from _inserts(batch, name)


def _inserts(batch: Reads, name: str) -> Iterator[tuple[str, Read]]:
    if batch.phased and batch.calls is None:
        raise InputError(name, "it holds raw signals and no calls: calibrate it, and evaluate the reads")
    calls = batch.stored_calls()
    for label, bases, start, stop in zip(batch.names, batch.sequences(), *calls.insert_bounds(), strict=True):
        qualities = calls.qualities[start:stop] if batch.calls else None
        yield label, Read(bases, qualities, calls.flows[start:stop])
