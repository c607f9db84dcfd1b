"""The inputs of a run: files, streams, reads in memory or bare signals, in any mixture."""

from __future__ import annotations

import logging
import os
import stat
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from calibrator import io
from calibrator.core.flowgrams import checked_signals
from calibrator.core.headers import Fields, is_calibrated, read_groups_of
from calibrator.core.limits import batch_size
from calibrator.core.reads import Reads
from calibrator.core.subsample import ceil_div
from calibrator.core.threads import read_ahead
from calibrator.engine.batch import Batch, InputReads
from calibrator.errors import InputError, UsageError
from calibrator.io.formats import Format
from calibrator.io.inference import cycle_of, find_key
from calibrator.io.reader import NoReadsError, detect_format, open_source
from calibrator.io.source import Openable, Source
from calibrator.io.streams import Spool
from calibrator.notices import NO_READS, Notices
from calibrator.signals.groups import ReadLabels

if TYPE_CHECKING:
    from calibrator.engine.sorted_inputs import SortedInputs

logger = logging.getLogger(__name__)

Given: TypeAlias = "Reads | Openable"
OneOrMore: TypeAlias = "Given | Sequence[Given]"
# A `Progress` is told the name of the pass, and the share of it that is done, or None if that is unknown.
Progress = Callable[[str, float | None], None]
# Each batch of an input comes with the share of the input that is then done, if that is known.
_Progressing = Iterator[tuple[Reads, float | None]]

_MOST_READS = 2**40  # No input has more, so the numbers of one input's reads end before the next one's begin.


@dataclass(frozen=True)
class ReaderOptions:
    """What the user says about files that do not describe themselves. These are keywords of `io.open`."""

    dataset: str | None = None
    flow_order: str | None = None
    key: str | None = None
    reference: str | os.PathLike[str] | None = None


class Inputs(ExitStack):
    """The source of a run: its reads as their files give them. Leaving its context removes any copies."""

    def __init__(
        self,
        given: list[Given],
        reader: ReaderOptions,
        *,
        split: bool,
        one_pass: bool,
        in_tiles: bool,
        needs_parts: bool,
        regions: Sequence[str] | None,
        progress: Progress,
    ) -> None:
        super().__init__()
        if not given:
            raise UsageError("no run was given")
        if given.count("-") > 1:
            raise UsageError("standard input can be read only once")
        self.reader = reader
        self.split = split
        self.one_pass = one_pass
        self.in_tiles = in_tiles
        self.needs_parts = needs_parts
        self.regions = regions
        self.progress = progress
        self.notices = Notices()
        self.expected_flow_order: str | None = None  # That of a saved calibration.
        self.files = [item for item in given if not isinstance(item, Reads)]
        self._inputs: list[_FileInput | _MemoryInput] = []
        for number, item in enumerate(given, 1):
            if isinstance(item, Reads):
                self._inputs.append(_MemoryInput(item, "reads" if len(given) == 1 else f"input {number}"))
            else:
                self._inputs.append(_FileInput(item, self))
        self.names = [each.given_name for each in self._inputs]
        self.labels = distinct([file_label(name) for name in self.names])
        self.calibrated: set[int] = set()  # The inputs whose headers have said that they are our own output.
        # What has been met so far, by the number of its input and the ID of its read group, or "".
        self.stated_groups: dict[tuple[int, str], Fields] = {}
        self.used_groups: dict[tuple[int, str], None] = {}
        self._refuse_repeats()

    def name_of(self, number: int) -> str:
        """What messages call the input of this number."""
        return self._inputs[number].name

    @cached_property
    def largest_is_phased(self) -> bool | None:
        """Whether the signals of the largest of several files hold phasing."""
        paths = [each.given_name for each in self._inputs if isinstance(each, _FileInput) and each.state]
        if len(paths) < 2 or self.one_pass:
            return None
        largest = max(paths, key=os.path.getsize)
        with suppress(InputError), io.open(largest, on_warning=Notices().add, **vars(self.reader)) as reader:
            return next(iter(reader)).phased
        return None  # What is wrong with that file is said when its own turn comes.

    @cached_property
    def aligned(self) -> SortedInputs | None:
        """The inputs as aligned files, if that is what they all are."""
        files = [each for each in self._inputs if isinstance(each, _FileInput)]
        are_all_files = len(files) == len(self._inputs)
        if self.regions is None:
            if not self.in_tiles or not are_all_files or not all(each.holds_alignments() for each in files):
                return None
        elif len(self._inputs) > 1 or not are_all_files:
            raise UsageError("a region needs one indexed BAM or CRAM file as its only input")
        from calibrator.engine.sorted_inputs import SortedInputs  # noqa: PLC0415 - it loads pysam

        if self.regions is None:
            return SortedInputs.of(files)
        return SortedInputs.of_region(files[0], self.regions)

    @property
    def tiled(self) -> SortedInputs | None:
        """The same, but only if they are so large that they are worked through in tiles."""
        return self.aligned if self.aligned and self.aligned.are_tiled else None

    def windows(self, count: int, size: int) -> Iterator[Batch]:
        """Reads from all across a tiled run."""
        assert self.tiled is not None
        self.progress("sampling", None)
        return self._as_batches(self.tiled.windows(count, size), None)

    def batches(self, label: str) -> Iterator[Batch]:
        """One pass, which progress calls ``label``. A batch comes from one input, but may mix samples."""
        return self._as_batches(
            self.tiled.in_order(self.needs_parts) if self.tiled else self._in_turn(), label
        )

    def _in_turn(self) -> Iterator[InputReads]:
        empty = []
        for number, each in enumerate(self._inputs):
            try:
                for reads, done in each.batches():
                    yield InputReads(
                        reads, number, None if done is None else (number + done) / len(self._inputs)
                    )
            except NoReadsError as error:
                empty.append(error)
        # The file of an unused barcode is empty, and should not stop the others.
        if len(empty) == len(self._inputs):
            raise empty[0]
        self.notices.add(*(NO_READS(error.source) for error in empty))

    def labels_of(self, batch: Batch) -> ReadLabels:
        files = [self.labels[number] for number in batch.columns.input.tolist()]
        return ReadLabels(batch.reads, files, batch.columns.input_group.tolist())

    def _as_batches(self, given: Iterable[InputReads], label: str | None) -> Iterator[Batch]:
        seen: Counter[int] = Counter()
        for reads, number, done, are_parts in given:
            if is_calibrated(reads.header):
                self.calibrated.add(number)
            yield self._as_batch(reads, number, seen[number], are_parts)
            seen[number] += len(reads)
            if label:
                self.progress(label, done)

    def _as_batch(self, reads: Reads, number: int, earlier_reads: int, are_parts: bool) -> Batch:
        unnamed = np.full(len(reads), "", object)
        read_groups = unnamed
        if "group" in reads.columns:  # An HDF5 file may number its groups.
            read_groups = np.array([str(group) for group in reads.columns["group"]], object)
        self.stated_groups.update({(number, group["ID"]): group for group in read_groups_of(reads.header)})
        self.used_groups.update({(number, group): None for group in dict.fromkeys(read_groups.tolist())})
        # A consensus of a molecule's reads is made later, and needs each as it was read.
        pools = unnamed.copy()
        pools[reads.columns.has_molecular_tag] = None
        numbers = number * _MOST_READS + earlier_reads + np.arange(len(reads))
        reads = reads.with_columns(
            input=np.full(len(reads), number),
            input_group=read_groups,
            number=numbers,
            destination=unnamed,
            pool=pools,
        )
        return Batch(reads, are_parts=are_parts)

    def _refuse_repeats(self) -> None:
        seen = set()
        for each in self._inputs:
            if isinstance(each, _FileInput) and each.state:
                if each.state in seen:
                    raise UsageError(f"{each.name} was given twice, so each of its reads would count twice")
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
    def __init__(self, source: Openable, inputs: Inputs) -> None:
        if isinstance(source, str | os.PathLike):
            self.given_name = os.fspath(source)
        else:
            self.given_name = str(getattr(source, "name", "stream"))
        self.name = self.given_name  # The reader has a better one for standard input.
        self.state = _file_state(source)
        self._source = source
        self._inputs = inputs
        self._rereadable: Openable | None = None
        self._spool: Spool[Reads] | None = None

    def batches(self) -> _Progressing:
        if self._spool:
            return self._spool.with_progress()
        return self._parse() if self._inputs.one_pass or not self._format.is_slow else self._spooled()

    def open_source(self, *, quiet: bool = False) -> Source:
        inputs = self._inputs
        if self._rereadable is None:
            self._rereadable = (
                self._source if inputs.one_pass else inputs.enter_context(io.rereadable(self._source))
            )
        notices = Notices() if quiet else inputs.notices
        source = open_source(self._rereadable, on_warning=notices.add, **vars(inputs.reader))
        source.run_is_phased = lambda: inputs.largest_is_phased
        source.expected_flow_order = inputs.expected_flow_order
        self.name = source.name
        return source

    def holds_alignments(self) -> bool:
        return self._format.holds_alignments

    @cached_property
    def _format(self) -> Format:
        with self.open_source(quiet=True) as source:
            return detect_format(source)

    def _parse(self) -> _Progressing:
        with io.Reader(self.open_source()) as reader:
            for reads in reader:
                self.check_unchanged()
                yield reads, reader.progress

    def _spooled(self) -> _Progressing:
        logger.debug("%s: %s is slow to parse, so later passes read a spool", self.name, self._format.name)
        spool = self._inputs.enter_context(closing(Spool[Reads]()))
        for reads, done in read_ahead(self._parse()):
            spool.add(reads)
            yield reads, done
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


def file_label(name: str) -> str:
    """A file's name without its folder and extensions."""
    if name == "-":
        return "stdin"
    return io.input_stem(name) or "run"


def distinct(labels: list[str]) -> list[str]:
    """The labels, with a number added to each that repeats an earlier one, in whatever case."""
    taken: dict[str, str] = {}
    for label in labels:
        unique = label
        number = 1
        while unique.lower() in taken:
            number += 1
            unique = f"{label}-{number}"
        taken[unique.lower()] = unique
    return list(taken.values())


def list_inputs(given: Any, flow_order: str | None, key: str | None) -> list[Given]:
    """Files and batches, from any of those, Biopython records or bare signals.

    Only bare signals use ``flow_order`` and ``key``.
    """
    if isinstance(given, io.Reader):
        return [Reads.concatenate(_listed(given))]
    if _is_input(given):
        return [given]
    if _is_record(given):
        given = [given]
    if isinstance(given, Iterable) and not hasattr(given, "__array__"):
        given = _listed(given)
        if all(_is_input(item) for item in given):
            return given
        if _is_record(given[0]):
            return [io.reads_from_records(given)]
    return [_from_bare_signals(given, flow_order, key)]


def as_list(given: OneOrMore) -> list[Given]:
    """One input or several, as a list."""
    if isinstance(given, Sequence) and not isinstance(given, str):
        return list(given)
    return [given]


def is_one_read(given: Any) -> bool:
    """Whether results should have no axis of reads."""
    if isinstance(given, Sequence):
        return len(given) > 0 and isinstance(given[0], Real)
    return _is_record(given) or len(getattr(given, "shape", ())) == 1


def _listed(items: Iterable[Any]) -> list[Any]:
    listed = list(items)
    if not listed:
        raise InputError("reads", "there are no reads")
    return listed


def _is_input(given: Any) -> bool:
    is_stream = hasattr(given, "read") and not hasattr(given, "__array__")
    return is_stream or isinstance(given, Reads | str | os.PathLike)


def _is_record(given: Any) -> bool:
    return hasattr(given, "letter_annotations")


def _from_bare_signals(given: Any, flow_order: str | None, key: str | None) -> Reads:
    if flow_order is None:
        raise UsageError("bare signals need a flow order, such as flow_order='TACG'")
    cycle = cycle_of(flow_order)
    signals = checked_signals(given)
    if key is None:
        key = find_key(signals, cycle) if len(signals) else ""
    return Reads.from_signals(signals, cycle, key)
