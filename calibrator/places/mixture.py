"""The model of a place, and its fit.

A place holds any set of lengths, in any shares. Each group of its reads has a shift and a width:

    signal ~ sum over the lengths n of  share(n) × Student's t((signal - n - shift) / width(n))

Stored probabilities state each length's likelihood themselves, and have no shift or width.

A *hypothesis* is a set of lengths. Expectation maximisation fits its shares, shifts and widths, and its score
is the log posterior. The best one becomes a `PEAK` for each group and length, with the threshold at which the
count of calls equals the fitted count.
"""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, kernel
from calibrator.places.noise import NO_RUN, Noise, density, stated_likelihood, student_cost
from calibrator.places.pile import MOST_ENTRIES, MOST_GROUPS, Pile, gather, new_pile
from calibrator.places.table import (
    BINS_PER_BASE,
    LENGTHS,
    LONGEST,
    NOWHERE,
    PlaceTable,
    kept_of,
    place_without,
)

# The priors. These costs are in nats: of each length, of a group with shares of its own, and of each base.
# The first is too low to be a prior against variants. It only drops a length whose reads noise explains.
_LENGTH_COST = 1.5
_OWN_SHARES_COST = 6.0
_BASE_COST = 1.0
_STRAY_LIKELIHOOD = 0.002  # Any read may be of a molecule with a length of its own.
_PRIOR_FREEDOM = 4.0  # Shifts and the logarithms of widths follow Student's t.
_LEAST_SHIFT_SPREAD = 0.02
_LOG_WIDTH_BOUNDS = (-0.5, 1.4)
_FEWEST_FOR_PEAK = 2  # A single read shows neither a shift nor a width.
# A group by itself can show only a shift of under half a base. Up to a whole base needs one length at the
# place, and a group on the other strand that is cleaner by `SMALL_SHIFT`.
OWN_SHIFT = 0.49
SMALL_SHIFT = 0.15
# A length has real support with at least so many reads, and this share of its place's.
_FEWEST_SUPPORTING = 1.5
_LEAST_SUPPORTING_SHARE = 0.01
_CONSENSUS_SUPPORT = 1.7  # `consensus` asks for so many times as much, since two reads often share an error.

# The search.
_NEAR_HALFWAY = 0.07  # A signal so near to halfway proposes the lengths on both sides.
# A place needs no fit if no more than this share of its signals lie so far from one length.
_STRAY_SHARE = 0.005
_STRAY_DISTANCE = 0.45
_MOST_ROUNDS = 30
_NEGLIGIBLE = 0.05  # A smaller gain in score ends the rounds.
_EXCLUDED = 4.0  # A likelihood lower by this rules out that half of the reads have a length.
_BLURRED = 0.2  # Reads whose calls are so often wrong show shares that are mostly chance.
_SETTLED = 1e-4  # A smaller probability of another length changes no quality.
_HOPELESS = 10.0  # A score lower by this changes no call and no quality.

# The values of `PlaceFits.first_peak` that name no peak.
PLAIN = -1  # The place surely has one length, and no group is shifted or wide.
UNFITTED = -2
MOST_PEAKS = MOST_GROUPS * LENGTHS  # Of one place.

PEAK = np.dtype(
    [
        ("origin", np.uint8),  # That of its group, whose peaks follow each other by length.
        ("is_last", np.bool_),  # Whether the place has no further peak.
        ("length", np.uint8),
        ("is_supported", np.bool_),  # Whether the length has real support at the place.
        ("reads", np.float32),
        ("share", np.float32),
        ("threshold", np.float32),  # The group's signals above this have a longer length.
        ("shift", np.float32),
        ("width", np.float32),  # As a multiple of the usual one.
        ("too_long", np.float32),  # The probability that the whole group is taken for a base too long.
        ("too_short", np.float32),
    ]
)
_GROUP_FIT = np.dtype(
    [("shift", np.float64), ("log_width", np.float64), ("has_own_shares", np.bool_), ("mean", np.float64)]
)


class PlaceFits(NamedTuple):
    lengths: np.ndarray  # The commonest length of each place.
    is_mixed: np.ndarray  # Whether a second length has real support.
    is_settled: np.ndarray  # Whether it has one length with real support, and next to no doubt of that.
    first_peak: np.ndarray  # A row of ``peaks``, or ``PLAIN`` or ``UNFITTED``.
    peaks: np.ndarray


class _Work(NamedTuple):
    """Space for fitting one place."""

    pile: Pile
    stated: np.ndarray  # Entries × lengths: the likelihoods of stored probabilities.
    sets: np.ndarray  # This and the next three have a row for each hypothesis. Here each length has a bit.
    scores: np.ndarray
    fits: np.ndarray  # Each group's.
    counts: np.ndarray  # The reads of each group and length.
    lengths: np.ndarray  # This and the rest have a value for each length of the hypothesis in hand.
    totals: np.ndarray
    shares: np.ndarray
    terms: np.ndarray
    distances: np.ndarray


@helper
def _new_work() -> _Work:
    hypotheses = 2 * LENGTHS
    return _Work(
        pile=new_pile(),
        stated=np.empty((MOST_ENTRIES, LENGTHS)),
        sets=np.empty(hypotheses, np.int64),
        scores=np.empty(hypotheses),
        fits=np.empty((hypotheses, MOST_GROUPS), _GROUP_FIT),
        counts=np.empty((hypotheses, MOST_GROUPS, LENGTHS)),
        lengths=np.empty(LENGTHS + 1, np.int64),
        totals=np.empty(LENGTHS),
        shares=np.empty(LENGTHS),
        terms=np.empty(LENGTHS),
        distances=np.empty(LENGTHS),
    )


@borrowing_helper
def _list_lengths(work: _Work, bits: int) -> int:
    size = 0
    for length in range(LENGTHS):
        work.lengths[size] = length
        size += (bits >> length) & 1
    return size


@borrowing_helper
def _add_up(work: _Work, hypothesis: int, size: int) -> float:
    """Fill in each length's reads over all groups, and return their sum."""
    reads = 0.0
    for index in range(size):
        work.totals[index] = 1e-9
        for group in range(work.pile.sizes[1]):
            work.totals[index] += work.counts[hypothesis, group, index]
        reads += work.totals[index]
    return reads


@borrowing_helper
def _prior_precision(value: float, spread: float) -> float:
    return (_PRIOR_FREEDOM + 1) / (_PRIOR_FREEDOM * spread**2 + value**2)


@borrowing_helper
def _improve_group(
    noise: Noise, work: _Work, size: int, group: np.void, fit: np.void, counts: np.ndarray, reach: float
) -> float:
    """Share out a group's reads by ``work.shares``, and move its peaks. Returns its score before the move."""
    for index in range(size):
        counts[index] = 0
    scale = math.exp(fit["log_width"])
    usual = noise.widths[group["stretch"]]
    score = pull = precision = excess = members = 0.0
    for row in range(group["start"], group["stop"]):
        entry = work.pile.entries[row]
        # A read with no run has no signal here, and counts as one at the usual distance from 0.
        blur = (entry["observation"] == NO_RUN) / scale**2
        in_peaks = 0.0
        for index in range(size):
            length = work.lengths[index]
            if noise.has_signals:
                width = scale * usual[length]
                work.distances[index] = (entry["signal"] - fit["shift"] - length) / width
                likelihood = density(noise, math.sqrt(work.distances[index] ** 2 + blur)) / width
            else:
                likelihood = work.stated[row, length]
            work.terms[index] = work.shares[index] * likelihood + 1e-30
            in_peaks += work.terms[index]
        total = in_peaks + _STRAY_LIKELIHOOD
        score += entry["reads"] * math.log(total)
        for index in range(size):
            # Even a stray read gets the length that it is nearest to, but it does not move the peaks.
            counts[index] += entry["reads"] * work.terms[index] / in_peaks
            if noise.has_signals:
                reads = entry["reads"] * work.terms[index] / total
                width = scale * usual[work.lengths[index]]
                square = work.distances[index] ** 2 + blur
                weight = reads * (noise.freedom + 1) / (noise.freedom + square)
                pull += weight * work.distances[index] / width
                precision += weight / width**2
                excess += weight * square - reads
                members += reads
    if not noise.has_signals or group["reads"] < _FEWEST_FOR_PEAK:
        return score

    # A wide group is more often shifted too.
    width = usual[min(round(group["median"]), LONGEST)] * max(scale, 1.0)
    spread = _LEAST_SHIFT_SPREAD + noise.shift_per_width * width
    widening = fit["log_width"] - noise.log_width
    cost = student_cost(fit["shift"] / spread, _PRIOR_FREEDOM) + math.log(spread)
    cost += student_cost(widening / noise.log_width_spread, _PRIOR_FREEDOM)

    by_prior = group["weight"] * _prior_precision(fit["shift"], spread)
    fit["shift"] = min(max((precision * fit["shift"] + pull) / (precision + by_prior), -reach), reach)
    by_prior = group["weight"] * _prior_precision(widening, noise.log_width_spread)
    information = 2 * members * noise.freedom / (noise.freedom + 3)
    step = min((excess - by_prior * widening) / (information + by_prior), 0.5)
    fit["log_width"] = min(max(fit["log_width"] + step, _LOG_WIDTH_BOUNDS[0]), _LOG_WIDTH_BOUNDS[1])
    return score - group["weight"] * cost


@borrowing_helper
def _fit_hypothesis(noise: Noise, work: _Work, hypothesis: int, bits: int) -> None:
    size = _list_lengths(work, bits)
    groups = work.pile.groups[: work.pile.sizes[1]]
    fits = work.fits[hypothesis]
    counts = work.counts[hypothesis]
    has_both_strands = False
    for number in range(len(groups)):
        has_both_strands |= (groups[number]["origin"] + groups[0]["origin"]) % 2 == 1
    reach = 1.0 if size == 1 and has_both_strands else OWN_SHIFT
    for number in range(len(groups)):
        has_shift = size == 1 and noise.has_signals and groups[number]["reads"] >= _FEWEST_FOR_PEAK
        fits[number]["shift"] = (
            min(max(groups[number]["median"] - work.lengths[0], -reach), reach) * has_shift
        )
        fits[number]["log_width"] = 0
        fits[number]["has_own_shares"] = False
    for index in range(size):
        work.totals[index] = 1
    reads = float(size)

    previous = score = -np.inf
    for _ in range(_MOST_ROUNDS):
        score = 0.0
        for number in range(len(groups)):
            group, fit = groups[number], fits[number]
            for index in range(size):
                is_own = fit["has_own_shares"]
                work.shares[index] = (
                    counts[number, index] / group["reads"] if is_own else work.totals[index] / reads
                )
            score += _improve_group(noise, work, size, group, fit, counts[number], reach)
            score -= _OWN_SHARES_COST * group["weight"] * fit["has_own_shares"]
        reads = _add_up(work, hypothesis, size)
        is_done = abs(score - previous) < _NEGLIGIBLE
        previous = score
        for number in range(len(groups)):
            gain = bases = 0.0
            for index in range(size):
                expected = groups[number]["reads"] * work.totals[index] / reads
                gain += counts[number, index] * math.log(counts[number, index] / expected + 1e-12)
                bases += counts[number, index] * work.lengths[index]
            has_own_shares = gain > _OWN_SHARES_COST * groups[number]["weight"]
            is_done &= has_own_shares == fits[number]["has_own_shares"]
            fits[number]["has_own_shares"] = has_own_shares
            fits[number]["mean"] = bases / groups[number]["reads"]
        if is_done:
            break
    for index in range(size):
        score -= _LENGTH_COST + _BASE_COST * work.totals[index] / reads * min(
            work.lengths[index], noise.longest_charged
        )
    work.sets[hypothesis] = bits
    work.scores[hypothesis] = score


@borrowing_helper
def _oddness(fit: np.void) -> float:
    """How far a group is from a clean peak, in bases."""
    return abs(fit["shift"]) + max(fit["log_width"], 0.0) / 2


@borrowing_helper
def _are_shifts_shown(work: _Work, hypothesis: int) -> bool:
    """Whether each group that is shifted by half a base or more has a cleaner one on the other strand."""
    groups = work.pile.groups
    fits = work.fits[hypothesis]
    # The first hypothesis has every length, so there each group is fitted as if by itself.
    alone = work.fits[0]
    for group in range(work.pile.sizes[1]):
        is_shown = abs(fits[group]["shift"]) <= OWN_SHIFT
        for other in range(0 if is_shown else work.pile.sizes[1]):
            is_opposite = (groups[group]["origin"] + groups[other]["origin"]) % 2 == 1
            is_cleaner = _oddness(alone[other]) + SMALL_SHIFT < _oddness(alone[group])
            is_shown |= is_opposite and is_cleaner and abs(fits[other]["shift"]) <= OWN_SHIFT
        if not is_shown:
            return False
    return True


@borrowing_helper
def _rarest(work: _Work, size: int) -> int:
    """The length with the least of ``work.totals``, which is then out of the running."""
    rarest = 0
    for index in range(size):
        rarest = index if work.totals[index] < work.totals[rarest] else rarest
    work.totals[rarest] = np.inf
    return work.lengths[rarest]


@borrowing_helper
def _without(work: _Work, bits: int, length: int) -> int:
    """The set without a length, or 0 if most reads lie in groups that centre on it and no group differs."""
    centred = 0.0
    for number in range(work.pile.sizes[1]):
        group = work.pile.groups[number]
        distance = abs(group["median"] - length)
        if distance >= 0.5:
            return bits ^ (1 << length)
        centred += group["reads"] * (1 if distance < SMALL_SHIFT else -1)
    return 0 if centred > 0 else bits ^ (1 << length)


@borrowing_helper
def _search(noise: Noise, work: _Work) -> tuple[int, int]:
    """Start with every length that a signal is near, and drop in turn one of the two rarest.

    Returns the best hypothesis, and the number that were tried.
    """
    entries = work.pile.entries[: work.pile.sizes[0]]
    bits = 0
    for row in range(len(entries)):
        for nearby in (-_NEAR_HALFWAY, _NEAR_HALFWAY):
            bits |= 1 << min(round(entries[row]["signal"] + nearby), LENGTHS - 1)
    size = _list_lengths(work, bits)
    for row in range(0 if noise.has_signals else len(entries)):
        for index in range(size):
            length = work.lengths[index]
            work.stated[row, length] = stated_likelihood(entries[row]["observation"], length)

    trials = (bits, 0)
    best = latest = tried = 0
    while True:
        first = tried
        for bits in trials:
            if bits:
                _fit_hypothesis(noise, work, tried, bits)
                if tried == first or work.scores[tried] > work.scores[latest]:
                    latest = tried
                if work.scores[tried] > work.scores[best] and _are_shifts_shown(work, tried):
                    best = tried
                tried += 1
        bits = work.sets[latest]
        size = _list_lengths(work, bits)
        if size == 1 or work.scores[latest] < work.scores[best] - _HOPELESS:
            return best, tried
        _add_up(work, latest, size)
        trials = (bits ^ (1 << _rarest(work, size)), _without(work, bits, _rarest(work, size)))


@borrowing_helper
def _threshold(noise: Noise, pile: Pile, group: np.void, reads: float, halfway: float) -> float:
    """The signal below which so many of a group's reads lie. In a gap, it is as near halfway as may be."""
    half_bin = 0.5 / BINS_PER_BASE if noise.has_signals else 1e-5
    low = -np.inf
    high = np.inf
    below = 0.0
    for row in range(group["start"], group["stop"]):
        entry = pile.entries[row]
        if below + entry["reads"] - 0.5 < reads:
            low = entry["signal"] + half_bin
        elif below + 0.5 < reads:
            return entry["signal"] + half_bin * (2 * (reads - below) / entry["reads"] - 1)
        else:
            high = entry["signal"] - half_bin
            break
        below += entry["reads"]
    return min(max(halfway, low), high)


@borrowing_helper
def _doubts(work: _Work, best: int, tried: int, group: int) -> tuple[float, float]:
    """The probabilities of the hypotheses under which most of a group is shorter, and longer."""
    # A hypothesis whose shifts are not shown can score above the best, but never counts for more.
    top = work.scores[best]
    for rival in range(tried):
        top = max(top, work.scores[rival])
    total = too_long = too_short = 0.0
    for rival in range(tried):
        odds = 1.0 if rival == best else math.exp(work.scores[rival] - top)
        excess = work.fits[best, group]["mean"] - work.fits[rival, group]["mean"]
        total += odds
        too_long += odds * (excess >= 0.5)
        too_short += odds * (excess <= -0.5)
    return too_long / total, too_short / total


@borrowing_helper
def _called_with(pile: Pile, start: int, stop: int, length: int) -> float:
    """The reads of some entries that have this length by themselves."""
    called = 0.0
    for row in range(start, stop):
        called += pile.entries[row]["reads"] * (round(pile.entries[row]["signal"]) == length)
    return called


@borrowing_helper
def _can_tell(work: _Work, size: int, reads: float, length: int) -> bool:
    """Whether stored probabilities bear out what a fit of so many ``reads`` says of a length.

    They have no shift to account for a doubt that all reads of a place share. It must add up neither to a
    length that few reads are called with, nor against one that could be an allele of a heterozygote.
    """
    entries = work.pile.entries[: work.pile.sizes[0]]
    called = _called_with(work.pile, 0, len(entries), length)
    fitted = 0.0
    for index in range(size):
        fitted += work.totals[index] * (work.lengths[index] == length)
    if 2 * fitted >= called or called < _FEWEST_SUPPORTING:
        return 2 * called >= fitted - 1
    against_half = 0.0
    for row in range(len(entries)):
        as_fitted = _STRAY_LIKELIHOOD
        for index in range(size):
            as_fitted += work.totals[index] / reads * work.stated[row, work.lengths[index]]
        against_half -= entries[row]["reads"] * math.log((1 + work.stated[row, length] / as_fitted) / 2)
    return against_half > _EXCLUDED


@borrowing_helper
def _keep_half(work: _Work, best: int, index: int, commonest: int) -> None:
    """Leave an allele half of the reads that are called with it, since shared doubt can hide so many."""
    for number in range(work.pile.sizes[1]):
        group, counts = work.pile.groups[number], work.counts[best, number]
        half = math.ceil(_called_with(work.pile, group["start"], group["stop"], work.lengths[index]) / 2)
        moved = min(max(half - counts[index], 0.0), counts[commonest])
        counts[index] += moved
        counts[commonest] -= moved


@borrowing_helper
def _is_blurred(pile: Pile, reads: float) -> bool:
    """Whether stored probabilities hardly tell a place's lengths apart, as in a very long homopolymer."""
    doubt = 0.0
    for row in range(pile.sizes[0]):
        length = round(pile.entries[row]["signal"])
        observation = pile.entries[row]["observation"]
        others = stated_likelihood(observation, length - 1) + stated_likelihood(observation, length + 1)
        doubt += pile.entries[row]["reads"] * others / (others + stated_likelihood(observation, length))
    return doubt > _BLURRED * reads


@borrowing_helper
def _fit_place(
    noise: Noise, work: _Work, is_consensus: bool, place: int, fits: PlaceFits, peaks: np.ndarray
) -> int:
    """Fit the pile, and fill in ``peaks``. Returns their number, or else ``PLAIN`` or ``UNFITTED``."""
    best, tried = _search(noise, work)
    size = _list_lengths(work, work.sets[best])
    reads = _add_up(work, best, size)
    commonest = 0
    for index in range(size):
        commonest = index if work.totals[index] > work.totals[commonest] else commonest
    if (
        not noise.has_signals
        and work.lengths[commonest] > noise.longest_charged
        and _is_blurred(work.pile, reads)
    ):
        return UNFITTED
    for length in range(0 if noise.has_signals else LENGTHS):
        if (work.sets[0] >> length) & 1 and not _can_tell(work, size, reads, length):
            return UNFITTED
    least = max(_FEWEST_SUPPORTING, _LEAST_SUPPORTING_SHARE * reads)
    least = min(least * (_CONSENSUS_SUPPORT if is_consensus else 1), work.totals[commonest])
    fits.lengths[place] = work.lengths[commonest]
    for index in range(0 if noise.has_signals else size):
        if work.totals[index] >= least:
            _keep_half(work, best, index, commonest)

    rows = 0
    is_plain = size == 1
    doubted = 0.0
    for number in range(work.pile.sizes[1]):
        group, fit = work.pile.groups[number], work.fits[best, number]
        too_long, too_short = _doubts(work, best, tried, number)
        is_plain &= _oddness(fit) < SMALL_SHIFT
        doubted += group["reads"] * (too_long + too_short)
        first = rows
        below = 0.0
        for index in range(size):
            count = work.counts[best, number, index]
            is_supported = work.totals[index] >= least
            fits.is_mixed[place] |= is_supported and index != commonest
            if is_supported or not is_consensus:
                if rows > first:
                    halfway = fit["shift"] + (peaks[rows - 1]["length"] + work.lengths[index]) / 2
                    peaks[rows - 1]["threshold"] = _threshold(noise, work.pile, group, below, halfway)
                peak = peaks[rows]
                rows += 1
                peak["origin"] = group["origin"]
                peak["is_last"] = False
                peak["length"] = work.lengths[index]
                peak["is_supported"] = is_supported
                peak["reads"] = count
                peak["share"] = (
                    count / group["reads"] if fit["has_own_shares"] else work.totals[index] / reads
                )
                peak["threshold"] = np.inf
                peak["shift"] = fit["shift"]
                peak["width"] = math.exp(fit["log_width"])
                peak["too_long"] = too_long
                peak["too_short"] = too_short
            below += count
    peaks[rows - 1]["is_last"] = True
    fits.is_settled[place] = not fits.is_mixed[place] and doubted < _SETTLED * reads
    return PLAIN if is_plain and fits.is_settled[place] else rows


@borrowing_helper
def _plain_length(table: PlaceTable, noise: Noise, place: int) -> int:
    """The length that both strands show so plainly that a fit is needless, or else -1."""
    count = kept_of(table, place)
    observations = table.observations[table.starts[place] :]
    total = 0.0
    for index in range(count):
        total += noise.signals[observations[index]]
    length = round(total / count)
    strays = 0.0
    for strand in range(2):
        reads = 1  # The mean of a few signals is noisy, so one more is counted that lies on the length.
        offset_sum = 0.0
        for index in range(count):
            offset = noise.signals[observations[index]] - length
            is_own = observations[index] % 2 == strand
            is_near = abs(offset) < _STRAY_DISTANCE
            reads += is_own
            strays += is_own and not is_near
            offset_sum += offset * (is_own and is_near)
        if length > 0 and abs(offset_sum) > SMALL_SHIFT * reads:
            return -1
    without, _ = place_without(table, table.keys[place])
    if length > 0 and without != NOWHERE:
        strays += table.depths[without] * count / table.depths[place]
    # Among many reads, a single one can keep its length only by the limit, whatever the fit says.
    return length if strays <= (count > 8) + _STRAY_SHARE * count else -1


@kernel
def fit_places(
    table: PlaceTable, noise: Noise, is_consensus: bool, first: int, end: int, fits: PlaceFits
) -> tuple[int, int]:
    """Fit the places from ``first`` to ``end``, or until ``fits.peaks`` might have too little room.

    Returns the place after the last that was fitted, and the number of peaks.
    """
    work = _new_work()
    rows = 0
    for place in range(first, end):
        if rows + MOST_PEAKS > len(fits.peaks):
            return place, rows
        length = _plain_length(table, noise, place)
        fits.lengths[place] = max(length, 0)
        fits.first_peak[place] = PLAIN if length >= 0 else UNFITTED
        if length < 0 and table.depths[place] > 1:
            gather(table, noise, place, work.pile)
            added = _fit_place(noise, work, is_consensus, place, fits, fits.peaks[rows:])
            fits.first_peak[place] = rows if added > 0 else added
            rows += max(added, 0)
    return end, rows
