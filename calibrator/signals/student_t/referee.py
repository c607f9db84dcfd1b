"""A plain signal model that a few reads give by themselves, to judge another run's calibration by.

It has a level for 0-mers, one for 1-mers, a step and two widths, each a straight line along the flows. So it
takes about as long to fit as a few reads take to call.
"""

from dataclasses import replace

import numpy as np

from calibrator.core.evidence import RESIDUAL_STEPS, Evidence
from calibrator.core.reads import Reads
from calibrator.core.subsample import stratified
from calibrator.decoding.decode import MarkovPrior
from calibrator.signals.level_fit import LONGEST_FITTED
from calibrator.signals.student_t.fit import measure_trust
from calibrator.signals.student_t.maximisation import starting_model
from calibrator.signals.student_t.model import (
    ONE_WIDTH,
    OVERRULED_FROM,
    ZERO_WIDTH,
    SignalModel,
    instrument_signals,
)
from calibrator.thresholds.levels import Levels

_ROUNDS = 2
_MOST_FITTED = 4000  # So many signals fix the few parameters well enough.
_MOST_COMPARED = 40_000
_BY_CHANCE = 2  # In standard errors.
_PRIOR_SIGNALS = 2.0  # Each line is drawn to its usual height as if by so many signals.
_USUAL_WIDTH = 0.1
_NARROWEST = 0.02
_FEWEST_OVERRULED = 20  # Fewer signals at the clip can leave a gap at n.50 by chance.


def second_opinion(reads: Reads, evidence: Evidence, emission: SignalModel, chain: MarkovPrior) -> Evidence:
    """The posteriors of some reads under a plain model of their own. ``evidence`` is that of ``emission``."""
    model, viewed = _plain_model(reads, evidence)
    stored = reads.stored_lengths()
    posterior = chain.posterior(model.evidence(viewed, stored), reads)
    is_overruled = np.abs(instrument_signals(reads) - stored) > OVERRULED_FROM
    if np.count_nonzero(is_overruled & reads.inserts.mask(reads.flows)) < _FEWEST_OVERRULED:
        return posterior
    # The calls that are judged have overcome their model's trust already, with more to go by than this one.
    trust = np.maximum(measure_trust(reads, stored, posterior) - emission.trust, 0)
    if not trust.any():
        return posterior
    return chain.posterior(replace(model, trust=trust).evidence(viewed, stored), reads)


def _plain_model(reads: Reads, evidence: Evidence) -> tuple[SignalModel, Reads]:
    """The model, and the reads with the signals that it is for.

    Those are the signals as the calibration corrects them, unless their valleys are clearly emptier as
    they are. So a calibration gets credit for what it knows of a flow's surroundings, if that holds.
    """
    assert evidence.residuals is not None
    corrected = evidence.lengths + evidence.residuals * np.float32(1 / RESIDUAL_STEPS)
    inside = np.flatnonzero(reads.inserts.mask(reads.flows))
    compared = _spread(inside, _MOST_COMPARED)
    fitted = _spread(compared, _MOST_FITTED)
    flows = fitted % reads.flows
    along = np.arange(reads.flows).clip(flows.min(), flows.max())
    line = np.array([np.ones(reads.flows), (along - flows.mean()) / (flows.std() + 1)], np.float32)

    signals = corrected
    levels = _fit_levels(corrected.take(fitted), flows, line)
    given_levels = _fit_levels(reads.signals.take(fitted), flows, line)
    loss = _blur(corrected, compared, levels) - _blur(reads.signals, compared, given_levels)
    if loss.sum() > _BY_CHANCE * np.linalg.norm(loss):
        signals, levels = reads.signals, given_levels

    model = starting_model(levels)
    lengths, residuals = _rounded(levels.at(flows).to_lengths(signals.take(fitted)))
    distances = np.abs(residuals) / np.maximum(lengths, 1) ** model.growth[0]
    for predictor, is_own in ((ZERO_WIDTH, (lengths == 0) & (residuals >= 0)), (ONE_WIDTH, lengths > 0)):
        widths = _USUAL_WIDTH + _regress(line.take(flows, 1) * is_own, distances - _USUAL_WIDTH) @ line
        model.intercepts[predictor] = np.log(np.maximum(widths, _NARROWEST))
    return model, replace(reads, signals=signals).with_columns(instrument_signals=instrument_signals(reads))


def _spread(indices: np.ndarray, most: int) -> np.ndarray:
    return indices if len(indices) < most else indices[stratified(len(indices), most)[0]]


def _rounded(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest lengths, and what they leave over."""
    lengths = np.maximum(np.rint(scaled), 0)
    return lengths, scaled - lengths


def _fit_levels(signals: np.ndarray, flows: np.ndarray, line: np.ndarray) -> Levels:
    """Round and regress in turn. ``line`` is (constant, trend) × flows."""
    own_line = line.take(flows, 1)
    levels = Levels.nominal(line.shape[1])
    for number in range(_ROUNDS):
        lengths, _ = _rounded(levels.at(flows).to_lengths(signals) if number else signals)
        terms = np.array([lengths == 0, lengths > 0, np.maximum(lengths - 1, 0)], np.float32)
        design = (terms[:, None] * (own_line * (lengths <= LONGEST_FITTED))).reshape(6, -1)
        zero, one, step = _regress(design, signals - lengths).reshape(3, 2) @ line
        # The bounds keep the levels in order, whatever the signals are.
        levels = Levels(np.minimum(zero, 0.4), np.maximum(1 + one, 0.5), np.maximum(1 + step, 0.5))
    return levels


def _blur(signals: np.ndarray, indices: np.ndarray, levels: Levels) -> np.ndarray:
    """The part of some signals in how full the valleys are. To take them all for 0-mers does not pay."""
    lengths, residuals = _rounded(levels.to_lengths(signals).take(indices))
    return (np.square(4 * np.square(residuals)) + 1 / len(lengths)) / (np.count_nonzero(lengths) + 1)


def _regress(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    penalty = _PRIOR_SIGNALS * np.eye(len(design), dtype=np.float32)
    return np.linalg.solve(design @ design.T + penalty, design @ values)
