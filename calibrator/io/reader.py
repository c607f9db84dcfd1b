"""One way in for every format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Self

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.detect import detect_format
from calibrator.io.flow_orders import cycle_of
from calibrator.io.formats import load
from calibrator.io.source import OnWarning, Openable, Source


class Reader:
    """The batches of one input, in order. It closes itself after the last one, or on an error."""

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self._source = source
        self._batches: Iterator[Reads] = iter(())
        self._first: Reads | None = None
        try:
            format = detect_format(source)
            self.format = format.name
            self._batches = load(format.reader)(source)
            self._first = next(self, None)
            if self._first is None:
                raise InputError(self.name, "it holds no reads")
        except BaseException:
            self.close()
            raise

    @property
    def progress(self) -> float | None:
        """The share of the input that has been read, or None for a pipe of unknown length."""
        return self._source.progress

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Reads:
        if self._first is not None:
            batch, self._first = self._first, None
            return batch
        try:
            for batch in self._batches:
                if len(batch):
                    return batch
        except BaseException:
            self.close()
            raise
        self._source.progress = 1.0
        self.close()
        raise StopIteration

    def close(self) -> None:
        batches, self._batches, self._first = self._batches, iter(()), None
        try:
            if hasattr(batches, "close"):
                batches.close()
        finally:
            self._source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open(
    source: Openable,
    *,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    reference: str | os.PathLike[str] | None = None,
    on_warning: OnWarning | None = None,
) -> Reader:
    """Stream a run as batches of reads.

    ``source`` is a path, ``"-"`` for standard input, or a binary stream. Its format and compression are
    recognised by content. ``dataset`` names a reads × flows dataset in an HDF5 file. ``flow_order`` (a cycle,
    all flows, or ``"I"`` for Ion Torrent's 32) and ``key`` supply or override the file's own.
    ``on_warning`` is told once of each repair; by default it is a `CalibratorWarning`.
    """
    if flow_order is not None:
        flow_order = cycle_of(flow_order)
    if key is not None:
        encode(key := key.upper())
    return Reader(
        Source(
            source,
            dataset=dataset,
            flow_order=flow_order,
            key=key,
            reference=reference,
            on_warning=on_warning,
        )
    )


def read(
    source: Openable,
    *,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    reference: str | os.PathLike[str] | None = None,
    on_warning: OnWarning | None = None,
) -> Reads:
    """A whole run as one batch in memory. The arguments are those of `open`."""
    with open(
        source, dataset=dataset, flow_order=flow_order, key=key, reference=reference, on_warning=on_warning
    ) as reader:
        batches = list(reader)
    if any(batch.flow_order != batches[0].flow_order for batch in batches):
        raise InputError(reader.name, "its reads differ in flow order, so take them in batches with open()")
    return Reads.concatenate(batches)
