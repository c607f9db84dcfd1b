"""The stage that turns phased signals into ones that the rest of the calibration can take."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrator.core import columns as bam_tags
from calibrator.core.limits import MAX_FLOWS, MAX_SIGNAL
from calibrator.core.reads import Inserts, Reads
from calibrator.frontends.interface import FrontEnd
from calibrator.frontends.ion_phasing import learning, screening
from calibrator.frontends.ion_phasing.decoding import Decoding, Traces
from calibrator.frontends.ion_phasing.detection import holds_phasing
from calibrator.frontends.ion_phasing.levels import Levels
from calibrator.frontends.ion_phasing.traces import called_traces, well_traces
from calibrator.frontends.ion_phasing.trimming import trim
from calibrator.notices import Notice
from calibrator.notices.fitting import TOO_SMALL_FOR_PHASING

_FEWEST_READS = 50  # to learn enough from to overrule the instrument
_FEWEST_FLOWS = 5_000
_MOST_READS = 6_000
_SWITCHES = ("recalls", "follows_calls")
# The highest value of each number in a saved model.
_RANGES = {
    "carry_forward": learning.HIGHEST_RATE,
    "incomplete_extension": learning.HIGHEST_RATE,
    "droop": learning.HIGHEST_RATE,
    "key_signal": MAX_SIGNAL,
    "mixed_limit": 1.0,
}


@dataclass(frozen=True, eq=False)
class Phasing(FrontEnd):
    """A run's phasing rates and signal levels."""

    kind = "phasing"
    explanation = "The signals held phasing, so the reads were first called with a model of it."
    calls_reads = True
    # The search saw each base's trace in other flows, which its corrected signal lacks.
    trust_in_calls = float(np.log(2))
    # Each read is fitted to its own calls. This power of the odds gives true qualities in simulation.
    odds_power = 2 / 3
    batch_signals = 500_000  # The search needs many working arrays.
    subsample_signals = 1_200_000  # The search is slow, and the fit needs no more.
    takes_fewer_flows = False

    carry_forward: float
    incomplete_extension: float
    droop: float  # for the report only: each read's own gain follows it
    key_signal: float  # of one base in a usual raw well; 0 if the run came with calls
    mixed_limit: float  # the disorder above which a well is taken to hold several templates
    recalls: bool  # false if the sample was too small to improve on the instrument's calls
    follows_calls: bool  # false if those calls are too poor for the search to start from
    levels: Levels

    @classmethod
    def is_needed(cls, subsample: Reads) -> bool:
        return holds_phasing(subsample)

    @classmethod
    def fit(cls, sample: Reads, threads: int = 1) -> Phasing:
        """Learn from reads, or raw wells, taken from across a run."""
        order, key_signal = sample.flow_order, 0.0
        if sample.calls is None:
            traces, brightness, keyed = well_traces(sample)
            key_signal = screening.usual_level(sample, brightness, keyed)
            usable = screening.screen(sample, brightness, keyed, key_signal) == ""
        else:
            sample = sample[learning.evenly(len(sample), _MOST_READS)]
            traces = called_traces(sample, follow=True)
            usable = (traces.measured > 0) & (sample.inserts.end > sample.inserts.first)
        if not usable.any():
            return cls(*learning.USUAL_RATES, 0.0, 0.0, 1.0, False, True, Levels.plain(sample.flows))
        traces = traces.take(np.flatnonzero(usable))
        rates = learning.learn_rates(traces, order, threads)
        follows = traces.ends is None or learning.calls_are_sound(traces, traces.ends, order, rates)
        traces = traces if follows else traces._replace(ends=None)
        levels, decoding = learning.learn_levels(traces, order, rates, threads)
        droop, limit = learning.droop_of(decoding), screening.mixed_limit(screening.disorder(decoding))
        recalls = bool(usable.sum() >= _FEWEST_READS and traces.measured.sum() >= _FEWEST_FLOWS)
        return cls(float(rates[0]), float(rates[1]), droop, key_signal, limit, recalls, follows, levels)

    def obstacle(self, subsample: Reads) -> Notice | None:
        # Raw wells have no stored calls to fall back on, so they are called however few they are.
        if self.recalls or subsample.calls is None:
            return None
        return TOO_SMALL_FOR_PHASING()

    @property
    def rates(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("carry_forward", "incomplete_extension", "droop")}

    def to_dict(self) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in (*_RANGES, *_SWITCHES)}
        return values | {"flows": len(self.levels.flow_gains), "levels": self.levels.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Phasing:
        """Raises KeyError, TypeError or ValueError if ``saved`` is damaged."""
        for name, highest in (_RANGES | {"flows": MAX_FLOWS}).items():
            if isinstance(saved[name], bool) or not 0 <= saved[name] <= highest:
                raise ValueError(f"the phasing model's {name} must lie between 0 and {highest}")
        if not all(isinstance(saved[name], bool) for name in _SWITCHES):
            raise TypeError(f"the phasing model's {' and '.join(_SWITCHES)} must be true or false")
        levels = Levels.from_dict(saved["levels"], max(operator.index(saved["flows"]), 1))
        return cls(**{name: saved[name] for name in (*_RANGES, *_SWITCHES)}, levels=levels)

    def correct(self, reads: Reads) -> Reads:
        """The same reads, called anew, with each signal as its call plus what is left unexplained.

        The column ``left_out`` says why a well has no insert.
        """
        return self._correct_wells(reads) if reads.calls is None else self._correct_called(reads)

    def _decode(self, traces: Traces, flow_order: str) -> Decoding:
        rates = np.array([self.carry_forward, self.incomplete_extension])
        return Decoding(traces, flow_order, rates, self.levels)

    def _correct_called(self, reads: Reads) -> Reads:
        traces = called_traces(reads, follow=self.follows_calls or not self.recalls)
        decoding = self._decode(traces, reads.flow_order)
        if self.recalls:
            decoding.settle()
        signals, qualities = decoding.weigh()
        zm = bam_tags.column(reads, "zm")
        columns = {
            "zm": bam_tags.as_zm(reads.signals) if zm is None else zm,
            "measured": traces.measured,
            "left_out": np.full(len(reads), "", object),
        }
        corrected = replace(reads, signals=signals, phased=False, columns=reads.columns | columns)
        return corrected.with_lengths(decoding.lengths, qualities) if self.recalls else corrected

    def _call_wells(self, traces: Traces, reasons: np.ndarray, flows: int, flow_order: str) -> Decoding:
        measured = np.minimum(traces.measured, flows) * (reasons == "")
        decoding = self._decode(traces._replace(measured=measured), flow_order)
        decoding.settle()
        return decoding

    def _correct_wells(self, reads: Reads) -> Reads:
        traces, levels, keyed = well_traces(reads)
        reasons = screening.screen(reads, levels, keyed, self.key_signal)
        # Mixed wells are by far the slowest to call, so on a long run they are found before the rest is read.
        early = screening.judged_flows(traces.known).stop + bam_tags.FLOWS_AFTER_INSERT
        decoding = self._call_wells(traces, reasons, early, reads.flow_order)
        reasons[(reasons == "") & (screening.disorder(decoding) > self.mixed_limit)] = screening.MIXED
        if early < reads.flows:
            decoding = self._call_wells(traces, reasons, reads.flows, reads.flow_order)
        lengths, (signals, qualities) = decoding.lengths, decoding.weigh()
        inserts, adapters = trim(decoding, qualities, reads.flow_order)
        reasons[(reasons == "") & (inserts.end == inserts.first)] = screening.TOO_SHORT
        kept = reasons == ""
        inserts = Inserts(inserts.first, np.where(kept, inserts.end, inserts.first), *inserts[2:])
        adapters[~kept] = bam_tags.NO_ADAPTER
        droop = np.full((len(reads), 1), self.droop)
        columns = {
            "zm": bam_tags.as_zm(decoding.signals),
            "measured": np.minimum(inserts.end + bam_tags.FLOWS_AFTER_INSERT, decoding.measured),
            "phasing": np.hstack([decoding.rates, droop]).astype(np.float32),
            "adapter": adapters,
            "left_out": reasons,
        }
        called = replace(
            reads, signals=signals, inserts=inserts, phased=False, columns=reads.columns | columns
        )
        return called.with_lengths(lengths, qualities)
