"""Choosing the length, or the mixture of lengths, that suits all groups of a place."""

import math
from typing import NamedTuple

import numpy as np

from calibrator.core.jit import borrowing_helper, helper, kernel, to_int
from calibrator.places.grid import (
    CENTRES,
    EXPLANATIONS,
    IMPOSSIBLE_SCORE,
    MEAN_STEPS,
    MIXTURES,
    REACH,
    SHAPES,
    STEPS,
    WIDTH_RATIO,
    WIDTHS,
    Grid,
)
from calibrator.places.layout import (
    BINS_PER_BASE,
    LONGEST,
    ORIGINS,
    SHALLOW,
    UNANIMOUS,
    UNFITTED,
    PlaceFits,
    PlaceTable,
)
from calibrator.places.likelihood_grid import Grids
from calibrator.places.witness_kernels import (
    NO_RUN,
    Witnesses,
    commonest_length,
    gather,
    new_witnesses,
)

MOST_GROUPS = ORIGINS + 2
_FEWEST_IN_GROUP = 5  # An origin with fewer witnesses joins the rest of its strand.
_LARGE_GROUP = 100  # So many witnesses fix a width far more finely than the grid does.
_SPAN = 6 * BINS_PER_BASE  # A group's histogram has so many bins around the commonest length.
_SMALL_SHIFT = 0.15  # Below this, a shift changes next to no call.
_STRAY_BINS = 7  # A signal further than this from a length does not support it.
_STRAY_SHARE = 0.005  # Even a clean place has such a share of strays.
_NEGLIGIBLE = 1e-4  # A smaller probability changes no quality.
# Strands whose mean lengths lie so far apart may hold two strains. But a shift of nearly a whole base looks
# the same, so one of them is wrong with at least this probability.
_STRANDS_APART = 0.7
_STRAND_DOUBT = 0.4
_USUAL_SHIFT = 0.05
_MIXTURE_COUNT = len(MIXTURES)
_WIDTH_COUNT = len(WIDTHS)

_TALLY = np.dtype(
    [
        ("origin", np.int64),
        ("size", np.float64),
        ("stretch_sum", np.float64),
        ("bin_sum", np.float64),
        ("lacking", np.float32),  # The weight of the reads that have no run.
    ]
)


class _Work(NamedTuple):
    """Space for fitting one place."""

    origin_weights: np.ndarray
    origin_groups: np.ndarray
    tallies: np.ndarray  # This and the next three have a row for each group.
    histograms: np.ndarray
    likelihoods: np.ndarray  # The log-likelihood of the group's signals, by centre and shape.
    scores: np.ndarray  # The same under each explanation, at the best shift and width and with their priors.
    shape_scores: np.ndarray
    peak_scores: np.ndarray  # Those of one explanation, by centre and width.
    posterior: np.ndarray  # The probability of each explanation of the place.


@helper
def _new_work() -> _Work:
    return _Work(
        origin_weights=np.empty(ORIGINS),
        origin_groups=np.empty(MOST_GROUPS, np.int64),
        tallies=np.empty(MOST_GROUPS, _TALLY),
        histograms=np.empty((MOST_GROUPS, _SPAN), np.float32),
        likelihoods=np.empty((MOST_GROUPS, CENTRES, SHAPES), np.float32),
        scores=np.empty((MOST_GROUPS, EXPLANATIONS), np.float32),
        shape_scores=np.empty(SHAPES, np.float32),
        peak_scores=np.empty((CENTRES, _WIDTH_COUNT)),
        posterior=np.empty(EXPLANATIONS),
    )


@borrowing_helper
def _is_unanimous(witnesses: Witnesses, count: int, length: int) -> bool:
    """Whether both strands plainly have this length, so that there is nothing to fit."""
    strays = 0.0
    total = 0.0
    for strand in range(2):
        weight = 0.0
        offset_sum = 0.0
        for index in range(count):
            offset = witnesses.bins[index] - length * BINS_PER_BASE
            own_weight = witnesses.weights[index] * (witnesses.origins[index] % 2 == strand)
            is_stray = abs(offset) > _STRAY_BINS
            weight += own_weight
            strays += own_weight * is_stray
            offset_sum += own_weight * offset * (not is_stray)
        # The mean of a few signals is noisy, so one more is counted that lies on the length.
        if abs(offset_sum) > _SMALL_SHIFT * BINS_PER_BASE * (weight + 1):
            return False
        total += weight
    return length > 0 and strays <= 1 + _STRAY_SHARE * total


@borrowing_helper
def _open_group(work: _Work, group: int, origin: int) -> None:
    work.origin_groups[origin] = group
    tally = work.tallies[group]
    tally["origin"] = origin
    tally["size"] = 0
    tally["stretch_sum"] = 0
    tally["bin_sum"] = 0
    tally["lacking"] = 0
    work.histograms[group] = 0


@borrowing_helper
def _form_groups(witnesses: Witnesses, count: int, length: int, work: _Work) -> int:
    """Give each well-filled origin a group, and each strand one for the rest. Returns their number."""
    work.origin_weights[:] = 0
    work.origin_groups[:] = -1
    for index in range(count):
        work.origin_weights[witnesses.origins[index]] += witnesses.weights[index]
    groups = 0
    for index in range(count):
        origin = witnesses.origins[index]
        stretch = origin // 2
        if work.origin_weights[origin] < _FEWEST_IN_GROUP:
            origin = ORIGINS + origin % 2
        if work.origin_groups[origin] < 0:
            _open_group(work, groups, origin)
            groups += 1
        group = work.origin_groups[origin]
        weight = witnesses.weights[index]
        tally = work.tallies[group]
        tally["size"] += weight
        tally["stretch_sum"] += weight * stretch
        tally["bin_sum"] += weight * max(witnesses.bins[index], 0)
        if witnesses.bins[index] == NO_RUN:
            tally["lacking"] += weight
        else:
            cell = witnesses.bins[index] - length * BINS_PER_BASE + _SPAN // 2
            work.histograms[group, min(max(cell, 0), _SPAN - 1)] += weight
    return groups


@borrowing_helper
def _add_signal(likelihoods: np.ndarray, table: np.ndarray, offset: int, weight: np.float32) -> None:
    """Add a signal that lies ``offset`` bins above the commonest length."""
    rows = table[REACH - CENTRES // 2 - offset :]
    for centre in range(CENTRES):
        for shape in range(SHAPES):
            likelihoods[centre, shape] += weight * rows[centre, shape]


@borrowing_helper
def _add_signals(grid: Grid, work: _Work, group: int, length: int) -> None:
    likelihoods = work.likelihoods[group]
    for centre in range(CENTRES):
        for shape in range(SHAPES):
            likelihoods[centre, shape] = 0
    for cell in range(_SPAN):
        if work.histograms[group, cell]:
            _add_signal(likelihoods, grid.signals, cell - _SPAN // 2, work.histograms[group, cell])
    lacking = work.tallies[group]["lacking"]
    if lacking:
        one_half = BINS_PER_BASE // 2 - length * BINS_PER_BASE
        _add_signal(likelihoods, grid.lower_signals, max(one_half, -_SPAN // 2), lacking)


@borrowing_helper
def _lowest_shift(step: int) -> int:
    """The shift, in bins, that the first centre has from a length ``step`` above the commonest."""
    return -(CENTRES // 2) - step * BINS_PER_BASE


@borrowing_helper
def _typical_stretch(work: _Work, group: int) -> int:
    tally = work.tallies[group]
    return int(tally["stretch_sum"] / tally["size"])


@borrowing_helper
def _width_class(grid: Grid, work: _Work, group: int) -> int:
    """The usual width of the length that a group's signals look like."""
    tally = work.tallies[group]
    length = min(round(tally["bin_sum"] / tally["size"] / BINS_PER_BASE), LONGEST)
    return grid.width_classes[_typical_stretch(work, group), length]


@borrowing_helper
def _gain_between_widths(scores: np.ndarray, best: int) -> float:
    """How much higher the log-likelihood rises between the widths of the grid.

    Otherwise a second length would win or lose by how well it makes up for the grid's error. The curve is
    that of normal signals, ``slope × u + curvature × exp(-2u)`` in the log width ``u``.
    """
    if best == 0 or best == len(scores) - 1:
        return 0.0
    narrower = scores[best - 1] - scores[best]
    wider = scores[best + 1] - scores[best]
    curvature = (narrower + wider) / (WIDTH_RATIO**2 + WIDTH_RATIO**-2 - 2)
    slope = (wider - curvature * (WIDTH_RATIO**-2 - 1)) / math.log(WIDTH_RATIO)
    if curvature >= 0 or slope >= 0:
        return 0.0
    precision = slope / (2 * curvature)
    return curvature * (precision - 1) - slope * math.log(precision) / 2


@borrowing_helper
def _score_group(grid: Grid, work: _Work, group: int, length: int, step: int) -> None:
    """Score the explanations whose main length is ``step`` above the commonest."""
    likelihoods = work.likelihoods[group]
    typical = (_typical_stretch(work, group), max(length + step, 0))
    shifts = grid.shifts[_width_class(grid, work, group), REACH + _lowest_shift(step) :]
    best = work.shape_scores
    best[:] = IMPOSSIBLE_SCORE
    for centre in range(CENTRES):
        for shape in range(SHAPES):
            score = likelihoods[centre, shape] + shifts[centre, shape]
            best[shape] = score if score > best[shape] else best[shape]
    widths = grid.widths[typical]
    for mixture in range(_MIXTURE_COUNT):
        score = np.float32(IMPOSSIBLE_SCORE)
        shortest = length + step - (MIXTURES[mixture, 0] > 0)
        if shortest >= 0:
            by_width = best[mixture * _WIDTH_COUNT : (mixture + 1) * _WIDTH_COUNT]
            likeliest = 0
            for width in range(_WIDTH_COUNT):
                if by_width[width] + widths[width] > score:
                    score = by_width[width] + widths[width]
                    likeliest = width
            if work.tallies[group]["size"] >= _LARGE_GROUP:
                score += np.float32(_gain_between_widths(by_width, likeliest))
        work.scores[group, (step + 1) * _MIXTURE_COUNT + mixture] = score


@borrowing_helper
def _choose(grid: Grid, work: _Work, group: int, explanation: int) -> tuple[int, float]:
    """The explanation that a group takes under this explanation of its place, and its score."""
    choice = 0
    best = -np.inf
    for other in range(EXPLANATIONS):
        score = work.scores[group, other] + grid.departures[explanation, other]
        if score > best:
            best = score
            choice = other
    return choice, best


@borrowing_helper
def _explain_place(grid: Grid, work: _Work, groups: int) -> int:
    """Fill in the posterior of each explanation, and return the likeliest."""
    reverse_groups = 0
    for group in range(groups):
        reverse_groups += work.tallies[group]["origin"] % 2
    best = 0
    for explanation in range(EXPLANATIONS):
        score = grid.explanations[explanation]
        for group in range(groups):
            # The groups of one strand tend to be shifted alike, so they do not count in full.
            is_reverse = work.tallies[group]["origin"] % 2
            alike = reverse_groups if is_reverse else groups - reverse_groups
            score += _choose(grid, work, group, explanation)[1] / math.sqrt(alike)
        work.posterior[explanation] = score
        if score > work.posterior[best]:
            best = explanation
    top = work.posterior[best]
    total = 0.0
    for explanation in range(EXPLANATIONS):
        work.posterior[explanation] = math.exp(work.posterior[explanation] - top)
        total += work.posterior[explanation]
    for explanation in range(EXPLANATIONS):
        work.posterior[explanation] /= total
    return best


@borrowing_helper
def _summit(scores: np.ndarray, best: int) -> float:
    """Where the parabola through the best score and its neighbours is highest."""
    if best == 0 or best == len(scores) - 1:
        return float(best)
    rise = scores[best] - scores[best - 1]
    fall = scores[best] - scores[best + 1]
    return best + (rise - fall) / (2 * (rise + fall) + 1e-9)


@borrowing_helper
def _record_peak(grid: Grid, work: _Work, group: int, step: int, record: np.void) -> None:
    """Find the shift and the width that gave the group's explanation its score."""
    typical = (_typical_stretch(work, group), to_int(record["length"]))
    widths = grid.widths[typical]
    shifts = grid.shifts[_width_class(grid, work, group)]
    scores = work.peak_scores
    best_centre = 0
    best_width = 0
    for centre in range(CENTRES):
        shift = REACH + _lowest_shift(step) + centre
        for width in range(_WIDTH_COUNT):
            shape = record["mixture"] * _WIDTH_COUNT + width
            scores[centre, width] = (
                work.likelihoods[group, centre, shape] + shifts[shift, shape] + widths[width]
            )
            if scores[centre, width] > scores[best_centre, best_width]:
                best_centre = centre
                best_width = width
    record["shift"] = (_lowest_shift(step) + _summit(scores[:, best_width], best_centre)) / BINS_PER_BASE
    record["width"] = WIDTHS[0] * WIDTH_RATIO ** _summit(scores[best_centre], best_width)


@borrowing_helper
def _record_rivals(grid: Grid, work: _Work, group: int, chosen: int, record: np.void) -> None:
    """Add up the explanations of the place under which most of the group has another length."""
    record["too_long"] = 0
    record["too_short"] = 0
    for explanation in range(EXPLANATIONS):
        probability = work.posterior[explanation]
        if probability < _NEGLIGIBLE / EXPLANATIONS:
            continue
        excess = MEAN_STEPS[chosen] - MEAN_STEPS[_choose(grid, work, group, explanation)[0]]
        if excess >= 0.5:
            record["too_long"] += probability * min(excess, 1.0)
        elif excess <= -0.5:
            record["too_short"] += probability * min(-excess, 1.0)


@borrowing_helper
def _record_group(grid: Grid, work: _Work, group: int, best: int, length: int, record: np.void) -> None:
    chosen, _ = _choose(grid, work, group, best)
    record["origin"] = work.tallies[group]["origin"]
    record["witnesses"] = work.tallies[group]["size"]
    record["length"] = length + STEPS[chosen]
    record["mixture"] = chosen % _MIXTURE_COUNT
    _record_peak(grid, work, group, STEPS[chosen], record)
    _record_rivals(grid, work, group, chosen, record)


@borrowing_helper
def _mean_length(record: np.void) -> float:
    return record["length"] + MIXTURES[record["mixture"], 2] - MIXTURES[record["mixture"], 0]


@borrowing_helper
def _doubt_if_strands_differ(records: np.ndarray, record: np.void) -> None:
    """Doubt a length that the other strand lacks, and the more so the further its own peak is shifted."""
    witnesses = 0.0
    length_sum = 0.0
    square_sum = 0.0
    for row in range(len(records)):
        other = records[row]
        if other["origin"] % 2 != record["origin"] % 2:
            witnesses += other["witnesses"]
            length_sum += other["witnesses"] * _mean_length(other)
            square_sum += other["witnesses"] * other["shift"] ** 2
    if witnesses < _FEWEST_IN_GROUP:
        return
    own_square = record["shift"] ** 2 + _USUAL_SHIFT**2
    other_square = square_sum / witnesses + _USUAL_SHIFT**2
    doubt = _STRAND_DOUBT * own_square / (own_square + other_square)
    excess = _mean_length(record) - length_sum / witnesses
    if excess >= _STRANDS_APART:
        record["too_long"] = max(record["too_long"], doubt)
    elif excess <= -_STRANDS_APART:
        record["too_short"] = max(record["too_short"], doubt)


@borrowing_helper
def _is_settled(record: np.void, length: int) -> bool:
    is_sure = record["too_long"] + record["too_short"] < _NEGLIGIBLE
    is_pure = record["length"] == length and record["mixture"] == 0
    return is_sure and is_pure and abs(record["shift"]) < 3 * _SMALL_SHIFT


@borrowing_helper
def _fit_groups(grid: Grid, work: _Work, groups: int, length: int, records: np.ndarray) -> tuple[int, bool]:
    """Fill in a record for each group. Returns the place's main length, and whether it is settled."""
    for group in range(groups):
        _add_signals(grid, work, group, length)
        for step in range(-1, 2):
            _score_group(grid, work, group, length, step)
    best = _explain_place(grid, work, groups)
    main_length = length + STEPS[best]
    is_settled = True
    for group in range(groups):
        _record_group(grid, work, group, best, length, records[group])
        records[group]["is_last"] = group == groups - 1
    for group in range(groups):
        _doubt_if_strands_differ(records[:groups], records[group])
        is_settled &= _is_settled(records[group], main_length)
    return main_length, is_settled


@kernel
def fit_places(table: PlaceTable, grids: Grids, first: int, end: int, fits: PlaceFits) -> int:
    """Fit the deep places from ``first`` to ``end``. Returns the number of rows of ``fits.groups`` filled."""
    witnesses = new_witnesses()
    work = _new_work()
    rows = 0
    for place in range(first, end):
        fits.first_group[place] = UNFITTED
        if table.depths[place] <= SHALLOW:
            continue
        count = gather(table, place, witnesses)
        length = commonest_length(witnesses, count)
        if length > LONGEST:
            continue
        if _is_unanimous(witnesses, count, length):
            fits.first_group[place] = UNANIMOUS
            is_settled = True
        else:
            grid = grids.usual if length < grids.first_long else grids.long
            groups = _form_groups(witnesses, count, length, work)
            length, is_settled = _fit_groups(grid, work, groups, length, fits.groups[rows:])
            fits.first_group[place] = rows
            rows += groups
        fits.lengths[place] = length
        fits.is_settled[place] = is_settled
    return rows
