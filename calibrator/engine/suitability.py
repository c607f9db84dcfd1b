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

from calibrator.calibration import Calibration
from calibrator.core.evidence import ODDS, Evidence
from calibrator.core.methods import CHAIN, FIXED
from calibrator.core.subsample import evenly_spaced
from calibrator.decoding.qualities import sum_errors
from calibrator.decoding.rewrite import looks_rewritten, signals_for
from calibrator.engine.batch import Batch
from calibrator.engine.call import call_batch
from calibrator.engine.run import Run, Stage
from calibrator.errors import InputError
from calibrator.notices import ALREADY_CALIBRATED, OTHER_NOISE, UNLIKE_INPUT, Notice
from calibrator.phasing import Phasing
from calibrator.signals.stored_probabilities.fit import errors_mended, judge_by_overlaps
from calibrator.signals.stored_probabilities.model import ProbabilityModel
from calibrator.signals.student_t.fit import FEWEST_READS, measure_trust
from calibrator.signals.student_t.model import SignalModel
from calibrator.signals.student_t.referee import second_opinion

logger = logging.getLogger(__name__)

Source = tuple[int, str]  # The number of an input, and the ID of a read group in it.

_SIGNALS_TO_LOOK_AT = 1_000_000
_MOST_FLOWS = 150_000
_MOST_OVERLAPPING_FLOWS = 600_000
_FLOWS_FOR_TRUST = 10_000  # In fewer, chance can give signals the look of having been clipped.
_IMPLAUSIBLE_LENGTH = 20  # No read has more than a few homopolymers of so many bases.
# Harm must stand out by so many standard errors among the changed flows, and among the reads, since even a
# suited calibration harms an odd read. That takes more flows and reads than the squares of these numbers.
_BY_FLOWS = 3
_BY_READS = 2
_GROSS_HARM = 0.05  # Fewer reads keep their stored calls if so many more of their bases would be wrong.
_ADVICE = "calibrate this run itself, or give --force"


class _Errors(NamedTuple):
    """Each read's errors by a second opinion: in its stored calls, a calibration's, and the opinion's own."""

    stored: np.ndarray
    applied: np.ndarray
    refitted: np.ndarray
    bases: int
    changes: int  # The flows on which the first two differ.

    def per_kb(self) -> dict[str, float]:
        by_name = {"errors": self.applied, "stored": self.stored, "refitted": self.refitted}
        return {name: 1000 * float(errors.sum()) / max(self.bases, 1) for name, errors in by_name.items()}

    def clearly_exceed(self, others: np.ndarray) -> bool:
        """Whether the calibration's errors do. A tenth more is within the opinion's own error."""
        excess = self.applied - others
        if excess.sum() <= max(_BY_FLOWS * np.sqrt(self.changes), 0.1 * others.sum()):
            return False
        # A few badly harmed reads would hide the harm to the rest, so the reads also have a vote each.
        return any(each.sum() > _BY_READS * np.linalg.norm(each) for each in (excess, excess.clip(-1, 1)))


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
        if source in better_informed or _is_off_levels(batch, calibration):
            errors = _judged_errors(batch, calibration)
            logger.debug("%s is unlike the rest: %s", _name_of(run, source), errors and errors.per_kb())
            # To keep the stored calls is safe, so that needs no proof.
            if errors and errors.applied.sum() > errors.stored.sum():
                harmed.append(source)
    return harmed


def check_foreign_run(run: Run, calibration: Calibration, harmed: Collection[Source], name: str) -> None:
    """Raise `InputError` if a calibration from another run would make this one worse.

    The ``harmed`` sources are not held against it while they are the smaller part. Messages call it ``name``.
    """
    batch = run.subsample.fittable()
    is_harmed = are_from(harmed, batch)
    batch = _thinned(batch, np.flatnonzero(~is_harmed))
    if is_harmed.mean() > 0.5 or _has_other_unit(batch, calibration):
        raise InputError(run.name, f"its signal levels are not those of {name}; {_ADVICE}")
    errors = _judged_errors(batch, calibration, _BY_FLOWS**2)
    if errors is None:
        return
    if len(batch) <= _BY_READS**2:
        stored = errors.stored.sum()
        if errors.applied.sum() - stored > max(_GROSS_HARM * errors.bases, _BY_FLOWS**2, 2 * stored):
            spare_sources(run, sorted(set(_sources_of(batch))))
        return
    facts = errors.per_kb()
    logger.debug("a second opinion expects these errors per kb: %s", facts)
    if errors.clearly_exceed(errors.stored):
        cause = "expect {errors:.1f} errors per kb, against {stored:.1f} in the stored calls".format(**facts)
        raise InputError(run.name, f"{name} would make it worse: {cause}; {_ADVICE}")
    # The opinion favours its own calls, so a suited calibration may seem to gain only half as much.
    is_behind = len(batch) >= FEWEST_READS and facts["errors"] > 1.3 * facts["refitted"] + 0.5
    if is_behind and errors.clearly_exceed((errors.stored + errors.refitted) / 2):
        run.notices.add(OTHER_NOISE(run.name, calibration=name, **facts))


def check_phasing(run: Run, phasing: Phasing | None, is_phased: bool, name: str) -> None:
    """Raise `InputError` unless a run's called reads have the phasing of the calibration ``name``."""
    if is_phased != bool(phasing):
        cause = f"it differs from the run of {name} in whether it holds phasing"
        raise InputError(run.name, f"{cause}; {_ADVICE}")
    if phasing and not phasing.suits(run.subsample.reads):
        raise InputError(run.name, f"its rates of phasing are not those of {name}; {_ADVICE}")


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
    """Enough of these rows to judge by. Stored probabilities need overlaps, and so reads in a row."""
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


def _has_other_unit(batch: Batch, calibration: Calibration) -> bool:
    """Even one read can show that its signals are in hundredths, say. Its stored calls are then no guide."""
    reads = batch.reads
    emission = calibration.model and calibration.model.emission
    if not isinstance(emission, SignalModel) or calibration.phasing or calibration.method is FIXED:
        return False
    inside = reads.inserts.mask(reads.flows)
    is_implausible = reads.signals > emission.levels.to_signals(_IMPLAUSIBLE_LENGTH)
    return bool(np.count_nonzero(is_implausible & inside) > np.count_nonzero(inside) / 4)


def _judged_errors(batch: Batch, calibration: Calibration, few_changes: int = 0) -> _Errors | None:
    """It gives None if there is no model to judge, or if that changes no more than a few flows."""
    model = calibration.model
    if model is None or calibration.method is FIXED:
        return None
    reads = batch.reads
    # The calls are those of the chain, so that it does not matter what other reads would add.
    called = call_batch(batch, replace(calibration, method=CHAIN))
    calls = [called.given_lengths(), called.posterior.lengths]
    inside = reads.inserts.mask(reads.flows)
    changes = int(np.count_nonzero((calls[0] != calls[1]) & inside))
    if changes <= few_changes:
        return None
    if isinstance(model.emission, SignalModel):
        opinion = second_opinion(reads, called.evidence, model.emission, model.chain)
        odds = ODDS.astype(np.float32)
        stored, applied = (sum_errors(opinion, lengths, reads.inserts, odds) for lengths in calls)
        return _Errors(stored[:, 0], applied[:, 0], applied[:, 1], int(applied[:, 2].sum()), changes)
    # Stored probabilities leave only the other reads to judge by, and those propose no calls of their own.
    true_lengths, is_judged = judge_by_overlaps(reads, called.stored, threads=1)
    stored, applied = (((lengths != true_lengths) & is_judged).sum(axis=1) for lengths in calls)
    changes = int(np.count_nonzero((calls[0] != calls[1]) & is_judged))
    return _Errors(stored, applied, applied, int(true_lengths[is_judged].sum()), changes)
