"""Everything that a fit leaves behind, and its form in calibration.json."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from calibrator.core.stored_json import (
    CALIBRATION_KIND,
    CALIBRATION_VERSION,
    checked_array,
    damage_reported,
    load_document,
    rounded,
    to_json,
)
from calibrator.emission.peaks import Peaks
from calibrator.emission.student_t.model import SignalModel
from calibrator.emission.thresholds import TABLE_LENGTHS, Thresholds
from calibrator.errors import InputError
from calibrator.frontends.ion_phasing import Phasing
from calibrator.version import __version__

METHODS_USED = ("stored", "fixed", "ffcm", "chain", "context")


class Context(NamedTuple):
    """When and how far a sample's k-mers may overrule the signal."""

    limit: float  # the highest odds in favour of a read's own call that may be overruled
    least_gain: float  # the share of the chain's uncertainty that k-mers must remove, or the chain is used


@dataclass(frozen=True, eq=False)
class Calibration:
    method: str  # one of METHODS_USED
    key: str
    max_quality: int
    thresholds: Thresholds
    # A run that is too small to calibrate has none of the rest.
    model: SignalModel | None = None
    transitions: np.ndarray | None = None  # 4 × 4, between bases
    peaks: Peaks | None = None
    shared_noise: float = 0.0  # the part of a signal's error that all reads of one place have in common
    context: Context | None = None
    phasing: Phasing | None = None

    @property
    def flow_order(self) -> str:
        return self.thresholds.flow_order

    def for_flows(self, flow_order: str, source: str) -> Calibration:
        """This calibration for reads of ``source``, which may stop earlier but not differ otherwise."""
        if flow_order == self.flow_order:
            return self
        if flow_order.startswith(self.flow_order) or (
            self.phasing and self.flow_order.startswith(flow_order)
        ):
            raise InputError(
                source,
                f"its flow order has {len(flow_order)} flows, the calibration's {len(self.flow_order)}",
            )
        if not self.flow_order.startswith(flow_order):
            flow = [ours == theirs for ours, theirs in zip(self.flow_order, flow_order, strict=False)].index(
                False
            ) + 1
            raise InputError(
                source, f"the calibration was made for another flow order: they differ at flow {flow}"
            )
        flows = len(flow_order)
        return replace(
            self,
            thresholds=self.thresholds.first_flows(flows),
            model=self.model and self.model.first_flows(flows),
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "kind": CALIBRATION_KIND,
            "schema_version": list(CALIBRATION_VERSION),
            "tool_version": __version__,
            "method": self.method,
            "flow_order": self.flow_order,
            "key": self.key,
            "max_quality": self.max_quality,
            "context": self.context and self.context._asdict(),
            "shared_noise": self.shared_noise,
            "thresholds": self.thresholds.to_dict(),
            "peaks": self.peaks and {name: rounded(values) for name, values in self.peaks._asdict().items()},
            "transitions": None if self.transitions is None else rounded(self.transitions),
            "signal_model": self.model and self.model.to_dict(),
            "phasing": self.phasing and self.phasing.to_dict(),
        }

    def to_json(self) -> bytes:
        return to_json(self.to_dict())

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Calibration:
        method, key, max_quality = stored["method"], stored["key"], stored["max_quality"]
        if method not in METHODS_USED:
            raise ValueError("its method is unknown")
        if not isinstance(key, str) or key.strip("ACGT"):
            raise ValueError("its key is not a row of nucleotides")
        if not isinstance(max_quality, int) or not 0 <= max_quality <= 93:
            raise ValueError("its highest quality is not from 0 to 93")
        thresholds = Thresholds.from_dict(stored["flow_order"], stored["thresholds"])
        phasing = None if stored["phasing"] is None else Phasing.from_dict(stored["phasing"])
        plain = cls(method, key, max_quality, thresholds, phasing=phasing)
        if stored["signal_model"] is None and method in ("stored", "fixed"):
            return plain
        if stored["signal_model"] is None:
            raise ValueError(f"the method {method} needs a signal model")
        context = stored["context"]
        return replace(
            plain,
            model=SignalModel.from_dict(len(thresholds.flow_order), stored["signal_model"]),
            transitions=checked_array("transitions", stored["transitions"], (4, 4), least=1e-6).clip(max=1),
            peaks=Peaks(
                *checked_array(
                    "peaks", [stored["peaks"][name] for name in Peaks._fields], (3, TABLE_LENGTHS), 1e-9
                )
            ),
            shared_noise=min(
                float(checked_array("the shared noise", stored["shared_noise"], (), least=0)), 1.0
            ),
            context=None
            if context is None
            else Context(
                float(checked_array("the limit", context["limit"], (), least=1)),
                float(checked_array("the least gain", context["least_gain"], ())),
            ),
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Calibration:
        document = load_document(path, CALIBRATION_KIND, CALIBRATION_VERSION)
        with damage_reported(path):
            return cls.from_dict(document)
