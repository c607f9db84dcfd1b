"""The columns of `Reads` that carry Ion Torrent's BAM tags from a reader or caller to the writer."""

from __future__ import annotations

import numpy as np

from calibrator.core.reads import Reads

ZM_SCALE = 256
FZ_SCALE = 100
FLOWS_AFTER_INSERT = 15  # that Torrent Suite keeps in ZM
PROGRAM = "calibrator"
# Our own tag, for a read whose bases do not simply follow the flow order, as after a 454 N: each one's flow.
BASE_FLOWS = "zf"
FLOW_TAGS = ("ZM", "FZ", "ZF", "ZP", "ZA", "ZG", "ZB", "ZC", BASE_FLOWS)
# Barcodes, molecular tags and trimmed bases: text that holds whatever is called.
TEXT_TAGS = frozenset(["BC", "QT", "RX", "QX", "MI", "CO", "ZK", "ZT", "ZE", "YK", "YT", "YE"])

# Each column's kind of value and its shape for one read.
_COLUMNS: dict[str, tuple[str, tuple[int, ...] | None]] = {
    "group": ("OU", ()),  # RG; empty for none
    "tags": ("OU", ()),  # TEXT_TAGS as in SAM, with tabs between them
    "measured": ("iu", ()),  # the number of flows that have a signal
    "zm": ("i", None),  # ZM on every flow, as measured, whatever later becomes of the signals
    "phasing": ("f", (3,)),  # ZP; NaN for none
    # ZG (-1 for none), ZB, the last three of ZC (-1 for none), and the bases that ZA counts beyond the insert
    "adapter": ("i", (6,)),
    "row": ("iu", ()),
    "column": ("iu", ()),
    "empty": ("biu", ()),  # by bfmask.bin, the well has no bead
    "masked": ("biu", ()),  # by bfmask.bin, it has no library bead
}
NO_ADAPTER = (-1, 0, -1, -1, -1, 0)


def column(reads: Reads, name: str) -> np.ndarray | None:
    """One of the columns above, unless it is missing or is something else of the same name."""
    values, (kinds, shape) = reads.columns.get(name), _COLUMNS[name]
    if values is None or values.dtype.kind not in kinds:
        return None
    return values if values.shape[1:] == ((reads.flows,) if shape is None else shape) else None


def measured_flows(reads: Reads) -> np.ndarray:
    """How many flows of each read have a signal. Formats with no count of their own fill up with zeros."""
    measured = column(reads, "measured")
    if measured is None:
        lit = reads.signals != 0
        measured = np.maximum(reads.flows - lit[:, ::-1].argmax(axis=1), reads.inserts.end) * lit.any(axis=1)
    return np.clip(measured, 0, reads.flows).astype(np.int32)


def as_zm(signals: np.ndarray) -> np.ndarray:
    return np.rint(np.clip(signals * ZM_SCALE, -(2**15), 2**15 - 1)).astype(np.int16)
