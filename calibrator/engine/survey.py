"""The first pass: check a whole run, count it, and draw a bounded subsample from all across it."""

import logging
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Reads
from calibrator.core.subsample import sampling_keys
from calibrator.core.threads import read_ahead
from calibrator.engine.batch import Batch
from calibrator.engine.inputs import InputRun
from calibrator.errors import InputError

logger = logging.getLogger(__name__)

_SUBSAMPLE_SIGNALS = 6_000_000
_MOST_READS = 20_000
_FEWEST_READS = 100
# Scattered reads of a genome would not overlap, so its subsample is whole windows of reads in a row.
_WINDOW_READS = 250
_WINDOWS = 60


@dataclass(frozen=True, eq=False)
class Survey:
    source: str  # The name of the first input, for messages about the whole run.
    subsample: Batch  # Its reads are in the run's order.
    reads: Counter[str]  # The reads of each sample.
    flows: Counter[str]  # The flows of each sample, up to the ends of the inserts.
    is_complete: bool = True  # Otherwise only the subsample was read, and the counts are of that.

    @property
    def raw_wells(self) -> bool:
        return self.subsample.reads.is_raw

    def fingerprint(self) -> str:
        """A short text that is the same whenever the same reads are surveyed."""
        reads = self.subsample.reads
        values = reads.signals if reads.has_signals else reads.stored_calls().qualities
        return f"{zlib.crc32(np.ascontiguousarray(values).data):08x}"


def survey_run(run: InputRun) -> Survey:
    """The subsample depends on the reads' order alone, not on the batches or formats that they came in."""
    tiled = run.tiled
    # A split needs the name of every sample, and only a whole pass finds those.
    uses_index = bool(tiled and tiled.are_indexed and not run.split)
    batches = run.windows(_WINDOWS, _WINDOW_READS) if uses_index else run.batches("sampling")
    checked = _checked(read_ahead(batches) if run.files else batches, run)
    survey = survey_batches(checked, "", in_windows=bool(tiled))
    source = run.source(survey.subsample.inputs[0])
    logger.debug("%d reads were read, and %d were drawn", survey.reads.total(), len(survey.subsample))
    return replace(survey, source=source, is_complete=not uses_index)


def survey_batches(batches: Iterable[Batch], source: str, *, in_windows: bool = False) -> Survey:
    """Count some batches, and draw their subsample."""
    reads: Counter[str] = Counter()
    flows: Counter[str] = Counter()
    subsample = _BottomK(in_windows)
    for batch in batches:
        subsample.add(batch)
        for sample, rows in batch.rows_by_sample().items():
            reads[sample] += len(rows)
            flows[sample] += int(batch.reads.inserts.end[rows].sum())
    return Survey(source, subsample.result(), reads, flows)


def _checked(batches: Iterable[Batch], run: InputRun) -> Iterator[Batch]:
    """The reads of the batches, which must all belong to one run."""
    first = None
    for batch in batches:
        source = run.source(batch.inputs[0])
        if first is None:
            first = batch.take(slice(1))
            _check_flow_order(first.reads, source)
        _check_same_run(batch.reads, source, first.reads, run.source(first.inputs[0]))
        yield batch.take(~batch.are_parts())
    if first is None:
        raise InputError(run.source(0), "it holds no reads")


class _BottomK:
    """Keeps the reads with the lowest keys. A read's key depends only on its number in the run."""

    def __init__(self, in_windows: bool) -> None:
        self._in_windows = in_windows
        self._size = _MOST_READS
        self._seen = 0
        self._highest_key = np.uint64(2**64 - 1)
        self._parts: list[tuple[np.ndarray, Batch]] = []

    def add(self, batch: Batch) -> None:
        self._size = min(max(_SUBSAMPLE_SIGNALS // batch.reads.flows, _FEWEST_READS), _MOST_READS)
        self._keep(self._next_keys(batch), batch)
        self._seen += len(batch)
        if sum(len(keys) for keys, _ in self._parts) > 2 * self._size:
            self._prune()

    def result(self) -> Batch:
        self._prune()
        return Batch.concatenate([batch for _, batch in self._parts])

    def _next_keys(self, batch: Batch) -> np.ndarray:
        """The reads of a window share a key."""
        window = _WINDOW_READS if self._in_windows or not batch.reads.has_signals else 1
        first, offset = divmod(self._seen, window)
        return sampling_keys(first, len(batch) + 1)[(offset + np.arange(len(batch))) // window]

    def _keep(self, keys: np.ndarray, batch: Batch) -> None:
        low = keys <= self._highest_key
        if low.any():
            self._parts.append((keys[low], batch.take(low)))

    def _prune(self) -> None:
        parts = self._parts
        ordered = np.sort(np.concatenate([keys for keys, _ in parts]))
        self._highest_key = ordered[: self._size][-1]
        self._parts = []
        for keys, batch in parts:
            self._keep(keys, batch)


def _check_flow_order(reads: Reads, source: str) -> None:
    missing = " or ".join(base for base in NUCLEOTIDES if base not in reads.flow_order)
    if missing:
        raise InputError(source, f"its flow order has no {missing}, so no template can be read with it")


def _check_same_run(reads: Reads, source: str, first: Reads, first_source: str) -> None:
    if reads.has_signals != first.has_signals:
        difference = "its platform is not that"
    elif reads.flows != first.flows:
        difference = f"its flow order has {reads.flows} flows, not {first.flows} like that"
    elif reads.flow_order != first.flow_order:
        difference = "its flow order differs from that"
    elif reads.phased != first.phased or reads.is_raw != first.is_raw:
        difference = "its signals are of another kind than those"
    else:
        return
    raise InputError(source, f"{difference} of {first_source}; calibrate them one by one")
