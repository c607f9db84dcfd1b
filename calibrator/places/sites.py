"""Finding the places that a user should look at."""

from collections.abc import Iterator

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.places.grid import MIXTURES
from calibrator.places.interface import Site, SiteStrand
from calibrator.places.layout import BINS_PER_BASE, FLANK, SIGNAL_BINS, WINDOW, Places

# A group disputes its place if it is shifted nearly halfway to the next length, or has or may have another.
_DISPUTED_SHIFT = 0.4
_DISPUTED_PROBABILITY = 0.05
# A stray read or two make no dispute.
_FEWEST_DISPUTING = 2
_LEAST_DISPUTING_SHARE = 0.02
_SIGNALS = np.arange(SIGNAL_BINS) / BINS_PER_BASE
_ROUNDED = (np.arange(SIGNAL_BINS) + BINS_PER_BASE // 2) // BINS_PER_BASE


def find_sites(places: Places) -> Iterator[Site]:
    """The places that are disputed or have two lengths, in the order in which the reads first show them."""
    groups = places.fits.groups
    with_groups = np.flatnonzero(places.fits.first_group >= 0)
    if len(with_groups) == 0:
        return
    starts = places.fits.first_group[with_groups]
    stops = np.append(starts[1:], len(groups))
    main_lengths = np.repeat(places.fits.lengths[with_groups], stops - starts)
    is_disputing = groups["length"] != main_lengths
    is_disputing |= np.abs(groups["shift"]) >= _DISPUTED_SHIFT
    is_disputing |= groups["too_long"] + groups["too_short"] >= _DISPUTED_PROBABILITY
    disputing = np.add.reduceat(groups["witnesses"] * is_disputing, starts)
    witnesses = np.add.reduceat(groups["witnesses"], starts)
    is_disputed = disputing >= np.maximum(_LEAST_DISPUTING_SHARE * witnesses, _FEWEST_DISPUTING)
    has_two = np.logical_or.reduceat(groups["mixture"] > 0, starts)
    # A whole flank of padding, which sorts first, marks the end of an amplicon. Its homopolymer may go on
    # beyond the reads, so they need not agree.
    has_flanks = places.table.keys[with_groups] >= 4 ** (FLANK + 1)
    for index in np.flatnonzero((is_disputed | has_two) & has_flanks):
        own_groups = groups[starts[index] : stops[index]]
        yield _site(places, int(with_groups[index]), own_groups, bool(is_disputed[index]))


def _site(places: Places, place: int, groups: np.ndarray, is_disputed: bool) -> Site:
    from calibrator.places.site_kernels import describe_place

    lengths = np.zeros(WINDOW, np.int64)
    histograms = np.zeros((2, SIGNAL_BINS))
    describe_place(places, place, lengths, histograms)
    key = int(places.table.keys[place])
    bases = [NUCLEOTIDES[(key >> 2 * (WINDOW - 1 - run)) & 3] for run in range(WINDOW)]
    runs = [base * length for base, length in zip(bases, lengths.tolist(), strict=True)]
    length = int(lengths[FLANK])
    shares = _shares(groups)
    shares.pop(length, None)
    second_length = max(shares, key=shares.__getitem__, default=None)
    if length - 1 in shares and length + 1 in shares:
        # The fit knows only neighbouring lengths, and bridges two that lie two bases apart with a third.
        below, between, above = np.bincount(_ROUNDED, histograms.sum(axis=0))[length - 1 : length + 2]
        if between < min(below, above) / 2:
            step = 1 if above > below else -1
            length, second_length = length + step, length - step
    return Site(
        left="".join(runs[:FLANK]),
        base=bases[FLANK],
        right="".join(runs[FLANK + 1 :]),
        length=length,
        kind="disputed" if is_disputed else "two lengths",
        second_length=second_length,
        forward=_strand(histograms[0]),
        reverse=_strand(histograms[1]),
    )


def _shares(groups: np.ndarray) -> dict[int, float]:
    """The number of witnesses that the fit gives to each length."""
    shares: dict[int, float] = {}
    for group in groups:
        for step, share in zip((-1, 0, 1), MIXTURES[group["mixture"]], strict=True):
            if share:
                length = int(group["length"]) + step
                shares[length] = shares.get(length, 0.0) + share * group["witnesses"]
    return shares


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
