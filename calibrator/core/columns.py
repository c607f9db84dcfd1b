"""The schema of `Reads.columns`: the values for each read that one stage hands to another."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from calibrator.core.reads import Reads

ZM_SCALE = 256  # The column "zm" holds signals times this.
MOST_ALTERNATIVES = 4  # Ultima Genomics states at most so many other lengths for a flow.
FLOWS_AFTER_INSERT = 15  # Torrent Suite keeps the signals of so many flows after a read's last base.


class Adapter(NamedTuple):
    """A row of the column ``"adapter"``: where the 3′ adapter was found."""

    flow: int  # The flow of the adapter's first base, or -1 if there is no adapter.
    matched: int  # The number of its bases that were seen.
    last_flow: int  # The flow of the last base before it, or -1 if that is unknown.
    last_length: int  # The length of the last homopolymer before it, or -1.
    number: int  # Which of the run's adapters it is, or -1.
    beyond: int  # The number of bases between the end of the insert and the adapter.


NO_ADAPTER = Adapter(flow=-1, matched=0, last_flow=-1, last_length=-1, number=-1, beyond=0)


class _Column(NamedTuple):
    kinds: str  # The kinds of NumPy type that it may have.
    shape: tuple[int, ...] | None = ()  # The shape for one read. None means a value for each flow.
    each_flow: tuple[int, ...] = ()  # The shape of that value.


_TEXT = _Column("OU")
_COUNT = _Column("iu")
_SWITCH = _Column("biu")

_COLUMNS = {
    "group": _TEXT,  # The ID of the read group, or "".
    "program": _TEXT,  # The ID of the program that made the read's BAM record, or "".
    "record": _Column("O"),  # The read's BAM records as bytes, from which a BAM writer starts.
    "tags": _TEXT,  # Text tags as in SAM. Only HDF5 files that have no "record" hold them.
    "keep_stored": _SWITCH,  # The read's bases do not fit its signals, so it must not be called anew.
    "no_witness": _SWITCH,  # The read repeats another, as a duplicate does, so it must not inform others.
    "cut_ends": _Column("i", (4,)),  # See `calibrator.core.cut_ends`.
    "measured": _COUNT,  # The number of flows that have a signal.
    "zm": _Column("i", None),  # The signals as measured, whatever later becomes of `Reads.signals`.
    "phasing": _Column("f", (3,)),  # Carry-forward, incomplete extension and droop, or NaN.
    "adapter": _Column("i", (len(NO_ADAPTER),)),
    "alternative_steps": _Column("i", None, (MOST_ALTERNATIVES,)),  # See `calibrator.core.alternatives`.
    "alternative_costs": _Column("u", None, (MOST_ALTERNATIVES,)),
    "longest": _COUNT,  # The instrument calls no longer homopolymer.
    "tags_turned": _SWITCH,  # The tags tp and t0 in "record" run against the order of sequencing.
    "highest_quality": _COUNT,  # For writing alternatives. Only reads that were called anew have it.
    "row": _COUNT,  # The well's position on the chip.
    "column": _COUNT,
    "empty": _SWITCH,  # By bfmask.bin, the well has no bead.
    "masked": _SWITCH,  # By bfmask.bin, the well has no library bead.
    "is_part": _SWITCH,  # The row is no read, and only carries records: see `calibrator.io.bam.parts`.
    "left_out": _TEXT,  # Why the read is not to be written, or "".
}


def column(reads: Reads, name: str) -> np.ndarray | None:
    """One of the columns above. It is None if it is missing, or is something else of the same name."""
    values = reads.columns.get(name)
    kinds, shape, each_flow = _COLUMNS[name]
    if shape is None:
        shape = (reads.flows, *each_flow)
    if values is None or values.dtype.kind not in kinds or values.shape[1:] != shape:
        return None
    return values


def switch(reads: Reads, name: str) -> np.ndarray:
    """A column of booleans, which are all false if it is missing."""
    values = column(reads, name)
    return np.zeros(len(reads), bool) if values is None else values.astype(bool)


def measured_flows(reads: Reads) -> np.ndarray:
    """How many flows of each read have a signal. Formats with no count of their own fill up with zeros."""
    measured = column(reads, "measured")
    if measured is None:
        has_signal = reads.signals != 0
        trailing_zeros = has_signal[:, ::-1].argmax(axis=1)
        measured = np.maximum(reads.flows - trailing_zeros, reads.inserts.end)
        measured[~has_signal.any(axis=1)] = 0
    return np.clip(measured, 0, reads.flows).astype(np.int32)


def as_zm(signals: np.ndarray) -> np.ndarray:
    """Signals as the column ``"zm"`` holds them."""
    limits = np.iinfo(np.int16)
    scaled = np.clip(signals * ZM_SCALE, limits.min, limits.max)
    return np.rint(scaled).astype(np.int16)
