"""Limits and defaults. The commands show some in their help, so nothing here may be slow to import.

The limits lie far above any real run, so that a damaged or hostile file cannot use up memory or time.
"""

from __future__ import annotations

from calibrator.core.kinds import PLAIN, Kind
from calibrator.errors import InputError

_MIB = 1 << 20

MAX_FLOWS = 20_000  # The longest real runs have about 1,800.
MAX_NAME_LENGTH = 1_000  # This is in bytes.
MAX_BASES = 1_000_000  # This is for one read of a flowgram file.
MAX_SIGNAL = 1e6  # It holds for either sign. SFF itself stops at 655.35.

# Text is measured in characters. A FASTA file may hold a chromosome on one line.
MAX_LINE_LENGTH = 4 * _MIB
MAX_SEQUENCE_LINE_LENGTH = 512 * _MIB
MAX_SHEET_LENGTH = 4 * _MIB

MAX_HDF5_READS = 2**32 - 1
MAX_HDF5_OBJECTS = 10_000
MAX_HDF5_CHUNK_BYTES = 256 * _MIB

# A file may expand to FREE_EXPANSION bytes plus MAX_EXPANSION times its size. Real runs expand under 10-fold.
FREE_EXPANSION = 128 * _MIB
MAX_EXPANSION = 500

# A batch holds at most this many signals, and at most this many reads.
BATCH_VALUES = 2_000_000
MAX_BATCH_READS = 50_000


def batch_size(flows: int, kind: Kind = PLAIN) -> int:
    """The number of reads in a full batch."""
    return min(BATCH_VALUES // (flows * kind.values_per_flow), MAX_BATCH_READS)


def largest_expansion(stored: int) -> int:
    """The most bytes that a file of ``stored`` bytes may expand to."""
    return FREE_EXPANSION + MAX_EXPANSION * stored


def check_expansion(name: str, expanded: int, stored: int) -> None:
    if expanded > largest_expansion(stored):
        raise InputError(name, f"it expands more than {MAX_EXPANSION}-fold, which no real run does")


def check_flows(name: str, flows: int) -> None:
    if not 0 < flows <= MAX_FLOWS:
        raise InputError(name, f"it has {flows:,} flows, but a run must have 1 to {MAX_FLOWS:,}")


def check_names(name: str, read_names: list[str], reads_before: int) -> None:
    for number, read_name in enumerate(read_names, reads_before + 1):
        if len(read_name) > MAX_NAME_LENGTH:
            raise InputError(name, f"a name is longer than the limit of {MAX_NAME_LENGTH:,} bytes", number)


EXPORT_FORMATS = ("thresholds", "lookup", "torrent")
CONTEXT_LIMIT = 30.0
MAX_QUALITY = 41  # Unless told otherwise, vsearch clamps or refuses higher qualities.
