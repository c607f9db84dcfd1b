"""What each read of a batch has beside its signals and calls: the values that one step hands to another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

ZM_SCALE = 256  # The column "zm" holds signals times this.
MOST_ALTERNATIVES = 4  # Ultima Genomics states at most so many other lengths for a flow.
FLOWS_AFTER_INSERT = 15  # Torrent Suite keeps the signals of so many flows after a read's last base.
RUN_PREFIX = "run/"
_FLOWS = -1  # In a shape, this stands for the number of flows.


class Adapter(NamedTuple):
    """A row of the column ``"adapter"``: where the 3′ adapter was found."""

    flow: int  # The flow of the adapter's first base, or -1 if there is no adapter.
    matched: int  # The number of its bases that were seen.
    last_flow: int  # The flow of the last base before it, or -1 if that is unknown.
    last_length: int  # The length of the last homopolymer before it, or -1.
    number: int  # Which of the run's adapters it is, or -1.
    beyond: int  # The number of bases between the end of the insert and the adapter.


NO_ADAPTER = Adapter(flow=-1, matched=0, last_flow=-1, last_length=-1, number=-1, beyond=0)


class _Column:
    """An attribute of `Columns`. It is None if the column is missing, or is something else of that name.

    ``kinds`` are those of NumPy's types, and ``shape`` is that of one read's value.
    """

    def __init__(self, kinds: str, *shape: int) -> None:
        self._kinds = kinds
        self._shape = shape

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = name

    def __get__(self, columns: Columns, owner: type) -> np.ndarray | None:
        values = columns.get(self.key)
        shape = tuple(columns.flows if size == _FLOWS else size for size in self._shape)
        if values is None or values.dtype.kind not in self._kinds or values.shape[1:] != shape:
            return None
        return values


class _Filled(_Column):
    """A column in which every read has the value ``blank`` until it is given another."""

    def __init__(self, kinds: str, blank: bool | str | bytes) -> None:
        super().__init__(kinds)
        self._blank = blank
        self._type = bool if blank is False else object

    def __get__(self, columns: Columns, owner: type) -> np.ndarray:
        values = super().__get__(columns, owner)
        if values is None:
            return np.full(columns.reads, self._blank, self._type)
        return values.astype(self._type, copy=False)


class _OfRun(_Column):
    """A column that every read has while it is in a run. No file holds it, since its key has a slash."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.key = f"{RUN_PREFIX}{name}"

    def __get__(self, columns: Columns, owner: type) -> np.ndarray:
        return columns[self.key]


class Columns(dict[str, np.ndarray]):
    """Arrays with a row for each read, by name. Change them with `Reads.with_columns`.

    Users and HDF5 files may give any names and values. So our own code reads only the attributes below,
    which check the type and the shape.
    """

    # `Reads` sets these two.
    reads = 0
    flows = 0

    # From BAM, SAM and CRAM:
    record = _Filled("O", b"")  # The read's records as bytes, from which a BAM writer starts.
    group = _Filled("OU", "")  # The ID of the read group.
    program = _Filled("OU", "")  # The ID of the program that made the record.
    tags = _Filled("OU", "")  # Text tags as in SAM. Only HDF5 files that have no `record` hold them.
    keep_stored = _Filled("biu", False)  # The bases do not fit the signals, so they must not be called anew.
    no_witness = _Filled(
        "biu", False
    )  # The read repeats another, as a duplicate does, and informs no others.
    has_molecular_tag = _Filled("biu", False)  # The read is to be judged with its own molecule's only.

    # From Ion Torrent:
    cut_ends = _Column("i", 4)  # See `calibrator.core.cut_ends`.
    measured = _Column("iu")  # The number of flows that have a signal.
    zm = _Column("i", _FLOWS)  # The signals as measured, whatever later becomes of `Reads.signals`.
    phasing = _Column("f", 3)  # Carry-forward, incomplete extension and droop, or NaN.
    adapter = _Column("i", len(NO_ADAPTER))
    row = _Column("iu")  # The well's position on the chip.
    column = _Column("iu")
    empty = _Filled("biu", False)  # By bfmask.bin, the well has no bead.
    masked = _Filled("biu", False)  # By bfmask.bin, the well has no library bead.

    # From Ultima Genomics:
    alternative_steps = _Column("i", _FLOWS, MOST_ALTERNATIVES)  # See `calibrator.core.alternatives`.
    alternative_costs = _Column("u", _FLOWS, MOST_ALTERNATIVES)
    longest = _Column("iu")  # The instrument calls no longer homopolymer.
    tags_turned = _Filled("biu", False)  # The tags tp and t0 in `record` run against the order of sequencing.
    highest_quality = _Column("iu")  # For writing alternatives. Only reads that were called anew have it.

    # From the run:
    input = _OfRun("i")  # The number of the read's input.
    input_group = _OfRun("O")  # Its read group's ID in that input, or "".
    number = _OfRun("i")  # By this it can be put back in the order of the inputs.
    destination = _OfRun("O")  # The sample whose files it goes to, or "".
    pool = _OfRun("O")  # The name of the reads that inform it, or None if no others may.

    # From our own steps:
    instrument_signals = _Column("f", _FLOWS)  # The signals before the read's group was rescaled, or NaN.
    spared = _Filled("biu", False)  # The read has `keep_stored`, although its bases do fit its flows.
    as_stated = _Filled("biu", False)  # The run's offsets are not for this read's probabilities.
    left_out = _Filled("OU", "")  # Why the read is not to be written.
    unassigned = _Filled("OU", "")  # Why a sheet gives the read no sample.
    is_turned = _Filled(
        "biu", False
    )  # The read starts from its amplicon's far end: see `Reads.facing_calls`.
    sample = _Filled("OU", "")  # The read's sample, for users of `Calibrator.call`.


def as_zm(signals: np.ndarray) -> np.ndarray:
    """Signals as the column ``"zm"`` holds them."""
    limits = np.iinfo(np.int16)
    scaled = np.clip(signals * ZM_SCALE, limits.min, limits.max)
    return np.rint(scaled).astype(np.int16)
