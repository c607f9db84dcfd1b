"""The reads of one run, wherever they come from, as batches that can be gone through several times."""

from __future__ import annotations

import os
import pickle
import re
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import numpy as np

from calibrator import io
from calibrator.errors import UsageError
from calibrator.io.outputs import reporting
from calibrator.io.source import Openable
from calibrator.phasing import Phasing
from calibrator.pipeline.threads import in_order
from calibrator.reads import Reads

Progress = Callable[[str, float | None], None]  # the stage, and the share of it that is done
Runs: TypeAlias = "Openable | Sequence[Openable]"

_BATCH_VALUES = 2_000_000
_EXTENSIONS = re.compile(
    r"(\.(sff\.txt|sff|h5|hdf5|bam|wells|flow|dat))?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE
)


def no_progress(stage: str, share: float | None) -> None:
    """The `Progress` that shows nothing."""


class Batch(NamedTuple):
    source: str  # the input's name, for messages
    sample: str  # "" unless the run is split
    start: int  # the number of the sample's reads before these
    reads: Reads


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
        self._openable: dict[int, Openable] = {}

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def batches(self, stage: str) -> Iterator[Batch]:
        counts: Counter[str] = Counter()
        labels = distinct([file_label(name) for name in self.names])
        for number, source in enumerate(self.sources):
            if not self._once and number not in self._openable:
                self._openable[number] = self.enter_context(io.rereadable(source))
            with io.open(self._openable.get(number, source), on_warning=self.warn, **self._reader) as reader:
                for reads in reader:
                    for sample, part in _by_sample(reads, labels[number]) if self._split else [("", reads)]:
                        yield Batch(reader.name, sample, counts[sample], part)
                        counts[sample] += len(part)
                    done = reader.progress
                    self.progress(stage, None if done is None else (number + done) / len(self.sources))


class CorrectedRun(Run):
    """Another run after the phasing stage, which is slow, so its batches are kept on disk for further passes."""

    def __init__(self, run: Run, phasing: Phasing, threads: int, *, keep: bool) -> None:
        super().__init__(run.progress)
        self._run, self._phasing, self._threads, self._keep = run, phasing, threads, keep
        self._kept: tuple[BinaryIO, int] | None = None

    def batches(self, stage: str) -> Iterator[Batch]:
        if self._kept:
            spool, count = self._kept
            spool.seek(0)
            for number in range(count):
                yield pickle.load(spool)
                self.progress(stage, (number + 1) / count)
            return
        corrected = in_order(self._correct, self._run.batches(stage), self._threads)
        if not self._keep:
            yield from corrected
            return
        count, folder = 0, f"the temporary folder {tempfile.gettempdir()}"
        with reporting(folder):
            spool = self.enter_context(tempfile.TemporaryFile(prefix="calibrator-"))  # noqa: SIM115
        for batch in corrected:
            with reporting(folder):
                pickle.dump(batch, spool, pickle.HIGHEST_PROTOCOL)
                spool.flush()
            count += 1
            yield batch
        self._kept = spool, count

    def _correct(self, batch: Batch) -> Batch:
        return batch._replace(reads=self._phasing.correct(batch.reads))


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


def file_label(name: str) -> str:
    """A file's name without its folder and extensions."""
    return "stdin" if name == "-" else _EXTENSIONS.sub("", Path(name).name, count=1) or "run"


def distinct(labels: list[str]) -> list[str]:
    """The labels, with a number added to each that repeats an earlier one, in whatever case."""
    taken: dict[str, str] = {}
    for label in labels:
        unique, number = label, 1
        while unique.lower() in taken:
            unique = f"{label}-{(number := number + 1)}"
        taken[unique.lower()] = unique
    return list(taken.values())


def _by_sample(reads: Reads, label: str) -> list[tuple[str, Reads]]:
    if "group" not in reads.columns:
        return [(label, reads)]
    groups = reads.columns["group"]
    return [(str(group) or label, reads[np.flatnonzero(groups == group)]) for group in dict.fromkeys(groups)]
