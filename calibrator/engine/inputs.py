"""Opening a run: its inputs are files, streams or reads in memory, in any mixture."""

from __future__ import annotations

import logging
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from calibrator import io
from calibrator.core.limits import batch_size
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div
from calibrator.engine.arguments import Given, Runs, as_list
from calibrator.engine.batch import Batch
from calibrator.engine.names import distinct, file_label, sample_name
from calibrator.engine.run import Progress, Run, no_progress
from calibrator.engine.spool import Spool
from calibrator.errors import InputError, UsageError
from calibrator.io.reader import NoReadsError, detect_format, open_source
from calibrator.io.source import Openable, Source
from calibrator.notices import GIVEN_TWICE, NO_READS, Notices
from calibrator.signals.groups import ReadLabels

if TYPE_CHECKING:
    from calibrator.engine.sorted_inputs import SortedInputs

logger = logging.getLogger(__name__)

# Each batch of an input comes with the share of the input that is then done, if that is known.
_Progressing = Iterator[tuple[Reads, float | None]]


@dataclass(frozen=True)
class ReaderOptions:
    """What the user says about files that do not describe themselves. These are keywords of `io.open`."""

    dataset: str | None = None
    flow_order: str | None = None
    key: str | None = None
    reference: str | os.PathLike[str] | None = None


def as_run(
    runs: Runs,
    reader: ReaderOptions | None = None,
    *,
    split: bool = False,
    one_pass: bool = False,
    aligned: bool = False,
    regions: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> InputRun:
    """Open one input or several as a run. Nothing is read yet.

    With ``split``, each read group is a sample, and so is each input that has none. ``one_pass`` promises
    that the run is read only once, so that a pipe need not be copied. ``aligned`` says that an output needs
    every record. With ``regions``, only the reads that start in one of them are called.
    """
    given = as_list(runs)
    if not given:
        raise UsageError("no run was given")
    if given.count("-") > 1:
        raise UsageError("standard input can be read only once")
    run = InputRun(given, reader or ReaderOptions(), split, one_pass, progress or no_progress)
    run.needs_parts = aligned
    run.regions = regions
    return run


class InputRun(Run):
    """The reads as their inputs give them. It also gathers the notices of the whole job."""

    def __init__(
        self, given: list[Given], reader: ReaderOptions, split: bool, one_pass: bool, progress: Progress
    ) -> None:
        super().__init__(progress)
        self.notices = Notices()
        self.reader = reader
        self.one_pass = one_pass
        self.files = [item for item in given if not isinstance(item, Reads)]
        self.split = split
        self.needs_parts = False
        self.regions: Sequence[str] | None = None
        self._inputs: list[_FileInput | _MemoryInput] = []
        for number, item in enumerate(given, 1):
            if isinstance(item, Reads):
                self._inputs.append(_MemoryInput(item, "reads" if len(given) == 1 else f"input {number}"))
            else:
                self._inputs.append(_FileInput(item, self))
        self.names = [each.given_name for each in self._inputs]
        self.labels = distinct([file_label(name) for name in self.names])
        self._notice_repeats()

    def source(self, number: int) -> str:
        """What messages call the input of this number."""
        return self._inputs[number].name

    @cached_property
    def aligned(self) -> SortedInputs | None:
        """The inputs as aligned files, if that is what they all are."""
        files = [each for each in self._inputs if isinstance(each, _FileInput)]
        are_all_files = len(files) == len(self._inputs)
        if self.regions is None:
            if self.one_pass or not are_all_files or not all(each.holds_alignments() for each in files):
                return None
        elif len(self._inputs) > 1 or not are_all_files:
            raise UsageError("a region needs one indexed BAM or CRAM file as its only input")
        from calibrator.engine.sorted_inputs import SortedInputs  # Other runs need not load pysam.

        if self.regions is None:
            return SortedInputs.of(files)
        return SortedInputs.of_region(files[0], self.regions)

    @property
    def tiled(self) -> SortedInputs | None:
        """The same, but only if they are so large that they are worked through in tiles."""
        return self.aligned if self.aligned and self.aligned.are_tiled else None

    def windows(self, count: int, size: int) -> Iterator[Batch]:
        """Reads from all across a tiled run that has indices."""
        assert self.tiled is not None
        self.progress("sampling", None)
        return (self._as_batch(reads, number) for reads, number, _ in self.tiled.windows(count, size))

    def batches(self, stage: str) -> Iterator[Batch]:
        if self.tiled:
            for reads, number, done in self.tiled.in_order(self.needs_parts):
                yield self._as_batch(reads, number)
                self.progress(stage, done)
            return
        empty = []
        for number, each in enumerate(self._inputs):
            try:
                for reads, done in each.batches():
                    yield self._as_batch(reads, number)
                    self.progress(stage, None if done is None else (number + done) / len(self._inputs))
            except NoReadsError as error:
                empty.append(error)
        # The file of an unused barcode is empty, and should not stop the others.
        if len(empty) == len(self._inputs):
            raise empty[0]
        self.notices.add(*(NO_READS(error.source) for error in empty))

    def labels_of(self, batch: Batch) -> ReadLabels:
        files = [self.labels[number] for number in batch.inputs.tolist()]
        return ReadLabels(batch.reads, files, batch.read_groups.tolist())

    def _as_batch(self, reads: Reads, number: int) -> Batch:
        unnamed = np.full(len(reads), "", object)
        read_groups = unnamed
        if "group" in reads.columns:
            read_groups = np.array([str(group) for group in reads.columns["group"]], object)
        samples = unnamed
        if self.split:
            samples = np.array([sample_name(self.labels[number], group) for group in read_groups], object)
        return Batch(reads, np.full(len(reads), number), read_groups, samples)

    def _notice_repeats(self) -> None:
        seen = set()
        for each in self._inputs:
            if isinstance(each, _FileInput) and each.state:
                if each.state in seen:
                    self.notices.add(GIVEN_TWICE(each.name))
                seen.add(each.state)


class _MemoryInput:
    def __init__(self, reads: Reads, name: str) -> None:
        self.given_name = name
        self.name = name
        self._reads = reads

    def batches(self) -> _Progressing:
        if not len(self._reads):
            raise NoReadsError(self.name, "there are no reads")
        count = ceil_div(len(self._reads), max(batch_size(self._reads.flows), 1))
        if count == 1:
            yield self._reads, 1.0
            return
        for number, rows in enumerate(np.array_split(np.arange(len(self._reads)), count), 1):
            yield self._reads[rows], number / count


class _FileInput:
    def __init__(self, source: Openable, run: InputRun) -> None:
        if isinstance(source, str | os.PathLike):
            self.given_name = os.fspath(source)
        else:
            self.given_name = str(getattr(source, "name", "stream"))
        self.name = self.given_name  # The reader has a better one for standard input.
        self.state = _file_state(source)
        self._source = source
        self._run = run
        self._rereadable: Openable | None = None
        self._spool: Spool[Reads] | None = None

    def batches(self) -> _Progressing:
        return iter(self._spool) if self._spool else self._parse()

    def open_source(self, *, quiet: bool = False) -> Source:
        run = self._run
        if self._rereadable is None:
            self._rereadable = (
                self._source if run.one_pass else run.enter_context(io.rereadable(self._source))
            )
        notices = Notices() if quiet else run.notices
        source = open_source(self._rereadable, on_warning=notices.add, **vars(run.reader))
        self.name = source.name
        return source

    def holds_alignments(self) -> bool:
        with self.open_source(quiet=True) as source:
            return detect_format(source).holds_alignments

    def _parse(self) -> _Progressing:
        run = self._run
        with io.Reader(self.open_source()) as reader:
            spool = None
            if io.FORMATS[reader.format].is_slow and not run.one_pass:
                logger.debug(
                    "%s: %s is slow to parse, so later passes read a spool", self.name, reader.format
                )
                spool = run.enter_context(closing(Spool[Reads]()))
            for reads in reader:
                self.check_unchanged()
                if spool:
                    spool.add(reads)
                yield reads, reader.progress
        self._spool = spool

    def check_unchanged(self) -> None:
        if self.state and self.state != _file_state(self._source):
            raise InputError(self.name, "it changed while it was being read; run again once it is complete")


def _file_state(source: Openable) -> tuple[int, ...] | None:
    """What changes when a regular file is rewritten or replaced."""
    with suppress(OSError, ValueError):
        if isinstance(source, str | os.PathLike) and os.fspath(source) != "-":
            status = Path(source).stat()
            if stat.S_ISREG(status.st_mode):
                return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    return None
