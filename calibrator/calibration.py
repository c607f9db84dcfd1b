"""Everything that a fit leaves behind, and its form in calibration.json."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from calibrator.core.flowgrams import MAX_LENGTH
from calibrator.core.methods import AUTO, FIXED, METHODS, STORED, Method
from calibrator.core.stored_json import (
    CALIBRATION_KIND,
    CALIBRATION_VERSION,
    checked_array,
    damage_reported,
    load_document,
    rounded,
    to_json,
)
from calibrator.decoding.decode import MarkovPrior
from calibrator.errors import InputError, UsageError
from calibrator.migrations import upgrade_calibration
from calibrator.phasing import Phasing
from calibrator.signals.groups import Groups
from calibrator.signals.model import EmissionModel, Model, Peaks
from calibrator.signals.stored_probabilities.model import ProbabilityModel
from calibrator.signals.student_t.model import SignalModel
from calibrator.thresholds.table import NO_THRESHOLDS, TABLE_LENGTHS, Thresholds
from calibrator.version import __version__


class ContextLimits(NamedTuple):
    """When and how far the other reads of a sample may overrule a signal."""

    limit: float  # The highest odds in favour of a read's own call that may be overruled.
    least_gain: float  # The share of a sample's homopolymers that other reads must cover to be used.


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is needed to call a run, apart from what its reads tell each other."""

    method: Method  # The one that was used on the fitted run.
    flow_order: str
    key: str
    max_quality: int
    phasing: Phasing | None  # None if the signals are plain already, as those of an SFF file are.
    thresholds: Thresholds | None  # None for reads without signals.
    model: Model | None = None  # None if the run could not be calibrated.
    context: ContextLimits | None = None  # None if each read is called by itself.
    groups: Groups = field(default_factory=Groups)  # All else describes signals on the run's scale.
    fitted_run: str = ""  # A fingerprint, which saves checking that the calibration suits its own run.

    @property
    def table(self) -> Thresholds:
        """The thresholds, for whatever cannot do without them."""
        if self.thresholds is None:
            raise UsageError(NO_THRESHOLDS)
        return self.thresholds

    @property
    def calls_by_table(self) -> bool:
        """Without signals there is no table, and the methods that would use one put offsets in the model."""
        return self.method.calls_by_table and self.thresholds is not None

    @property
    def requested_method(self) -> Method:
        """The method to use on further reads. `AUTO` decides anew for each sample."""
        if self.method is STORED or (self.context and self.context.least_gain > 0):
            return AUTO
        return self.method

    def for_flows(self, flow_order: str, source: str) -> Calibration:
        """This calibration for reads of ``source``, which may stop earlier but not differ otherwise."""
        if flow_order == self.flow_order:
            return self
        for flow, (ours, theirs) in enumerate(zip(self.flow_order, flow_order, strict=False), 1):
            if ours != theirs:
                cause = f"the calibration was made for another flow order: they differ at flow {flow}"
                raise InputError(source, cause)
        flows = len(flow_order)
        if flows > len(self.flow_order) or self.phasing:
            cause = f"its flow order has {flows} flows, the calibration's {len(self.flow_order)}"
            raise InputError(source, cause)
        model = self.model
        if model:
            model = replace(model, emission=model.emission.first_flows(flows))
        thresholds = self.thresholds and self.thresholds.first_flows(flows)
        return replace(self, flow_order=flow_order, thresholds=thresholds, model=model)

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": CALIBRATION_KIND,
            "schema_version": list(CALIBRATION_VERSION),
            "tool_version": __version__,
            "method": self.method.name,
            "flow_order": self.flow_order,
            "key": self.key,
            "max_quality": self.max_quality,
            "thresholds": self.thresholds and self.thresholds.to_dict(),
            "context": self.context._asdict() if self.context else None,
            **_model_to_dict(self.model),
            "fitted_run": self.fitted_run,
            "groups": self.groups.to_list(),
            "front_end": "phasing" if self.phasing else "identity",
            "phasing": self.phasing.to_dict() if self.phasing else None,
        }

    def to_json(self) -> bytes:
        return to_json(self.to_dict())

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Calibration:
        """From a document of any version. It raises KeyError, TypeError or ValueError if that is damaged."""
        saved = upgrade_calibration(saved)
        method = STORED if saved["method"] == STORED.name else METHODS.get(saved["method"])
        if method is None or method is AUTO:
            raise ValueError("its method is unknown")
        key = saved["key"]
        if not isinstance(key, str) or key.strip("ACGT"):
            raise ValueError("its key is not a row of nucleotides")
        max_quality = saved["max_quality"]
        if not isinstance(max_quality, int) or not 0 <= max_quality <= 93:
            raise ValueError("its highest quality is not from 0 to 93")
        flow_order = saved["flow_order"]
        if not isinstance(flow_order, str) or not flow_order or flow_order.strip("ACGT"):
            raise ValueError("the flow order is not a row of nucleotides")
        phasing = _phasing_from_dict(saved)
        model = None
        context = None
        if saved["signal_model"] is not None:
            model = _model_from_dict(len(flow_order), saved)
            context = None if saved["context"] is None else _context_from_dict(saved["context"])
        elif method not in (STORED, FIXED):
            raise ValueError(f"the method {method.name} needs a signal model")
        thresholds = None
        if model.emission.needs_signals if model else saved["thresholds"] is not None:
            thresholds = Thresholds.from_dict(flow_order, saved["thresholds"])
        groups = Groups.from_list(saved["groups"])
        fitted_run = str(saved["fitted_run"])
        return cls(
            method, flow_order, key, max_quality, phasing, thresholds, model, context, groups, fitted_run
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        document = load_document(path, CALIBRATION_KIND, CALIBRATION_VERSION)
        with damage_reported(path):
            return cls.from_dict(document)


def _phasing_from_dict(saved: dict[str, Any]) -> Phasing | None:
    if saved["front_end"] == "phasing":
        return Phasing.from_dict(saved["phasing"])
    if saved["front_end"] != "identity":
        raise ValueError(f"its front end, {saved['front_end']!r}, is unknown to this version")
    if saved["phasing"] is not None:
        raise ValueError("it holds phasing, but its front end is identity")
    return None


def _context_from_dict(saved: dict[str, Any]) -> ContextLimits:
    limit = checked_array("the limit", saved["limit"], (), least=1)
    return ContextLimits(float(limit), float(checked_array("the least gain", saved["least_gain"], ())))


def _model_to_dict(model: Model | None) -> dict[str, Any]:
    if model is None:
        return {"shared_noise": 0.0, "peaks": None, "transitions": None, "signal_model": None}
    return {
        "shared_noise": model.shared_noise,
        "peaks": model.peaks and {name: rounded(values) for name, values in model.peaks._asdict().items()},
        "transitions": rounded(model.chain.transitions),
        "longest_charged": model.chain.longest_charged,
        "signal_model": {"kind": model.emission.kind} | model.emission.to_dict(),
    }


def _model_from_dict(flows: int, saved: dict[str, Any]) -> Model:
    kind = saved["signal_model"]["kind"]
    if kind not in (SignalModel.kind, ProbabilityModel.kind):
        raise ValueError(f"its emission model, {kind!r}, is unknown to this version")
    emission: type[EmissionModel] = SignalModel if kind == SignalModel.kind else ProbabilityModel
    transitions = checked_array("transitions", saved["transitions"], (4, 4), least=1e-6)
    peaks = None
    if emission.needs_signals:
        rows = [saved["peaks"][name] for name in Peaks._fields]
        peaks = Peaks(*checked_array("peaks", rows, (3, TABLE_LENGTHS), least=1e-9))
    shared_noise = checked_array("the shared noise", saved["shared_noise"], (), least=0)
    longest_charged = checked_array("the longest charged length", saved["longest_charged"], (), least=1)
    chain = MarkovPrior(transitions.clip(max=1), min(int(longest_charged), MAX_LENGTH))
    return Model(
        emission.from_dict(flows, saved["signal_model"]), chain, min(float(shared_noise), 1.0), peaks
    )
