"""The forms that a batch's new calls can take."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.evidence import Evidence
from calibrator.core.methods import STORED
from calibrator.core.reads import Calls, Reads
from calibrator.decoding.qualities import ExpectedErrors, expected_errors, flow_qualities
from calibrator.decoding.rewrite import signals_for
from calibrator.engine.batch import Batch
from calibrator.samples.trimming import NO_TRIMMING, Trimming
from calibrator.signals.groups import INSTRUMENT_SIGNALS


@dataclass(frozen=True, eq=False)
class Called:
    """A batch's new calls. Each form that they can take is worked out only when asked for."""

    calibration: Calibration
    batch: Batch  # The reads as they went into the emission model.
    stored: np.ndarray  # Their lengths then.
    evidence: Evidence  # The likelihoods, before any prior.
    decoded: Evidence  # The posteriors around the model's own calls.
    posterior: Evidence  # The posteriors around the new calls, which differ where a table makes those.
    error_floor: float = 0.0  # The probability that a base with a clear signal is wrong, where it is known.
    tie_odds: float = 1.0  # Those of an alternative that costs nothing.
    trimming: Trimming = NO_TRIMMING
    _spelled: dict[bool, Reads] = field(default_factory=dict)

    @property
    def reads(self) -> Reads:
        return self.batch.reads

    def given_lengths(self) -> np.ndarray:
        """The lengths that the user had before, which a front end may have changed since."""
        instrument = self.batch.instrument
        return instrument.lengths(self.reads.flows) if instrument else self.stored

    def lengths(self) -> np.ndarray:
        """The call on every flow. The model stops at the end of the insert, and the table takes over."""
        if not self._is_decoded():
            return self.posterior.lengths
        if self.calibration.phasing or not self.reads.has_signals:
            beyond = self.stored
        else:
            beyond = self.calibration.table.call_batch(self.reads.signals)
        modelled = np.arange(self.reads.flows) < self.reads.inserts.end[:, None]
        return np.where(modelled, self.posterior.lengths, beyond)

    def signals(self, lengths: np.ndarray) -> np.ndarray:
        """Signals that round to ``lengths``."""
        self.reads.require_signals("rewriting signals")
        straightened = self.calibration.table.straighten(self.reads.signals)
        return signals_for(lengths, straightened, self.posterior if self._is_decoded() else None)

    def as_reads(self, *, flowgrams: bool) -> Reads:
        """With new bases and qualities. With ``flowgrams``, the signals and clipped ends are redone too."""
        if flowgrams not in self._spelled:
            lengths = self.lengths() if flowgrams else self.posterior.lengths
            reads = self._with_bases(lengths)
            if flowgrams:
                reads = self._with_flow_values(reads, lengths)
            columns = {name: values for name, values in reads.columns.items() if name != INSTRUMENT_SIGNALS}
            reads = self._with_kept_reads(replace(reads, columns=columns))
            self._spelled[flowgrams] = self.trimming.apply(reads)
        return self._spelled[flowgrams]

    def inserts_as_reads(self) -> Reads:
        """The quickest form with the right inserts: whichever has been worked out already."""
        return self.as_reads(flowgrams=True in self._spelled)

    def expected_errors(self) -> ExpectedErrors:
        inserts = self.inserts_as_reads().inserts if self.trimming else self.reads.inserts
        errors = expected_errors(self.decoded, self.given_lengths(), inserts)
        if self.posterior is self.decoded:
            return errors
        in_table_calls = expected_errors(self.decoded, self.posterior.lengths, inserts)
        return errors._replace(after=in_table_calls.before)

    def _with_flow_values(self, called: Reads, lengths: np.ndarray) -> Reads:
        """With the signals or the probabilities that go with the new calls."""
        model = self.calibration.model
        if model is None or model.emission.needs_signals:
            return replace(called, signals=self.signals(lengths))
        return model.emission.with_posterior(
            called, self.stored, self.posterior, self.calibration.max_quality
        )

    def _with_kept_reads(self, called: Reads) -> Reads:
        """Put back, as they were given, the reads that must keep their stored calls."""
        kept = self.batch.keeps_stored()
        if not kept.any():
            return called
        given = self.batch.as_given()
        both = Calls.concatenate([called.stored_calls(), given.stored_calls()])
        calls = both.take(np.arange(len(kept)) + len(kept) * kept)
        return replace(called, calls=calls, signals=np.where(kept[:, None], given.signals, called.signals))

    def _is_decoded(self) -> bool:
        return self.calibration.model is not None and not self.calibration.calls_by_table

    def _with_bases(self, lengths: np.ndarray) -> Reads:
        model = self.calibration.model
        highest = self.calibration.max_quality
        if model is not None:
            odds = np.append(np.float32(self.tie_odds), model.emission.error_odds()[1:])
            qualities = flow_qualities(
                self.posterior,
                self.reads.inserts.end,
                odds,
                model.shared_noise,
                highest,
                floor=self.error_floor,
            )
            return self.reads.with_lengths(lengths, qualities)
        reads = self.reads if self.calibration.method is STORED else self.reads.with_lengths(lengths)
        calls = reads.stored_calls()
        return replace(reads, calls=replace(calls, qualities=np.minimum(calls.qualities, highest)))
