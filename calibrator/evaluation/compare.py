"""Judges every input on the same reads and the same stretches of reference."""

from __future__ import annotations

import logging
import os
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import closing
from importlib.util import find_spec
from typing import Any, NoReturn

import numpy as np

from calibrator.errors import CalibratorError, InputError, OutputError, UsageError
from calibrator.evaluation.alignment import Mapper, TrueStretch, TruthAlignment, align
from calibrator.evaluation.inputs import Input, ReadStore, ReadVersion, input_name, named_reads
from calibrator.evaluation.result import (
    BAND,
    FLOW_WINDOW,
    KINDS,
    LONGEST_CLASS,
    Errors,
    Evaluation,
    InputEvaluation,
    QualityBand,
)
from calibrator.io.sequences import read_sequences
from calibrator.io.streams import reporting

logger = logging.getLogger(__name__)

_QUALITIES = 256  # A quality is held in one byte.


def evaluate(
    *inputs: Input, reference: str | os.PathLike[str], per_read: bool | None = None, **reader_options: Any
) -> Evaluation:
    """Count the errors in several versions of the same reads.

    Parameters
    ----------
    *inputs : path or Reads
        The versions, whose reads are matched by name. Each is a FASTQ, FASTA or flowgram file, or a `Reads`.
        Flowgrams are judged by their stored calls.
    reference : path
        A FASTA file: a genome or amplicons to map the reads to, or each read's truth under the read's name.
    per_read : bool, optional
        Whether the reference holds each read's own truth. By default the names tell.
    **reader_options
        Options of `calibrator.open`, for the flowgram files.

    Returns
    -------
    Evaluation
        Each input's errors, on the reads and the stretches of reference that all inputs have.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("truth.fasta").write_text(">read1\\nGATTACCA\\n")
    >>> _ = Path("before.fasta").write_text(">read1\\nGATTTACCCA\\n")
    >>> _ = Path("after.fasta").write_text(">read1\\nGATTACCCA\\n")
    >>> result = evaluate("before.fasta", "after.fasta", reference="truth.fasta")
    >>> result.inputs[0].errors
    Errors(bases=8, insertions=2, deletions=0, substitutions=0)
    >>> result.ratio()
    0.5
    """
    if not inputs:
        raise UsageError("there are no reads to evaluate")
    _require("edlib")
    names = [input_name(source, number) for number, source in enumerate(inputs)]
    try:
        with closing(ReadStore()) as store:
            _load_reference(store, reference)
            for number, source in enumerate(inputs):
                # CRAM is read with the reference. Other files may be of another, or it may hold their truth.
                decoding = {"reference": reference} if names[number].lower().endswith(".cram") else {}
                store.add(number, named_reads(source, names[number], reader_options | decoding))
            comparison = _compare_stored_reads(store, names, per_read)
    except (sqlite3.OperationalError, sqlite3.DataError) as error:
        raise OutputError("the temporary folder", f"{error} (TMPDIR chooses another)") from error
    return comparison.result(os.fspath(reference))


def _require(package: str) -> None:
    if find_spec(package) is None:
        raise CalibratorError(f"evaluate needs {package}: pip install 'flowgram-calibrator[evaluate]'")


def _load_reference(store: ReadStore, path: str | os.PathLike[str]) -> None:
    store.add_reference((name, bases) for name, bases, _ in read_sequences(path))
    if not any(store.reference()):
        raise InputError(path, "it holds no bases")


def _compare_stored_reads(store: ReadStore, names: list[str], per_read: bool | None) -> _Comparison:
    if per_read is None:
        per_read = store.reference_is_per_read()
        logger.debug("by its names and lengths, the reference holds each read's own truth: %s", per_read)
    mapper = None
    if not per_read:
        _require("mappy")
        with reporting("the temporary folder"):
            mapper = Mapper(store.reference())
    comparison = _Comparison(names, mapper)
    for truth, versions in store.matched(len(names), with_truth=per_read):
        comparison.add(truth, versions)
    return comparison


class _Comparison:
    """The counts of all inputs. Without a mapper, each read must come with its truth."""

    def __init__(self, names: list[str], mapper: Mapper | None) -> None:
        self._mapper = mapper
        self._inputs = [_ErrorCounters(name) for name in names]
        self._compared = 0
        self._discordant = 0
        self._bases = 0
        self._bases_by_flow: Counter[int] = Counter()
        self._homopolymers = np.zeros(LONGEST_CLASS + 1, np.int64)

    def add(self, truth: str | None, versions: Sequence[ReadVersion | None]) -> None:
        """Count one read, given its version in each input."""
        if self._mapper is None:
            for counters, version in zip(self._inputs, versions, strict=True):
                counters.count_read(version, is_in_reference=bool(truth))
        else:
            truth = self._map(self._mapper, versions)
        present = [version for version in versions if version is not None]
        if truth and len(present) == len(versions):
            self._compare(TrueStretch(truth), present)

    def _map(self, mapper: Mapper, versions: Sequence[ReadVersion | None]) -> str:
        """The stretch of reference that all the versions cover, or "" if there is none."""
        hits = []
        for counters, version in zip(self._inputs, versions, strict=True):
            own_hits = [] if version is None else mapper.hits(version.bases)
            counters.count_read(version, is_in_reference=bool(own_hits))
            hits.append(own_hits)
        if not all(hits):
            return ""
        stretch = mapper.common_stretch(hits)
        if not stretch:
            self._discordant += 1
        return stretch

    def _compare(self, truth: TrueStretch, versions: list[ReadVersion]) -> None:
        alignments = [align(truth, version) for version in versions]
        windows = _flow_windows(versions, alignments)
        if windows is not None:
            self._bases_by_flow.update(windows.tolist())
        for counters, version, alignment in zip(self._inputs, versions, alignments, strict=True):
            counters.count_errors(version, alignment, windows)
        self._compared += 1
        self._bases += len(truth.bases)
        length_classes = truth.homopolymer_lengths.clip(max=LONGEST_CLASS)
        self._homopolymers += np.bincount(length_classes, minlength=LONGEST_CLASS + 1)

    def result(self, reference: str) -> Evaluation:
        if not self._compared:
            self._explain_no_reads(reference)
        return Evaluation(
            reference=reference,
            per_read=self._mapper is None,
            compared=self._compared,
            discordant=self._discordant,
            homopolymers=dict(enumerate(self._homopolymers[1:].tolist(), 1)),
            inputs=tuple(counters.result(self._bases, self._bases_by_flow) for counters in self._inputs),
        )

    def _explain_no_reads(self, reference: str) -> NoReturn:
        for counters in self._inputs:
            if not counters.reads:
                raise InputError(counters.name, "it holds no reads with bases")
            if counters.unmapped == counters.reads:
                raise InputError(counters.name, f"none of its reads was found in {reference}")
        names = ", ".join(counters.name for counters in self._inputs)
        raise InputError(names, "no read is in all of these, under one name and at one place")


def _flow_windows(versions: list[ReadVersion], alignments: list[TruthAlignment]) -> np.ndarray | None:
    """The first flow of each true base's window. The first version that has flows decides for all."""
    for version, alignment in zip(versions, alignments, strict=True):
        if version.flows is not None:
            flows = version.flows[alignment.read_positions]
            return flows - flows % FLOW_WINDOW
    return None


class _ErrorCounters:
    """One input's reads, and its errors by homopolymer length, by flow and by quality."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.reads = 0
        self.missing = 0
        self.unmapped = 0
        self.perfect = 0
        self._by_length = np.zeros((LONGEST_CLASS + 1, len(KINDS)), np.int64)
        self._by_flow: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0, 0])
        self._bases_by_quality = np.zeros(_QUALITIES, np.int64)
        self._errors_by_quality = np.zeros(_QUALITIES, np.int64)

    def count_read(self, read: ReadVersion | None, is_in_reference: bool) -> None:
        """Count a read, whether or not it can be compared. None stands for one that this input lacks."""
        if read is None:
            self.missing += 1
            return
        self.reads += 1
        if not is_in_reference:
            self.unmapped += 1

    def count_errors(self, read: ReadVersion, alignment: TruthAlignment, windows: np.ndarray | None) -> None:
        """Count a compared read's errors. ``windows`` has the first flow of each true base's window."""
        if not alignment.errors:
            self.perfect += 1
        for error in alignment.errors:
            length_class = min(error.length, LONGEST_CLASS)
            self._by_length[length_class, error.kind] += 1
            if windows is not None:
                window = int(windows[error.true_position])
                self._by_flow[window][error.kind] += 1
        if read.qualities is not None:
            self._count_qualities(read.qualities, alignment)

    def _count_qualities(self, qualities: np.ndarray, alignment: TruthAlignment) -> None:
        self._bases_by_quality += np.bincount(qualities[alignment.covered], minlength=_QUALITIES)
        for error in alignment.errors:
            # An alignment cannot tell the suspects apart, so the one with the lowest quality is blamed.
            lowest = qualities[error.suspects].min()
            self._errors_by_quality[lowest] += 1

    def result(self, bases: int, bases_by_flow: Counter[int]) -> InputEvaluation:
        """The counts, as rates of the reference bases that were compared."""
        totals = self._by_length.sum(axis=0).tolist()
        by_length = {}
        for length, counts in enumerate(self._by_length.tolist()):
            by_length[length] = Errors(bases, *counts)
        by_flow = {}
        for flow in sorted(bases_by_flow):
            by_flow[flow] = Errors(bases_by_flow[flow], *self._by_flow[flow])
        bands = [self._band(lowest) for lowest in range(0, _QUALITIES, BAND)]
        return InputEvaluation(
            name=self.name,
            reads=self.reads,
            missing=self.missing,
            unmapped=self.unmapped,
            perfect=self.perfect,
            errors=Errors(bases, *totals),
            by_length=by_length,
            by_flow=by_flow,
            qualities=tuple(band for band in bands if band.bases),
        )

    def _band(self, lowest: int) -> QualityBand:
        qualities = np.arange(lowest, min(lowest + BAND, _QUALITIES))
        error_probabilities = 10 ** (-qualities / 10)
        bases = self._bases_by_quality[qualities]
        return QualityBand(
            lowest=lowest,
            bases=int(bases.sum()),
            predicted_errors=float(bases @ error_probabilities),
            observed_errors=int(self._errors_by_quality[qualities].sum()),
        )
