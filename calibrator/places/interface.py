"""The places that a user should look at."""

from typing import NamedTuple


class SiteStrand(NamedTuple):
    """What the reads of one strand show at a `Site`."""

    reads: int
    mean_signal: float  # On a scale where an n-mer typically gives n.
    call: int  # The length that most of these signals round to.
    histogram: tuple[int, ...]  # The reads in each tenth of that scale, from 0.


class Site(NamedTuple):
    """A homopolymer of a sample whose length is disputed, or that has two lengths."""

    left: str  # The bases before it.
    base: str
    right: str
    length: int  # The main length that was called, which may be 0.
    kind: str  # "disputed" or "two lengths".
    second_length: int | None
    forward: SiteStrand | None  # The reads that spell it as it is written here.
    reverse: SiteStrand | None
