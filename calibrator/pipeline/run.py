"""The reads of one run, wherever they come from, as batches that can be gone through several times."""

from __future__ import annotations

import os
import stat
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from calibrator import io
from calibrator.core.limits import batch_size
from calibrator.core.reads import Calls, Reads
from calibrator.core.threads import in_order
from calibrator.errors import InputError, UsageError
from calibrator.frontends.ion_phasing import Phasing
from calibrator.io.source import Openable
from calibrator.pipeline.names import distinct, file_label, sample_name
from calibrator.pipeline.spool import Spool

Progress = Callable[[str, float | None], None]  # the stage, and the share of it that is done
Runs: TypeAlias = "Openable | Sequence[Openable]"

_PHASED_VALUES = 500_000  # at a time, since the phasing stage needs many working arrays
_SLOW_FORMATS = ("bam", "flow", "dat", "sff.txt")  # parsed once, and then read back from a spool


def no_progress(stage: str, share: float | None) -> None:
    """The `Progress` that shows nothing."""


class Batch(NamedTuple):
    source: str  # the input's name, for messages
    sample: str  # "" unless the run is split; in a whole batch, the label of its file
    start: int  # the number of the sample's reads before these
    reads: Reads
    instrument: Calls | None = None  # the calls that the reads came with, if the phasing stage replaced them

    def as_given(self) -> Reads:
        """The reads with the calls that the user had before."""
        return replace(self.reads, calls=self.instrument) if self.instrument else self.reads

    def take(self, rows: np.ndarray) -> Batch:
        if len(rows) == len(self.reads):
            return self
        return self._replace(
            reads=self.reads[rows], instrument=self.instrument and self.instrument.take(rows)
        )

    def owners(self) -> np.ndarray:
        """The sample that each read of a whole batch belongs to."""
        if self.sample and "group" in self.reads.columns:
            return np.array(
                [sample_name(self.sample, str(group)) for group in self.reads.columns["group"]], object
            )
        return np.full(len(self.reads), self.sample, object)


class Run(ExitStack):
    """A source of batches. Leaving its context removes any temporary copies."""

    def __init__(self, progress: Progress | None = None) -> None:
        super().__init__()
        self.progress = progress or no_progress

    def whole_batches(self, stage: str) -> Iterator[Batch]:
        """The batches as they are read, in which samples may be mixed."""
        raise NotImplementedError

    def batches(self, stage: str) -> Iterator[Batch]:
        """Batches of one sample each."""
        counts: Counter[str] = Counter()
        for whole in self.whole_batches(stage):
            for batch in _by_sample(whole) if whole.sample else [whole]:
                yield batch._replace(start=counts[batch.sample])
                counts[batch.sample] += len(batch.reads)


class RunInMemory(Run):
    def __init__(self, reads: Reads) -> None:
        super().__init__()
        if not len(reads):
            raise InputError("reads", "there are no reads")
        self._whole = Batch("reads", "", 0, reads)

    def whole_batches(self, stage: str) -> Iterator[Batch]:
        return _pieces(self._whole, batch_size(self._whole.reads.flows))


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
        self._states = [_state_of(source) for source in self.sources]
        for number, state in enumerate(self._states):
            if state and state in self._states[:number]:
                self.warn(f"{self.names[number]}: it was given twice, so each of its reads counts twice")
        self._rereadable: dict[int, Openable] = {}
        self._spools: dict[int, Spool[tuple[str, Reads]]] = {}

    def warn(self, *messages: str) -> None:
        self.warnings.extend(message for message in messages if message not in self.warnings)

    def whole_batches(self, stage: str) -> Iterator[Batch]:
        for number, label in enumerate(distinct([file_label(name) for name in self.names])):
            for (name, reads), done in self._spools.get(number) or self._parse(number):
                yield Batch(name, label if self._split else "", 0, reads)
                self.progress(stage, None if done is None else (number + done) / len(self.sources))

    def _check_unchanged(self, number: int) -> None:
        if self._states[number] and self._states[number] != _state_of(self.sources[number]):
            raise InputError(
                self.names[number], "it changed while it was being read; run again once it is complete"
            )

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
                self._check_unchanged(number)
                if spool:
                    spool.add((reader.name, reads))
                yield (reader.name, reads), reader.progress
        if spool:
            self._spools[number] = spool


class CorrectedRun(Run):
    """Another run after the phasing stage. That is slow, so with ``keep`` only the first pass does it."""

    def __init__(self, run: Run, phasing: Phasing, threads: int, *, keep: bool) -> None:
        super().__init__(run.progress)
        self._run, self._phasing, self._threads, self._keep = run, phasing, threads, keep
        self._spool: Spool[Batch] | None = None

    def whole_batches(self, stage: str) -> Iterator[Batch]:
        if self._spool:
            for batch, done in self._spool:
                yield batch
                self.progress(stage, done)
            return
        spool = self.enter_context(closing(Spool[Batch]())) if self._keep else None
        pieces = (
            piece
            for batch in self._run.whole_batches(stage)
            for piece in _pieces(batch, _PHASED_VALUES // batch.reads.flows)
        )
        for batch in in_order(self._correct, pieces, self._threads):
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


def _state_of(source: Openable) -> tuple[int, ...] | None:
    """What changes when a regular file is rewritten or replaced."""
    with suppress(OSError, ValueError):
        if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
            status = Path(source).stat()
            if stat.S_ISREG(status.st_mode):
                return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    return None


def _pieces(batch: Batch, size: int) -> Iterator[Batch]:
    """Equal parts of at most ``size`` reads."""
    count = len(batch.reads)
    return map(batch.take, np.array_split(np.arange(count), -(-count // max(size, 1))))


def _by_sample(whole: Batch) -> Iterator[Batch]:
    rows: dict[str, list[int]] = {}
    for row, sample in enumerate(whole.owners()):
        rows.setdefault(sample, []).append(row)
    return (whole.take(np.array(own))._replace(sample=sample) for sample, own in rows.items())
