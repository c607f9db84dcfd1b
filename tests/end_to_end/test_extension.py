"""A new front end, emission model or prior needs its own code and one registration, as the docs say."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import calibrator
from calibrator import Calibrator, Thresholds
from calibrator.core.evidence import Evidence
from calibrator.core.methods import METHODS, Method
from calibrator.core.reads import round_half_up
from calibrator.phasing import front_ends
from calibrator.phasing.interface import FrontEnd
from calibrator.places.interface import Prior, SamplePriors
from calibrator.places.registry import PRIORS
from calibrator.signals import registry
from calibrator.signals.interface import EmissionFit, EmissionModel
from calibrator.signals.peaks import measure_peaks
from calibrator.signals.summary import FitSummary


@dataclass(frozen=True)
class Inverted(FrontEnd):
    """For an instrument whose signals fall as a homopolymer grows."""

    kind = "inverted"
    top: float

    @classmethod
    def is_needed(cls, subsample):
        return np.median(subsample.signals) > 50

    @classmethod
    def fit(cls, subsample, threads=1):
        return cls(float(np.ceil(subsample.signals.max())))

    def correct(self, reads):
        return replace(reads, signals=self.top - reads.signals)

    def to_dict(self):
        return {"top": self.top}

    @classmethod
    def from_dict(cls, saved):
        return cls(saved["top"])


@dataclass(frozen=True)
class Rounding(EmissionModel):
    """Takes the nearest multiple of one gain as certain."""

    kind = "rounding"
    gain: float

    @classmethod
    def accepts(cls, subsample):
        return True

    @classmethod
    def fit(cls, subsample, options):
        model = cls(float(np.median(subsample.signals[:, 0])))
        table = Thresholds.fixed(subsample.flow_order)
        peaks = measure_peaks(subsample, subsample.stored_lengths(), table)
        name = options.method.name
        summary = FitSummary(name, name, "", table, table, None, False, None, None)
        return EmissionFit(model, np.full((4, 4), 0.25), peaks, 0.0, summary)

    def evidence(self, reads, stored):
        return Evidence.certain(round_half_up(reads.signals / self.gain))

    def first_flows(self, flows):
        return self

    def to_dict(self):
        return {"gain": self.gain}

    @classmethod
    def from_dict(cls, flows, saved):
        return cls(saved["gain"])


class NoLongHomopolymers(Prior):
    def posterior(self, evidence, reads, residuals=None):
        return Evidence.certain(np.minimum(evidence.lengths, 2))


def share_right(made, lengths):
    return (lengths == made.lengths)[made.reads.inserts.mask(made.reads.flows)].mean()


def saved_and_applied(reads):
    """The document that `calibrate` saves, and the lengths that it gives once it is loaded."""
    calibrator.calibrate(reads, "out", method="chain")
    lengths = Calibrator.load("out/calibration.json").predict(reads)
    return json.loads(Path("out/calibration.json").read_text()), lengths


def test_a_front_end(monkeypatch, deep):
    monkeypatch.setattr(front_ends, "FRONT_ENDS", (Inverted, *front_ends.FRONT_ENDS))
    saved, lengths = saved_and_applied(replace(deep.reads, signals=100 - deep.reads.signals))
    assert (saved["front_end"], saved["inverted"]) == ("inverted", {"top": 100})
    assert share_right(deep, lengths) > 0.98


def test_an_emission_model(monkeypatch, deep):
    monkeypatch.setattr(registry, "EMISSION_MODELS", (Rounding, *registry.EMISSION_MODELS))
    saved, lengths = saved_and_applied(deep.reads)
    assert saved["signal_model"]["kind"] == "rounding"
    assert share_right(deep, lengths) > 0.98 > share_right(deep, deep.reads.stored_lengths())


def test_a_prior(monkeypatch, command, sff):
    monkeypatch.setitem(PRIORS, "short", lambda run, settings: SamplePriors(NoLongHomopolymers()))
    monkeypatch.setitem(METHODS, "short", Method("short", "allows no 3-mer", prior="short"))
    command("calibrate", sff, "-o", "out", "--method", "short", "--format", "sff")
    called = calibrator.read("out/reads.sff")
    assert called.stored_lengths()[called.inserts.mask(called.flows)].max() == 2
