"""Training the signal model on a run's own reads: find the levels, then fit and decode in turn."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.decoding.qualities import expected_errors
from calibrator.places.interface import PriorSettings
from calibrator.places.learning import learn_from_batch
from calibrator.places.markov import MarkovPrior
from calibrator.places.prior import PlacePrior
from calibrator.signals.options import FitOptions
from calibrator.signals.smoothing import FlowSmoother
from calibrator.signals.student_t.chain_fit import fit_chain
from calibrator.signals.student_t.maximisation import SignalFit
from calibrator.signals.student_t.model import SignalModel
from calibrator.signals.student_t.shared_noise import shared_noise
from calibrator.signals.student_t.starting_levels import find_starting_levels
from calibrator.signals.student_t.table import table_agreeing_with
from calibrator.signals.student_t.trust import measure_trust, small_run_margin
from calibrator.thresholds.levels import Levels
from calibrator.thresholds.table import TABLE_LENGTHS, Thresholds

logger = logging.getLogger(__name__)

# These numbers are odd, so that the last round is among the alternate ones that fit the valleys.
_ROUNDS = 7
_ROUNDS_FOR_QUALITIES = 3
_TRAINING_LIMIT = 1000.0  # This is wider than for calling, so that the model sees how far real errors reach.


@dataclass(frozen=True, eq=False)
class Trained:
    """A trained model, with the reads that it learned from."""

    reads: Reads
    model: SignalModel
    stored_know_more: bool  # Whether the stored calls know more than their signals say.
    chain: MarkovPrior
    posterior: Evidence  # Of the reads, under the chain.
    plain_calls: np.ndarray  # From their signals alone.
    levels_from_counts: Levels  # The model's own levels may have come from the nominal start instead.
    typical: np.ndarray  # Lengths × flows: each length's mean, on the scale of the model's levels.
    smoother: FlowSmoother

    def errors_per_kb(self, calls: np.ndarray) -> tuple[float, float]:
        """The errors to expect in ``calls``, and in the chain's."""
        return expected_errors(self.posterior, calls, self.reads.inserts).per_kb()

    def table_for(self, calls: np.ndarray) -> Thresholds:
        """The thresholds that come closest to ``calls``."""
        return table_agreeing_with(self.reads, calls, self.model.levels, self.typical, self.smoother)


def train(reads: Reads, rough_levels: Sequence[Levels], options: FitOptions) -> Trained:
    """Fit the signal model, starting from the levels that the counts of positive signals suggest."""
    stored = reads.stored_lengths()
    smoother = FlowSmoother(encode(reads.flow_order))
    start = find_starting_levels(reads, rough_levels, smoother, options.threads)

    fit = SignalFit(reads, stored, start, smoother, options.threads)
    fit.improve(Evidence.certain(fit.evidence.lengths), valleys=True)
    chain = fit_chain(reads, fit.evidence.lengths)
    # A model that only gives qualities needs less care.
    for_qualities = options.method.calls_by_table
    # Where a few sequences make up the run, an average template is a poor guess at which length a signal has,
    # and the model would bend to confirm it.
    places = None
    if start.is_redundant and not for_qualities:
        places = _learn_places(fit, reads, chain, options.threads)
    _expect_and_maximise(fit, chain, places, _ROUNDS_FOR_QUALITIES if for_qualities else _ROUNDS)

    posterior = chain.posterior(fit.evidence, reads)
    earned = measure_trust(reads, stored, posterior)
    will_use_places = places is not None and options.method.uses_other_reads and not options.reads_alone
    if options.trust_in_calls and will_use_places:
        # A front end's calls shaped its signals, so their agreement must not count against the other reads.
        # What is left is the trust in the calls with which it overruled a signal.
        earned -= earned[:, :1]
    margin = small_run_margin(reads) if options.method.cautious else 0.0
    logger.debug("the run's size gives the stored calls a margin of %.2f nats", margin)
    model = replace(fit.model, trust=earned + max(options.trust_in_calls, margin))
    if model.trust.any():
        posterior = chain.posterior(model.evidence(reads, stored), reads)
    return Trained(
        reads=reads,
        model=model,
        stored_know_more=bool(earned.any()),
        chain=chain,
        posterior=posterior,
        plain_calls=fit.evidence.plain_calls(),
        levels_from_counts=start.from_counts,
        typical=fit.typical_lengths(TABLE_LENGTHS),
        smoother=smoother,
    )


def _expect_and_maximise(fit: SignalFit, chain: MarkovPrior, places: PlacePrior | None, rounds: int) -> None:
    logger.debug("the fit decodes with %s", "the other reads" if places else "the chain alone")
    for number in range(1, rounds):
        fit.improve(fit.decode(places or chain), valleys=number % 2 == 0)


def _learn_places(fit: SignalFit, reads: Reads, chain: MarkovPrior, threads: int) -> PlacePrior | None:
    """The places of the reads under the model so far, or None if they overlap too little."""
    settings = PriorSettings(
        transitions=chain.transitions,
        shared_noise=shared_noise(reads, fit.evidence.plain_calls(), fit.model.levels),
        limit=_TRAINING_LIMIT,
        cautious=True,
        longest_charged=chain.longest_charged,
        threads=threads,
    )
    return learn_from_batch(reads, fit.evidence, fit.residuals, settings)
