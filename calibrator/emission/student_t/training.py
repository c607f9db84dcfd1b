"""Training the signal model on a run's own reads: find the levels, then fit and decode in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrator.core.evidence import Evidence
from calibrator.core.flow_order import encode
from calibrator.core.reads import Reads
from calibrator.core.threads import in_order
from calibrator.decoding.decode import decode_chain, decode_context
from calibrator.decoding.qualities import expected_errors
from calibrator.emission.checks import fits_key, peaks_at_whole_numbers
from calibrator.emission.level_fit import Sample, levels_likelihood, refine_levels
from calibrator.emission.levels import Levels
from calibrator.emission.options import FitOptions
from calibrator.emission.smoothing import FlowSmoother
from calibrator.emission.student_t.maximisation import SignalFit
from calibrator.emission.student_t.model import SignalModel
from calibrator.emission.student_t.table import table_agreeing_with
from calibrator.emission.student_t.trust import measure_trust, small_sample_margin
from calibrator.emission.thresholds import TABLE_LENGTHS, Thresholds
from calibrator.priors.composition import estimate_background
from calibrator.priors.kmers import DEEP_GAIN, ORDERS, KmerModel

_ROUNDS, _ROUNDS_FOR_QUALITIES = 7, 3  # odd, since the valleys are fitted in every other round and the last
_RECOUNTS = (1, 3)  # the rounds after which k-mers are counted again, from mended calls
_TRAINING_LIMIT = 1000.0  # wider than for calling: the model should see how far real errors reach
_RAREST_TRANSITION = 0.01  # a few amplicons must not rule out a pair of bases


@dataclass(frozen=True, eq=False)
class Trained:
    reads: Reads
    model: SignalModel
    stored_know_more: bool  # than their signals say
    transitions: np.ndarray
    posterior: Evidence  # of the reads, under the chain
    plain_calls: np.ndarray  # from their signals alone
    levels_from_counts: Levels  # the model's own levels may have come from the nominal start instead
    typical: np.ndarray  # lengths × flows: each length's mean on the scale of the model's levels
    smoother: FlowSmoother

    def errors_per_kb(self, calls: np.ndarray) -> tuple[float, float]:
        """To be expected in ``calls``, and in the chain's."""
        return expected_errors(self.posterior, calls, self.reads.inserts).per_kb()

    def table_for(self, calls: np.ndarray) -> Thresholds:
        return table_agreeing_with(self.reads, calls, self.model.levels, self.typical, self.smoother)


def train(reads: Reads, rough_levels: Sequence[Levels], options: FitOptions) -> Trained:
    stored, nucleotides, ends = reads.stored_lengths(), encode(reads.flow_order), reads.inserts.end
    smoother, sample = FlowSmoother(nucleotides), Sample.of(reads)
    # In amplicons every read is positive on the same flows, so a cruder start can be the better one.
    starts = *rough_levels, Levels.nominal(reads.flows)
    refined = list(in_order(lambda start: refine_levels(sample, start, smoother), starts, options.threads))
    # A repeat of long homopolymers can fool the likelihood. The key cannot, and no drift keeps whole numbers.
    merits = [(fits_key(reads, each), levels_likelihood(sample, each)) for each in refined]
    from_counts = refined[merits.index(max(merits[:-1]))]
    levels = refined[-1 if peaks_at_whole_numbers(sample) else merits.index(max(merits))]

    fit = SignalFit(reads, stored, levels, smoother, options.threads)
    fit.improve(Evidence.certain(fit.evidence.lengths), valleys=True)
    background = estimate_background(fit.evidence.lengths, nucleotides, reads.inserts, "markov")
    transitions = np.maximum(background.transitions, _RAREST_TRANSITION)
    for_qualities = options.method.calls_by_table
    kmers = None if for_qualities else _deep_kmers(fit.evidence.plain_calls(), nucleotides, ends, transitions)
    for number in range(1, _ROUNDS_FOR_QUALITIES if for_qualities else _ROUNDS):
        # Where a few sequences make up the run, an average template is a poor guess at which length a signal
        # has, and the model would bend to confirm it.
        if kmers:
            posterior = decode_context(
                fit.evidence, nucleotides, ends, transitions, kmers, _TRAINING_LIMIT, 0.0
            )
        else:
            posterior = decode_chain(fit.evidence, nucleotides, ends, transitions)
        if kmers and number in _RECOUNTS:
            kmers = _deep_kmers(posterior.lengths, nucleotides, ends, transitions)
        fit.improve(posterior, valleys=number % 2 == 0)

    posterior = decode_chain(fit.evidence, nucleotides, ends, transitions)
    earned = measure_trust(reads, stored, posterior)
    margin = small_sample_margin(reads) if options.method.cautious else 0.0
    model = replace(fit.model, trust=earned + max(options.trust_in_calls, margin))
    if model.trust.any():
        posterior = decode_chain(model.evidence(reads, stored), nucleotides, ends, transitions)
    typical = fit.typical_lengths(TABLE_LENGTHS)
    return Trained(
        reads,
        model,
        bool(earned.any()),
        transitions,
        posterior,
        fit.evidence.plain_calls(),
        from_counts,
        typical,
        smoother,
    )


def _deep_kmers(
    lengths: np.ndarray, nucleotides: np.ndarray, ends: np.ndarray, transitions: np.ndarray
) -> KmerModel | None:
    kmers = KmerModel(int(ends.sum()), orders=ORDERS[:1])
    kmers.add(lengths, nucleotides, ends)
    kmers.tune(lengths, nucleotides, ends, transitions)
    return kmers if kmers.gain > DEEP_GAIN else None
