"""The forms that a batch's new calls can take."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from calibrator.calibration import Calibration
from calibrator.core.defaults import TABLE_METHODS
from calibrator.core.evidence import Evidence
from calibrator.core.reads import Reads
from calibrator.decoding.qualities import ExpectedErrors, expected_errors, flow_qualities
from calibrator.decoding.rewrite import signals_for


@dataclass(frozen=True, eq=False)
class Called:
    """A batch's new calls. Each form that they can take is worked out only when asked for."""

    calibration: Calibration
    reads: Reads  # as they came
    stored: np.ndarray  # their lengths
    posterior: Evidence  # around the new calls
    decoded: Evidence  # around the model's own calls, which are not the new ones where a table makes those
    given: np.ndarray  # the lengths that the user had before, which differ from those after a phasing stage

    def lengths(self) -> np.ndarray:
        """The call on every flow. The model stops at the end of the insert, and the table takes over."""
        if self.calibration.model is None or self.calibration.method in TABLE_METHODS:
            return self.posterior.lengths
        beyond = (
            self.stored
            if self.calibration.phasing
            else self.calibration.thresholds.call_batch(self.reads.signals)
        )
        return np.where(self._modelled(), self.posterior.lengths, beyond)

    def signals(self, lengths: np.ndarray) -> np.ndarray:
        """Signals that round to ``lengths``."""
        straightened = self.calibration.thresholds.straighten(self.reads.signals)
        return signals_for(
            lengths, straightened, self.posterior if self.calibration.method in ("chain", "context") else None
        )

    def as_reads(self, *, flowgrams: bool) -> Reads:
        """With new bases and qualities. With ``flowgrams``, the signals and clipped ends are redone too."""
        lengths = self.lengths() if flowgrams else self.posterior.lengths
        highest = self.calibration.max_quality
        if self.calibration.model is not None:
            reads = self.reads.with_lengths(
                lengths,
                flow_qualities(
                    self.posterior,
                    self.reads.inserts.end,
                    self.calibration.model,
                    self.calibration.shared_noise,
                    highest,
                ),
            )
        else:
            reads = self.reads if self.calibration.method == "stored" else self.reads.with_lengths(lengths)
            calls = reads.stored_calls()
            reads = replace(reads, calls=replace(calls, qualities=np.minimum(calls.qualities, highest)))
        return replace(reads, signals=self.signals(lengths)) if flowgrams else reads

    def expected_errors(self) -> ExpectedErrors:
        errors = expected_errors(self.decoded, self.given, self.reads.inserts)
        if self.posterior is self.decoded:
            return errors
        return errors._replace(
            after=expected_errors(self.decoded, self.posterior.lengths, self.reads.inserts).before
        )

    def _modelled(self) -> np.ndarray:
        return np.arange(self.reads.flows) < self.reads.inserts.end[:, None]
