"""A run: its inputs, the stages that its reads go through, and a subsample that has been through them too."""

from __future__ import annotations

import logging
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from itertools import chain, repeat

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.headers import lines_of
from calibrator.core.kinds import WELLS
from calibrator.core.reads import Reads
from calibrator.core.subsample import every_nth, sampling_keys
from calibrator.core.threads import in_order, read_ahead
from calibrator.engine.batch import Batch, input_of, rebatch, rows_by_name
from calibrator.engine.inputs import Inputs, OneOrMore, Progress, ReaderOptions, as_list
from calibrator.errors import InputError
from calibrator.io.streams import Spool
from calibrator.samples.tables import SampleList

logger = logging.getLogger(__name__)

_SUBSAMPLE_SIGNALS = 6_000_000
_MOST_READS = 20_000
_FEWEST_READS = 100
# Scattered reads of a genome would not overlap, so its subsample is whole windows of reads in a row.
_WINDOW_READS = 250
_WINDOWS = 60
GATHERED_SIGNALS = 2_000_000  # The reads of one of several samples wait until they make a batch of this size.


def open_run(
    given: OneOrMore,
    reader: ReaderOptions | None = None,
    *,
    threads: int = 1,
    split: bool = False,
    one_pass: bool = False,
    in_tiles: bool = True,
    aligned: bool = False,
    regions: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> Run:
    """Open one input or several as a run. Nothing is read yet.

    ``split`` says that every sample must be found. ``one_pass`` promises that the run is read only once, so
    that a pipe need not be copied. Without ``in_tiles``, large sorted files are read as any others are.
    ``aligned`` says that an output needs every record. With ``regions``, only the reads that start in one of
    them are called.
    """
    inputs = Inputs(
        as_list(given),
        reader or ReaderOptions(),
        split=split,
        one_pass=one_pass,
        in_tiles=in_tiles and not one_pass,
        needs_parts=aligned,
        regions=regions,
        progress=progress or (lambda label, share: None),
    )
    return Run(inputs, threads)


@dataclass(frozen=True)
class Stage:
    """A change to every batch. No read's result may depend on the others in its batch."""

    change: Callable[[Batch], Batch]
    most_signals: int = 2**62  # A slow stage has larger batches divided first.

    def pieces(self, batch: Batch) -> Iterator[Batch]:
        return batch.pieces(self.most_signals // batch.reads.flows)

    def apply(self, batch: Batch, threads: int) -> Batch:
        """The change to a single batch of any size, such as the subsample."""
        pieces = list(self.pieces(batch))
        changed = in_order(self.change, pieces, min(threads, len(pieces)))
        return Batch.concatenate(list(changed))


class Run(ExitStack):
    """Reads that can be gone through several times. Leaving its context removes its temporary files.

    `survey` comes first, and sets the attributes below. After it, stages may be added.
    """

    name: str  # That of the first input with reads, for messages about the whole run.
    subsample: Batch  # Reads from all across the run, in its order, after every stage.
    reads: int
    flows: Counter[str]  # Those of each pool, up to the ends of the inserts.
    is_counted: bool  # Otherwise only the subsample was read, and those counts are of that.
    raw_wells: bool
    fingerprint: str  # A short text that is the same whenever the same reads are surveyed.

    def __init__(self, inputs: Inputs, threads: int) -> None:
        super().__init__()
        self.inputs = self.enter_context(inputs)
        self.notices = inputs.notices  # Those of the whole job are gathered here.
        self.threads = threads
        self.samples = SampleList()  # `Demultiplexing` finds them.
        self._slow_stage: Stage | None = None  # It comes before all others.
        self._cache: Spool[Batch] | None = None  # It takes the place of the inputs and of that stage.
        self._stages: list[Stage] = []
        self._weighing: Stage | None = None  # This one of the stages gives the likelihoods.
        self._likelihoods: Spool[Evidence] | None = None  # What it gave each batch of an earlier pass.

    def survey(self) -> None:
        """The first pass: check the run, count it, and draw its subsample.

        The subsample depends on the reads' order alone, not on the batches or formats that they came in.
        """
        inputs = self.inputs
        # A split needs the name of every sample, and only a whole pass finds those.
        self.is_counted = not inputs.tiled or inputs.split
        batches = inputs.batches("sampling") if self.is_counted else inputs.windows(_WINDOWS, _WINDOW_READS)
        checked = _checked(read_ahead(batches) if inputs.files else batches, inputs)
        self.subsample, self.reads, self.flows = draw_subsample(checked, in_windows=bool(inputs.tiled))
        logger.debug("%d reads were read, and %d were drawn", self.reads, len(self.subsample))
        self.name = inputs.name_of(input_of(self.subsample))
        reads = self.subsample.reads
        self.raw_wells = reads.kind is WELLS
        values = reads.signals if reads.has_signals else reads.stored_calls().qualities
        self.fingerprint = f"{zlib.crc32(np.ascontiguousarray(values).data):08x}"

    @property
    def is_aligned(self) -> bool:
        """Whether the header of the surveyed reads names a reference."""
        return bool(lines_of(self.subsample.reads.header, "SQ"))

    def add_stage(self, stage: Stage) -> None:
        self.subsample = stage.apply(self.subsample, self.threads)
        self._stages.append(stage)

    def add_slow_stage(self, stage: Stage, subsample_signals: int) -> None:
        """Add a first stage that can afford only ``subsample_signals`` of the subsample."""
        stride = every_nth(self.subsample.reads.signals.size, subsample_signals)
        # The subsample of several inputs has one merged header, so it cannot stand in for their own batches.
        if self.inputs.tiled or len(self.inputs.names) > 1 or len(self.subsample) < self.reads:
            self.subsample = stage.apply(self.subsample.take(stride), self.threads)
            self._slow_stage = stage
            return
        # The subsample is the whole run. That is changed at once, so that no read goes through twice.
        whole = stage.apply(self.subsample, self.threads)
        self.subsample = whole.take(stride)
        self._cache = Spool(in_memory=True)
        for piece in stage.pieces(whole):
            self._cache.add(piece)

    def add_weighing(self, weigh: Callable[[Batch], Evidence]) -> None:
        """Give the batches of each pass their likelihoods at this point, unless an earlier stage does."""
        if self._weighing is None:
            self._weighing = Stage(lambda batch: replace(batch, likelihoods=weigh(batch)))
            self._stages.append(self._weighing)

    def batches(self, label: str, *, is_last: bool = True) -> Iterator[Batch]:
        """One pass, which progress calls ``label``. A batch comes from one input, but may mix samples.

        A pass that is not the last keeps on disk what is slow to work out, so that no read costs that twice.
        """
        batches = self._replayed(self._cache, label) if self._cache else self.inputs.batches(label)
        if (slow := self._slow_stage) and not self._cache:
            batches = in_order(slow.change, chain.from_iterable(map(slow.pieces, batches)), self.threads)
            batches = batches if is_last else self._cached(batches)
        return self._staged(batches, is_last) if self._stages else batches

    def sample_batches(self, label: str) -> Iterator[Batch]:
        """One pass, in batches of one sample each."""
        yield from rebatch(self.batches(label), enough=GATHERED_SIGNALS if self.samples.barcodes else 0)

    def _cached(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        spool = self.enter_context(closing(Spool[Batch]()))
        for batch in batches:
            spool.add(batch)
            yield batch
        self._cache = spool

    def _staged(self, batches: Iterator[Batch], is_last: bool) -> Iterator[Batch]:
        """One thread takes a batch through all the stages. Every pass has the same batches."""
        spool = None
        if self._weighing and not self._likelihoods and not is_last:
            spool = self.enter_context(closing(Spool[Evidence]()))
        items = zip(batches, self._likelihoods or repeat(None), strict=bool(self._likelihoods))
        for batch, likelihoods in in_order(self._through_stages, items, self.threads):
            if spool and likelihoods:
                spool.add(likelihoods)
            yield batch
        self._likelihoods = self._likelihoods or spool

    def _through_stages(self, item: tuple[Batch, Evidence | None]) -> tuple[Batch, Evidence | None]:
        """A batch, and the likelihoods that it had before the later stages, which may be known already."""
        batch, likelihoods = item
        for stage in self._stages:
            if stage is self._weighing:
                batch = replace(batch, likelihoods=likelihoods) if likelihoods else stage.change(batch)
                likelihoods = batch.likelihoods
            else:
                batch = stage.change(batch)
        return batch, likelihoods

    def _replayed(self, cache: Spool[Batch], label: str) -> Iterator[Batch]:
        for batch, done in cache.with_progress():
            yield batch
            self.inputs.progress(label, done)


def draw_subsample(batches: Iterable[Batch], *, in_windows: bool = False) -> tuple[Batch, int, Counter[str]]:
    """A bounded subsample from all across the batches, the number of their reads, and each pool's flows."""
    reads = 0
    flows: Counter[str] = Counter()
    subsample = _BottomK(in_windows)
    for batch in batches:
        subsample.add(batch)
        reads += len(batch)
        for pool, rows in rows_by_name(batch.columns.pool).items():
            flows[pool] += int(batch.reads.inserts.end[rows].sum())
    return subsample.result(), reads, flows


def _checked(batches: Iterable[Batch], inputs: Inputs) -> Iterator[Batch]:
    """The reads of the batches, which must all belong to one run."""
    first = None
    for batch in batches:
        source = inputs.name_of(input_of(batch))
        if first is None:
            first = batch.take(slice(1))
            _check_flow_order(first.reads, source)
        _check_same_run(batch.reads, source, first.reads, inputs.name_of(input_of(first)))
        if not batch.are_parts:
            yield batch
    if first is None:
        raise InputError(inputs.name_of(0), "it holds no reads")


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
        window = _WINDOW_READS if self._in_windows or batch.reads.kind.needs_overlaps else 1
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
    if reads.kind != first.kind:
        difference = f"it holds {reads.kind.holds}, and not the {first.kind.holds}"
    elif reads.flows != first.flows:
        difference = f"its flow order has {reads.flows} flows, not {first.flows} like that"
    elif reads.flow_order != first.flow_order:
        difference = "its flow order differs from that"
    else:
        return
    raise InputError(source, f"{difference} of {first_source}; calibrate them one by one")
