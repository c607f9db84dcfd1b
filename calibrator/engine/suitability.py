"""Reads that a calibration would make worse: our own output, and sources that its model does not suit.

A source is one read group of one input, or the whole of an input that has none.
"""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from calibrator.calibration import Calibration
from calibrator.core.evidence import Evidence
from calibrator.core.methods import CHAIN, FIXED
from calibrator.core.subsample import evenly_spaced
from calibrator.decoding.qualities import expected_errors
from calibrator.decoding.rewrite import looks_rewritten, signals_for
from calibrator.engine.batch import Batch
from calibrator.engine.call import call_batch
from calibrator.engine.run import Run, Stage
from calibrator.errors import InputError
from calibrator.notices import ALREADY_CALIBRATED, OTHER_NOISE, UNLIKE_INPUT, Notice
from calibrator.signals.model import CannotFit, FitOptions
from calibrator.signals.stored_probabilities.fit import errors_mended, fit_probability_model
from calibrator.signals.stored_probabilities.model import ProbabilityModel
from calibrator.signals.student_t.fit import fit_signal_model, measure_trust

logger = logging.getLogger(__name__)

Source = tuple[int, str]  # The number of an input, and the ID of a read group in it.

_SIGNALS_TO_LOOK_AT = 1_000_000
# Without other grounds for doubt, a fit to fewer flows is too rough to judge by, and too slow beside calling.
_FEWEST_FLOWS = 40_000
_MOST_FLOWS = 150_000
_MOST_OVERLAPPING_FLOWS = 600_000
_FLOWS_FOR_TRUST = 10_000  # In fewer, chance can give signals the look of having been clipped.
_ADVICE = "calibrate this run itself, or give --force (in Python, force=True)"


class _Errors(NamedTuple):
    """Errors per kb by a fresh fit to some reads: of their stored calls, of a calibration's, and its own."""

    stored: float
    applied: float
    refitted: float

    @property
    def are_behind(self) -> bool:
        """Whether the calibration is clearly behind the fresh fit, which always favours its own calls."""
        return self.applied > 1.3 * self.refitted + 0.5

    @property
    def are_worse(self) -> bool:
        """Whether it makes the stored calls worse. Near the fresh fit, a small excess is within its error."""
        return self.applied > (self.stored if self.are_behind else 1.1 * self.stored + 0.1)


def own_outputs(run: Run) -> dict[int, Notice]:
    """The inputs that we have called before, by number. No stage may have changed the signals yet."""
    subsample = run.subsample
    found = {}
    for number in np.unique(subsample.columns.input).tolist():
        rows = np.flatnonzero(subsample.columns.input == number)
        rows = rows[evenly_spaced(len(rows), _SIGNALS_TO_LOOK_AT // subsample.reads.flows + 1)]
        if number in run.inputs.calibrated or looks_rewritten(subsample.reads.signals[rows]):
            found[number] = ALREADY_CALIBRATED(run.inputs.name_of(number))
    return found


def spare_inputs(run: Run, numbers: Collection[int]) -> None:
    """Have the reads of some inputs keep their stored calls."""
    if numbers:
        run.add_stage(Stage(partial(_spared, lambda batch: np.isin(batch.columns.input, list(numbers)))))


def spare_sources(run: Run, sources: Collection[Source]) -> None:
    """Have the reads of some sources keep their stored calls, and say so."""
    if sources:
        run.add_stage(Stage(partial(_spared, partial(are_from, sources))))
        run.notices.add(*(UNLIKE_INPUT(_name_of(run, source)) for source in sources))


def confine_offsets(run: Run, calibration: Calibration) -> None:
    """In a run of several sources, leave the offsets of stored probabilities to those that they mend.

    A bias may belong to one source alone. The others keep their probabilities, and still inform each other.
    """
    emission = calibration.model and calibration.model.emission
    if not isinstance(emission, ProbabilityModel):
        return
    subsample = run.subsample.fittable()
    sources = _sources_of(subsample)
    by_read = errors_mended(subsample.reads, emission, run.threads) if len(set(sources)) > 1 else None
    if by_read is None:
        return
    mended: Counter[Source] = Counter()
    for source, errors in zip(sources, by_read.tolist(), strict=True):
        mended[source] += errors
    logger.debug("by source, the offsets mend so many errors: %s", mended)
    helped = {source for source, errors in mended.items() if errors > 0}

    def mark(batch: Batch) -> Batch:
        return replace(batch, reads=batch.reads.with_columns(as_stated=~are_from(helped, batch)))

    run.add_stage(Stage(mark))


def are_from(sources: Collection[Source], batch: Batch) -> np.ndarray:
    return np.array([source in sources for source in _sources_of(batch)], bool)


def harmed_sources(run: Run, calibration: Calibration) -> list[Source]:
    """In a run of several sources, those whose calls the calibration could make worse."""
    subsample = run.subsample.fittable()
    rows: dict[Source, list[int]] = {}
    for row, source in enumerate(_sources_of(subsample)):
        rows.setdefault(source, []).append(row)
    if len(rows) < 2:
        return []
    batches = {source: _thinned(subsample, np.array(own_rows)) for source, own_rows in rows.items()}
    better_informed = _better_informed(batches)
    harmed = []
    for source, batch in batches.items():
        is_off = _is_off_levels(batch, calibration)
        if is_off or source in better_informed:
            errors = _errors_under_own_fit(batch, calibration)
            logger.debug("%s is unlike the rest, and its own fit finds %s", _name_of(run, source), errors)
            if errors.are_worse if errors else is_off:
                harmed.append(source)
    return harmed


def check_foreign_run(run: Run, calibration: Calibration, harmed: Collection[Source], name: str) -> None:
    """Raise `InputError` if a calibration from another run would make this one worse.

    The ``harmed`` sources are not held against it while they are the smaller part. Messages call it ``name``.
    """
    batch = run.subsample.fittable()
    is_harmed = are_from(harmed, batch)
    other_levels = InputError(run.name, f"its signal levels are not those of {name}; {_ADVICE}")
    if is_harmed.mean() > 0.5:
        raise other_levels
    batch = _thinned(batch, np.flatnonzero(~is_harmed))
    is_off = _is_off_levels(batch, calibration)
    if not is_off and batch.reads.inserts.end.sum() < _FEWEST_FLOWS:
        return
    errors = _errors_under_own_fit(batch, calibration)
    logger.debug("a fresh fit finds %s", errors)
    if errors is None:
        if is_off:
            raise other_levels
        return
    facts = {"errors": errors.applied, "stored": errors.stored, "refitted": errors.refitted}
    if errors.are_worse:
        cause = f"expect {errors.applied:.1f} errors per kb, against {errors.stored:.1f} in the stored calls"
        raise InputError(run.name, f"{name} would make it worse: {cause}; {_ADVICE}")
    if errors.are_behind and errors.applied > (errors.stored + errors.refitted) / 2:
        run.notices.add(OTHER_NOISE(run.name, calibration=name, **facts))


def other_phasing(run: Run, name: str) -> InputError:
    return InputError(run.name, f"it differs from the run of {name} in whether it holds phasing; {_ADVICE}")


def _sources_of(batch: Batch) -> list[Source]:
    return list(zip(batch.columns.input.tolist(), batch.columns.input_group.tolist(), strict=True))


def _name_of(run: Run, source: Source) -> str:
    number, read_group = source
    return run.inputs.name_of(number) + (f", read group {read_group}" if read_group else "")


def _spared(choose: Callable[[Batch], np.ndarray], batch: Batch) -> Batch:
    reads = batch.reads
    is_new = choose(batch) & ~reads.columns.keep_stored
    if not is_new.any():
        return batch
    if reads.kind.rounds:
        # Earlier stages may have moved the signals, and flowgrams must round to their bases.
        agreeing = signals_for(batch.as_given().stored_lengths(), reads.signals)
        is_inside = is_new[:, None] & reads.inserts.mask(reads.flows)
        reads = replace(reads, signals=np.where(is_inside, agreeing, reads.signals))
    columns = {"keep_stored": reads.columns.keep_stored | is_new, "spared": reads.columns.spared | is_new}
    return replace(batch, reads=reads.with_columns(**columns))


def _thinned(batch: Batch, rows: np.ndarray) -> Batch:
    """Enough of these rows for a fresh fit. Stored probabilities need overlaps, and so reads in a row."""
    flows = max(int(batch.reads.inserts.end[rows].sum()), 1)
    if not batch.reads.kind.needs_overlaps:
        return batch.take(rows[evenly_spaced(len(rows), len(rows) * _MOST_FLOWS // flows)])
    return batch.take(rows[: len(rows) * _MOST_OVERLAPPING_FLOWS // flows])


def _better_informed(batches: dict[Source, Batch]) -> list[Source]:
    """The sources whose stored calls know more than their signals, if that is not true of them all."""
    knows_more = {}
    for source, batch in batches.items():
        reads = batch.reads
        if reads.has_signals and batch.instrument is None and reads.inserts.end.sum() >= _FLOWS_FOR_TRUST:
            stored = reads.stored_lengths()
            knows_more[source] = measure_trust(reads, stored, Evidence.certain(stored)).any()
    return [] if all(knows_more.values()) else [source for source in knows_more if knows_more[source]]


def _is_off_levels(batch: Batch, calibration: Calibration) -> bool:
    """A quick look at whether the signals lie elsewhere than the model expects, even on the run's scale."""
    # The phasing stage scales each read by itself, and fixed thresholds belong to no run.
    if calibration.model is None or calibration.phasing or calibration.method is FIXED:
        return False
    return not calibration.model.emission.suits(batch.reads)


def _errors_under_own_fit(batch: Batch, calibration: Calibration) -> _Errors | None:
    """Fit the reads afresh. It gives None if they allow no fit, or there is no model to judge."""
    if calibration.model is None or calibration.method is FIXED:
        return None
    reads = batch.reads
    fit_model = fit_signal_model if reads.has_signals else fit_probability_model
    try:
        with threadpool_limits(1, "blas"):
            model, _, summary = fit_model(reads, FitOptions(CHAIN, after_phasing=bool(calibration.phasing)))
    except CannotFit:
        return None
    if summary.offsets and not np.any(list(summary.offsets.values())):
        return None  # The fit took the stored probabilities as they are, and would blame any change.
    # Both are compared under the chain, so that it does not matter what other reads would add.
    applied = call_batch(batch, replace(calibration, method=CHAIN))
    posterior = model.chain.posterior(model.emission.evidence(reads, applied.stored), reads)
    calls = (applied.given_lengths(), applied.posterior.lengths, posterior.lengths)
    return _Errors(*(expected_errors(posterior, lengths, reads.inserts).per_kb()[0] for lengths in calls))
