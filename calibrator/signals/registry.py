"""The emission models. They are apart from ``__init__`` so that `Thresholds` needs numpy alone."""

from calibrator.core.reads import Reads
from calibrator.signals.interface import EmissionModel
from calibrator.signals.stored_probabilities.model import ProbabilityModel
from calibrator.signals.student_t.model import SignalModel

# Register a new model here. The first that accepts a run takes it, so `SignalModel` stays last.
EMISSION_MODELS: tuple[type[EmissionModel], ...] = (ProbabilityModel, SignalModel)


def emission_model_for(subsample: Reads) -> type[EmissionModel]:
    return next(model for model in EMISSION_MODELS if model.accepts(subsample))


def emission_model_of_kind(kind: str) -> type[EmissionModel]:
    for model in EMISSION_MODELS:
        if model.kind == kind:
            return model
    raise ValueError(f"its emission model, {kind!r}, is unknown to this version")
