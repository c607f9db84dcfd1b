"""The kinds of reads, with all that follows from each. Reads of different kinds never share a run."""

from typing import NamedTuple


class Kind(NamedTuple):
    holds: str  # What messages say that such reads hold.
    rounds: bool = False  # Rounding the signals is a way to call them.
    platform: str = ""  # As a read group states it. It is empty if several platforms give such reads.
    needs_overlaps: bool = False  # Its model learns from overlaps, so subsamples are reads in a row.
    values_per_flow: int = 1  # With its record, a flow takes the memory of this number of signals.


PLAIN = Kind("plain signals", rounds=True)
PHASED = Kind("signals with phasing", platform="IONTORRENT")
WELLS = Kind("raw wells", platform="IONTORRENT")  # They give no bases before the phasing stage.
PROBABILITIES = Kind(
    "Ultima Genomics' probabilities", platform="ULTIMA", needs_overlaps=True, values_per_flow=3
)
