"""One way in for every format."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator
from typing import Any, Self

from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.errors import InputError
from calibrator.io.formats import INPUT_FORMATS, Format, load
from calibrator.io.inference import cycle_of
from calibrator.io.source import OnWarning, Openable, Source
from calibrator.io.text.lines import head_text

logger = logging.getLogger(__name__)

_TAR_MAGIC = b"ustar"
_TAR_MAGIC_OFFSET = 257
_NO_SIGNALS = "which holds no flow signals: use the run's SFF, BAM or 1.wells file"
# How files start that are often given by mistake, and what to tell the user of each.
_OTHER_FILES = {
    r"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as text",
    r"(?is)\s*(<\?xml.*?)?<(!doctype html|html|head|body)": "an HTML page, perhaps from a failed download",
    r"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    r"NCBI\.sra": "an SRA archive: extract the SFF with sff-dump",
    r"\s*@": f"FASTQ, {_NO_SIGNALS}",
    r"\s*>": f"FASTA, {_NO_SIGNALS}",
    r"\s*\{\s*\"": "JSON, not a run",
}


class NoReadsError(InputError):
    """An input that is sound but empty, such as the file of an unused barcode."""


class Reader:
    """The batches of one input, in order. It closes itself after the last one, or on an error.

    Attributes
    ----------
    name : str
        What messages call the input.
    format : str
        The format that its content has, such as ``"sff"``.
    """

    def __init__(self, source: Source) -> None:
        self.name = source.name
        self._source = source
        self._batches: Iterator[Reads] = iter(())
        self._first: Reads | None = None
        try:
            format = detect_format(source)
            self.format = format.name
            read_batches = load(format.reader)
            self._batches = read_batches(source)
            # The first batch is read at once, so that `open` itself refuses a file that is of no use.
            self._first = next(self, None)
            if self._first is None:
                raise NoReadsError(self.name, "it holds no reads")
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
            batch = self._first
            self._first = None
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
        """Stop reading, and close whatever was opened."""
        batches = self._batches
        self._batches = iter(())
        self._first = None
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
    """Stream a run as batches of reads, in memory that does not grow with the run.

    Parameters
    ----------
    source : str, path or binary stream
        The run, or ``"-"`` for standard input. Its format and compression are recognised by content.
        A stream is left open.
    dataset : str, optional
        The reads × flows dataset of an HDF5 file that has several.
    flow_order : str, optional
        Supplies or overrides the file's flow order: a cycle such as ``"TACG"``, all the flows, or
        ``"ion"`` for Ion Torrent's 32.
    key : str, optional
        Supplies or overrides the bases that every read starts with. ``""`` means that there are none.
    reference : str or path, optional
        The FASTA file against which a CRAM file was compressed.
    on_warning : callable, optional
        Is given a `Notice`, once, for each thing that was repaired or assumed. By default each is a
        `CalibratorWarning`.

    Returns
    -------
    Reader
        An iterator of `Reads`, and a context manager that closes the file.

    Raises
    ------
    InputError
        If the input cannot be used. Damage further on is raised when its batch is reached.

    Examples
    --------
    >>> import calibrator
    >>> _ = calibrator.write(calibrator.simulate(20, seed=1).reads, "run.sff")
    >>> with calibrator.open("run.sff") as reader:
    ...     print(reader.format, sum(len(batch) for batch in reader))
    sff 20
    """
    opened = open_source(
        source,
        dataset=dataset,
        flow_order=flow_order,
        key=key,
        reference=reference,
        on_warning=on_warning and (lambda notice: on_warning(notice.for_python())),
    )
    return Reader(opened)


def open_source(source: Openable, *, flow_order: str | None, key: str | None, **options: Any) -> Source:
    """An input with the options of `open`, before any of it is parsed."""
    if flow_order is not None:
        flow_order = cycle_of(flow_order)
    if key is not None:
        key = key.upper()
        encode(key)  # This refuses a letter that is no nucleotide.
    return Source(source, flow_order=flow_order, key=key, **options)


def read(
    source: Openable,
    *,
    dataset: str | None = None,
    flow_order: str | None = None,
    key: str | None = None,
    reference: str | os.PathLike[str] | None = None,
    on_warning: OnWarning | None = None,
) -> Reads:
    """Read a whole run into memory as one batch.

    Parameters
    ----------
    source : str, path or binary stream
        The run, or ``"-"`` for standard input. Its format and compression are recognised by content.
    dataset : str, optional
        The reads × flows dataset of an HDF5 file that has several.
    flow_order : str, optional
        Supplies or overrides the file's flow order: a cycle such as ``"TACG"``, all the flows, or
        ``"ion"`` for Ion Torrent's 32.
    key : str, optional
        Supplies or overrides the bases that every read starts with. ``""`` means that there are none.
    reference : str or path, optional
        The FASTA file against which a CRAM file was compressed.
    on_warning : callable, optional
        Is given a `Notice`, once, for each thing that was repaired or assumed. By default each is a
        `CalibratorWarning`.

    Returns
    -------
    Reads
        Every read of the run, in the order of the file.

    Raises
    ------
    InputError
        If the input cannot be used, or if its reads differ in flow order. `open` can take those.

    Examples
    --------
    >>> import calibrator
    >>> _ = calibrator.write(calibrator.simulate(20, flows=100, seed=1).reads, "run.sff")
    >>> reads = calibrator.read("run.sff")
    >>> reads.signals.shape, reads.key
    ((20, 100), 'TCAG')
    """
    reader = open(
        source,
        dataset=dataset,
        flow_order=flow_order,
        key=key,
        reference=reference,
        on_warning=on_warning,
    )
    with reader:
        batches = list(reader)
    flow_orders = {batch.flow_order for batch in batches}
    if len(flow_orders) > 1:
        raise InputError(reader.name, "its reads differ in flow order, so take them in batches with open()")
    return Reads.concatenate(batches)


def detect_format(source: Source) -> Format:
    """The format of an input, by its content alone."""
    # An archive comes first, because a detector could recognise a file inside it.
    _refuse_archive(source)
    for format in INPUT_FORMATS:
        if source.head.startswith(format.starts) or (format.detector and load(format.detector)(source)):
            logger.debug("%s: its first bytes are those of %s", source.name, format.title)
            return format
    refuse_other_files(source)
    *titles, last_title = [format.title for format in INPUT_FORMATS]
    raise source.error(f"the format is not recognised; expected {', '.join(titles)} or {last_title}")


def refuse_other_files(source: Source) -> None:
    """Name what an input is, if it is empty or of a kind that is often given by mistake."""
    _refuse_archive(source)
    text = head_text(source.head)
    if not text.strip():
        raise source.error("the file is empty")
    for pattern, kind in _OTHER_FILES.items():
        if re.match(pattern, text) or re.match(pattern.encode(), source.head):
            raise source.error(f"this is {kind}")


def _refuse_archive(source: Source) -> None:
    # The magic word of tar is followed by a NUL or by spaces and a NUL, which no text has.
    field = source.head[_TAR_MAGIC_OFFSET : _TAR_MAGIC_OFFSET + 8]
    if field.startswith(_TAR_MAGIC) and b"\0" in field:
        raise source.error("this is a tar archive: unpack it first")
