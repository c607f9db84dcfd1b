"""Everything that a fit leaves behind, and its form in calibration.json."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.methods import AUTO, FIXED, METHODS, STORED, Method
from calibrator.core.reads import MAX_LENGTH
from calibrator.core.stored_json import (
    CALIBRATION_KIND,
    CALIBRATION_VERSION,
    checked_array,
    damage_reported,
    load_document,
    rounded,
    to_json,
)
from calibrator.errors import InputError, UsageError
from calibrator.groups.stored import Groups
from calibrator.migrations import upgrade_calibration
from calibrator.phasing.front_ends import FrontEnd, front_end_of_kind
from calibrator.signals.interface import EmissionModel
from calibrator.signals.peaks import Peaks
from calibrator.signals.registry import emission_model_of_kind
from calibrator.thresholds.table import NO_THRESHOLDS, TABLE_LENGTHS, Thresholds
from calibrator.version import __version__


class ContextLimits(NamedTuple):
    """When and how far the other reads of a sample may overrule a signal."""

    limit: float  # The highest odds in favour of a read's own call that may be overruled.
    least_gain: float  # The share of a sample's homopolymers that other reads must cover to be used.


@dataclass(frozen=True, eq=False)
class RunModel:
    """What was learned about a run that could be calibrated."""

    emission: EmissionModel
    transitions: np.ndarray  # The probability of each base after each other, 4 × 4.
    peaks: Peaks | None  # None for reads without signals.
    shared_noise: float  # The part of a signal's error that all reads of one place have in common.
    context: ContextLimits | None  # None if each read is called by itself.
    longest_charged: int  # Further bases do not make a homopolymer less probable.

    def to_dict(self) -> dict[str, Any]:
        peaks = self.peaks and {name: rounded(values) for name, values in self.peaks._asdict().items()}
        return {
            "context": self.context._asdict() if self.context else None,
            "shared_noise": self.shared_noise,
            "peaks": peaks,
            "transitions": rounded(self.transitions),
            "longest_charged": self.longest_charged,
            "signal_model": {"kind": self.emission.kind} | self.emission.to_dict(),
        }

    @classmethod
    def from_dict(cls, flows: int, saved: dict[str, Any]) -> RunModel:
        emission = emission_model_of_kind(saved["signal_model"]["kind"])
        transitions = checked_array("transitions", saved["transitions"], (4, 4), least=1e-6)
        peaks = None
        if emission.needs_signals:
            rows = [saved["peaks"][name] for name in Peaks._fields]
            peaks = Peaks(*checked_array("peaks", rows, (3, TABLE_LENGTHS), least=1e-9))
        shared_noise = checked_array("the shared noise", saved["shared_noise"], (), least=0)
        longest_charged = checked_array("the longest charged length", saved["longest_charged"], (), least=1)
        context = None
        if saved["context"] is not None:
            limit = checked_array("the limit", saved["context"]["limit"], (), least=1)
            least_gain = checked_array("the least gain", saved["context"]["least_gain"], ())
            context = ContextLimits(float(limit), float(least_gain))
        return cls(
            emission=emission.from_dict(flows, saved["signal_model"]),
            transitions=transitions.clip(max=1),
            peaks=peaks,
            shared_noise=min(float(shared_noise), 1.0),
            context=context,
            longest_charged=min(int(longest_charged), MAX_LENGTH),
        )


_NO_MODEL = {"context": None, "shared_noise": 0.0, "peaks": None, "transitions": None, "signal_model": None}


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is needed to call a run, apart from what its reads tell each other."""

    method: Method  # The one that was used on the fitted run.
    flow_order: str
    key: str
    max_quality: int
    front_end: FrontEnd
    thresholds: Thresholds | None  # None for reads without signals.
    model: RunModel | None = None  # None if the run could not be calibrated.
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
        context = self.model.context if self.model else None
        if self.method is STORED or (context and context.least_gain > 0):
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
        if flows > len(self.flow_order) or not self.front_end.takes_fewer_flows:
            cause = f"its flow order has {flows} flows, the calibration's {len(self.flow_order)}"
            raise InputError(source, cause)
        model = self.model
        if model:
            model = replace(model, emission=model.emission.first_flows(flows))
        thresholds = self.thresholds and self.thresholds.first_flows(flows)
        return replace(self, flow_order=flow_order, thresholds=thresholds, model=model)

    def to_dict(self) -> dict[str, Any]:
        document = {
            "kind": CALIBRATION_KIND,
            "schema_version": list(CALIBRATION_VERSION),
            "tool_version": __version__,
            "method": self.method.name,
            "flow_order": self.flow_order,
            "key": self.key,
            "max_quality": self.max_quality,
            "thresholds": self.thresholds and self.thresholds.to_dict(),
            **(self.model.to_dict() if self.model else _NO_MODEL),
            "fitted_run": self.fitted_run,
            "groups": self.groups.to_list(),
            "front_end": self.front_end.kind,
            "phasing": None,  # Readers of version 1.0 require this key.
        }
        if (parameters := self.front_end.to_dict()) is not None:
            document[self.front_end.kind] = parameters
        return document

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
        front_end = front_end_of_kind(saved["front_end"]).from_dict(saved.get(saved["front_end"]))
        if saved["phasing"] is not None and front_end.kind != "phasing":
            raise ValueError(f"it holds phasing, but its front end is {front_end.kind}")
        model = None
        if saved["signal_model"] is not None:
            model = RunModel.from_dict(len(flow_order), saved)
        elif method not in (STORED, FIXED):
            raise ValueError(f"the method {method.name} needs a signal model")
        thresholds = None
        if model is None or model.emission.needs_signals:
            thresholds = Thresholds.from_dict(flow_order, saved["thresholds"])
        groups = Groups.from_list(saved["groups"])
        fitted_run = str(saved["fitted_run"])
        return cls(method, flow_order, key, max_quality, front_end, thresholds, model, groups, fitted_run)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        document = load_document(path, CALIBRATION_KIND, CALIBRATION_VERSION)
        with damage_reported(path):
            return cls.from_dict(document)
