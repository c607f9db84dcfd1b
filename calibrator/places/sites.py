"""Finding the places that a user should look at, and the flows on which reads show them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.jit import kernel, to_int
from calibrator.places.calls import Places
from calibrator.places.collector import Observations
from calibrator.places.locate import start_at, step
from calibrator.places.pile import gather, new_pile
from calibrator.places.table import BINS_PER_BASE, FLANK, NOWHERE, SHALLOW, SIGNAL_BINS, WINDOW, Flowgrams

# A group disputes its place if it is shifted nearly halfway to the next length, or has or may have another.
_DISPUTED_SHIFT = 0.4
_DISPUTED_PROBABILITY = 0.05
# A stray read or two make no dispute.
_FEWEST_DISPUTING = 2
_LEAST_DISPUTING_SHARE = 0.02
_SIGNALS = np.arange(SIGNAL_BINS) / BINS_PER_BASE
_ROUNDED = (np.arange(SIGNAL_BINS) + BINS_PER_BASE // 2) // BINS_PER_BASE
_LOW_KEY_BITS = 2**20 - 1
_COMPLEMENTS = str.maketrans(NUCLEOTIDES, NUCLEOTIDES[::-1])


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
    key: int  # That of its place.

    @property
    def reads_astray(self) -> int:
        """The evidence for the site: the number of reads whose signals round to another length."""
        own_tenths = slice(max(10 * self.length - 5, 0), 10 * self.length + 5)
        histograms = [strand.histogram for strand in (self.forward, self.reverse) if strand]
        return sum(sum(histogram) - sum(histogram[own_tenths]) for histogram in histograms)

    def turned(self) -> Site:
        """The site as the other strand spells it."""
        left, base, right = (
            text.translate(_COMPLEMENTS)[::-1] for text in (self.right, self.base, self.left)
        )
        return self._replace(left=left, base=base, right=right, forward=self.reverse, reverse=self.forward)


class Sightings(NamedTuple):
    """The flows of a batch that lie at sites."""

    sites: np.ndarray  # The number of each one's site.
    reads: np.ndarray
    flows: np.ndarray
    are_reverse: np.ndarray  # Whether the read spells the site's other strand.


def sightings(places: Places, sites: Sequence[Site], batch: Flowgrams, reads: np.ndarray) -> Sightings:
    """Where the rows ``reads`` show these sites, of which there must be some."""
    seen = Observations.of(batch, reads, places.table.is_padded, with_cells=True)
    keys = np.array([site.key for site in sites])
    # A table of the keys' low bits rules out nearly all observations, much sooner than a search would.
    is_wanted = np.zeros(_LOW_KEY_BITS + 1, bool)
    is_wanted[keys & _LOW_KEY_BITS] = True
    found = np.flatnonzero(is_wanted[seen.keys & _LOW_KEY_BITS])
    found = found[np.isin(seen.keys[found], keys)]
    order = keys.argsort()
    numbers = order[keys[order].searchsorted(seen.keys[found])]
    rows, flows = np.divmod(seen.cells[found], len(batch.nucleotides))
    return Sightings(numbers, rows, flows, seen.values[found] % 2 == 1)


def find_sites(places: Places) -> Iterator[Site]:
    """The deep places that are disputed or have two lengths, in the order in which reads first show them."""
    fits, peaks = places.fits, places.fits.peaks
    fitted = np.flatnonzero(fits.first_peak >= 0)
    if len(fitted) == 0:
        return
    starts = fits.first_peak[fitted]
    stops = np.append(starts[1:], len(peaks))
    has_main_length = peaks["length"] == np.repeat(fits.lengths[fitted], stops - starts)
    is_disputing = np.abs(peaks["shift"]) >= _DISPUTED_SHIFT
    is_disputing |= peaks["too_long"] + peaks["too_short"] >= _DISPUTED_PROBABILITY
    is_disputing |= ~has_main_length & (peaks["share"] > 0.5)
    disputing = np.add.reduceat(peaks["reads"] * is_disputing, starts)
    reads = np.add.reduceat(peaks["reads"], starts)
    is_disputed = disputing.round() >= np.maximum(_LEAST_DISPUTING_SHARE * reads, _FEWEST_DISPUTING)
    # A whole flank of padding, which sorts first, marks the end of an amplicon. Its homopolymer may go on
    # beyond the reads, so they need not agree.
    has_flanks = places.table.keys[fitted] >= 4 ** (FLANK + 1)
    is_site = (is_disputed | fits.is_mixed[fitted]) & has_flanks & (reads.round() > SHALLOW)
    for index in np.flatnonzero(is_site):
        yield _site(places, int(fitted[index]), peaks[starts[index] : stops[index]], bool(is_disputed[index]))


@kernel
def _describe(places: Places, place: int, lengths: np.ndarray, histograms: np.ndarray) -> None:
    """Fill in the length of each run of the place's window, and add each strand's signals to its histogram.

    Runs that are no places, such as those at the ends of an amplicon, are left as they are.
    """
    lengths[FLANK] = places.fits.lengths[place]
    for direction in (-1, 1):
        walker = start_at(places.table.keys[place], place, direction)
        for distance in range(1, FLANK + 1):
            walker = step(places.table, walker, to_int(NOWHERE))
            if walker.place == NOWHERE:
                break
            lengths[FLANK + direction * distance] = max(places.fits.lengths[walker.place], 1)
    pile = new_pile()
    gather(places.table, places.noise, place, pile)
    for number in range(pile.sizes[1]):
        group = pile.groups[number]
        for row in range(group["start"], group["stop"]):
            signal_bin = min(round(pile.entries[row]["signal"] * BINS_PER_BASE), SIGNAL_BINS - 1)
            histograms[group["origin"] % 2, signal_bin] += pile.entries[row]["reads"]


def _site(places: Places, place: int, peaks: np.ndarray, is_disputed: bool) -> Site:
    lengths = np.zeros(WINDOW, np.int64)
    histograms = np.zeros((2, SIGNAL_BINS))
    _describe(places, place, lengths, histograms)
    key = int(places.table.keys[place])
    bases = [NUCLEOTIDES[(key >> 2 * (WINDOW - 1 - run)) & 3] for run in range(WINDOW)]
    runs = [base * length for base, length in zip(bases, lengths.tolist(), strict=True)]
    length = int(lengths[FLANK])
    others = np.bincount(
        peaks["length"], peaks["reads"] * peaks["is_supported"] * (peaks["length"] != length)
    )
    return Site(
        left="".join(runs[:FLANK]),
        base=bases[FLANK],
        right="".join(runs[FLANK + 1 :]),
        length=length,
        kind="disputed" if is_disputed else "two lengths",
        second_length=int(others.argmax()) if others.any() else None,
        forward=_strand(histograms[0]),
        reverse=_strand(histograms[1]),
        key=key,
    )


def _strand(histogram: np.ndarray) -> SiteStrand | None:
    reads = histogram.sum()
    if reads == 0:
        return None
    return SiteStrand(
        reads=max(round(reads), 1),
        mean_signal=float(histogram @ _SIGNALS / reads),
        call=int(np.bincount(_ROUNDED, histogram).argmax()),
        histogram=_in_tenths(histogram),
    )


def _in_tenths(histogram: np.ndarray) -> tuple[int, ...]:
    """Each bin's reads are spread over the tenths that it overlaps, or some tenths would get two bins."""
    bins = np.flatnonzero(histogram)[-1] + 1
    upper_edges = (np.arange(bins) + 0.5) / BINS_PER_BASE
    tenths = np.arange(int(upper_edges[-1] * 10) + 2) / 10
    below = np.interp(tenths, np.append(0, upper_edges), np.append(0, histogram[:bins].cumsum()))
    return tuple(np.diff(below.round()).astype(int).tolist())
