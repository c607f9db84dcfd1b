"""Counting how often the clear signals of reads disagree with their places."""

from typing import NamedTuple

import numpy as np

from calibrator.core.evidence import ODDS
from calibrator.core.jit import borrowing_helper, kernel, to_int
from calibrator.places.grid import MIXTURES
from calibrator.places.layout import NOWHERE, SHALLOW, UNFITTED, WINDOW, Flowgrams, Places
from calibrator.places.locate_kernels import CLEAR, Located, locate, new_located
from calibrator.places.prior_kernels import group_of
from calibrator.places.table_kernels import origin_of

# A group with a larger shift has clear signals at the wrong lengths, which the prior corrects.
_LARGEST_SHIFT = 0.25


class Agreement(NamedTuple):
    """Counts over some reads."""

    runs: int
    deep_runs: int  # The runs at places that are deep enough to be fitted.
    deep_bases: int
    other_lengths: int  # The clear signals there whose length the place does not have.
    by_noise: float  # How many of those the tails of the signal model would give.
    substitutions: float
    clean_bases: int  # The deep bases of the reads with no such difference.
    lone_differences: int  # The reads with exactly one.


@borrowing_helper
def _is_deep(places: Places, located: Located, flow: int) -> bool:
    place = located.places[flow]
    if place == NOWHERE:
        return located.lacking[flow] > SHALLOW
    return places.fits.first_group[place] != UNFITTED


@borrowing_helper
def _has_other_length(places: Places, located: Located, flow: int, length: int) -> bool:
    place = located.places[flow]
    if place == NOWHERE:
        return length > 0
    row = group_of(places, place, origin_of(flow, located.strands[flow]))
    if row < 0:
        return length != places.fits.lengths[place]
    group = places.fits.groups[row]
    step = length - to_int(group["length"])
    is_supported = abs(step) <= 1 and MIXTURES[group["mixture"], step + 1] > 0
    return not is_supported and abs(group["shift"]) <= _LARGEST_SHIFT


@kernel
def count_agreement(places: Places, batch: Flowgrams, reads: np.ndarray) -> Agreement:
    located = new_located(len(batch.nucleotides))
    all_runs = 0
    deep_runs = 0
    deep_bases = 0
    other_lengths = 0
    by_noise = 0.0
    departures = 0
    clean_bases = 0
    lone_differences = 0
    for read in reads:
        runs, own_departures = locate(places.table, batch, read, located)
        if runs < WINDOW:
            continue
        all_runs += runs
        own_bases = 0
        own_lengths = 0
        for flow in range(to_int(located.flows[1]), to_int(located.flows[runs - 1])):
            if not _is_deep(places, located, flow):
                continue
            length = to_int(batch.lengths[read, flow])
            deep_runs += length > 0
            own_bases += length
            shorter = batch.shorter[read, flow]
            longer = batch.longer[read, flow]
            if min(shorter, longer) > CLEAR:
                own_lengths += _has_other_length(places, located, flow, length)
                by_noise += ODDS[shorter] + ODDS[longer]
        deep_bases += own_bases
        other_lengths += own_lengths
        departures += own_departures
        differences = own_lengths + own_departures / 2
        clean_bases += own_bases * (differences == 0)
        lone_differences += differences == 1
    return Agreement(
        all_runs,
        deep_runs,
        deep_bases,
        other_lengths,
        by_noise,
        departures / 2,
        clean_bases,
        lone_differences,
    )
