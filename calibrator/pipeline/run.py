"""The reads of one run, wherever they come from, as batches that can be gone through several times."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from calibrator import io
from calibrator.errors import UsageError
from calibrator.io.source import Openable
from calibrator.phasing import Phasing
from calibrator.pipeline.names import distinct, file_label
from calibrator.pipeline.spool import Spool
from calibrator.reads import Calls, Reads
from calibrator.threads import in_order

Progress = Callable[[str, float | None], None]  # the stage, and the share of it that is done
Runs: TypeAlias = "Openable | Sequence[Openable]"

_BATCH_VALUES = 2_000_000
_SLOW_FORMATS = ("bam", "flow", "dat", "sff.txt")  # parsed once, and then read back from a spool


def no_progress(stage: str, share: float | None) -> None:
    """The `Progress` that shows nothing."""


class Batch(NamedTuple):
    source: str  # the input's name, for messages
    sample: str  # "" unless the run is split
    start: int  # the number of the sample's reads before these
    reads: Reads
    instrument: Calls | None = None  # the calls that the reads came with, if the phasing stage replaced them

    def as_given(self) -> Reads:
        """The reads with the calls that the user had before."""
        return replace(self.reads, calls=self.instrument) if self.instrument else self.reads


class Run(ExitStack):
    """A source of batches. Leaving its context removes any temporary copies."""

    def __init__(self, progress: Progress | None = None) -> None:
        super().__init__()
        self.progress = progress or no_progress

    def batches(self, stage: str) -> Iterator[Batch]:
        raise NotImplementedError


class RunInMemory(Run):
    def __init__(self, reads: Reads) -> None:
        super().__init__()
        self._reads = reads

    def batches(self, stage: str) -> Iterator[Batch]:
        size = max(_BATCH_VALUES // self._reads.flows, 1)
        for start in range(0, max(len(self._reads), 1), size):
            whole = len(self._reads) <= size
            yield Batch("reads", "", start, self._reads if whole else self._reads[start : start + size])


class RunInFiles(Run):
    """With ``split``, each read group is a sample, and so is each file that has none."""

    def __init__(
        self,
        runs: Runs,
        *,
        split: bool = False,
        once: bool = False,
        progress: Progress | None = None,
        **reader: Any,
    ) -> None:
        """``once`` promises a single pass, so that a pipe need not be copied."""
        super().__init__(progress)
        self.sources = as_sources(runs)
        self.names = [_name_of(source) for source in self.sources]
        self.warnings: list[str] = []
        self._split, self._once, self._reader = split, once, reader
        self._rereadable: dict[int, Openable] = {}
        self._spools: dict[int, Spool[tuple[str, Reads]]] = {}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def batches(self, stage: str) -> Iterator[Batch]:
        counts: Counter[str] = Counter()
        for number, label in enumerate(distinct([file_label(name) for name in self.names])):
            for (name, reads), done in self._spools.get(number) or self._parse(number):
                for sample, part in _by_sample(reads, label) if self._split else [("", reads)]:
                    yield Batch(name, sample, counts[sample], part)
                    counts[sample] += len(part)
                self.progress(stage, None if done is None else (number + done) / len(self.sources))

    def _parse(self, number: int) -> Iterator[tuple[tuple[str, Reads], float | None]]:
        source = self.sources[number]
        if not self._once:
            if number not in self._rereadable:
                self._rereadable[number] = self.enter_context(io.rereadable(source))
            source = self._rereadable[number]
        with io.open(source, on_warning=self.warn, **self._reader) as reader:
            is_slow = reader.format in _SLOW_FORMATS and not self._once
            spool = self.enter_context(closing(Spool[tuple[str, Reads]]())) if is_slow else None
            for reads in reader:
                if spool:
                    spool.add((reader.name, reads))
                yield (reader.name, reads), reader.progress
        if spool:
            self._spools[number] = spool


class CorrectedRun(Run):
    """Another run after the phasing stage. That is slow, so with ``keep`` it is done only for the first pass."""

    def __init__(self, run: Run, phasing: Phasing, threads: int, *, keep: bool) -> None:
        super().__init__(run.progress)
        self._run, self._phasing, self._threads, self._keep = run, phasing, threads, keep
        self._spool: Spool[Batch] | None = None

    def batches(self, stage: str) -> Iterator[Batch]:
        if self._spool:
            for batch, done in self._spool:
                yield batch
                self.progress(stage, done)
            return
        spool = self.enter_context(closing(Spool[Batch]())) if self._keep else None
        for batch in in_order(self._correct, self._run.batches(stage), self._threads):
            if spool:
                spool.add(batch)
            yield batch
        self._spool = spool

    def _correct(self, batch: Batch) -> Batch:
        return batch._replace(reads=self._phasing.correct(batch.reads), instrument=batch.reads.calls)


def as_sources(runs: Runs) -> list[Any]:
    sources = list(runs) if isinstance(runs, Sequence) and not isinstance(runs, str) else [runs]
    if not sources:
        raise UsageError("no run was given")
    if sources.count("-") > 1:
        raise UsageError("standard input can be read only once")
    return sources


def _name_of(source: Openable) -> str:
    return (
        os.fspath(source) if isinstance(source, str | os.PathLike) else str(getattr(source, "name", "stream"))
    )


def _by_sample(reads: Reads, label: str) -> list[tuple[str, Reads]]:
    if "group" not in reads.columns:
        return [(label, reads)]
    groups = reads.columns["group"]
    return [(str(group) or label, reads[np.flatnonzero(groups == group)]) for group in dict.fromkeys(groups)]
