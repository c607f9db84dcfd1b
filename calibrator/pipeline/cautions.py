"""Warnings about inputs that can be called, but probably not as their user meant."""

from collections.abc import Mapping

from calibrator.calibration import Calibration
from calibrator.emission.checks import suits_levels
from calibrator.pipeline.survey import Survey

_FEW_KEPT = 0.05  # of a chip's wells; even a poorly loaded one gives more


def unsuited_inputs(survey: Survey, calibration: Calibration, whose: str, advice: str) -> list[str]:
    """A warning for each input whose signals do not lie at the calibration's levels."""
    # Phased signals are scaled read by read, and fixed thresholds belong to no run.
    if calibration.model is None or calibration.phasing or calibration.method == "fixed":
        return []
    return [
        f"{source}: its signal levels are not those of {whose}, so its calls may be far worse than the "
        f"stored ones; {advice}"
        for source in dict.fromkeys(survey.sources)
        if not suits_levels(survey.sample[survey.sources == source], calibration.model.levels)
    ]


def unlike_regions(survey: Survey, calibration: Calibration) -> list[str]:
    """A warning for each input that does not belong in one calibration with the others."""
    if len(set(survey.sources)) < 2:
        return []
    return unsuited_inputs(survey, calibration, "the other inputs", "calibrate it by itself")


def barren_chip(survey: Survey, left_out: Mapping[str, int]) -> list[str]:
    """A warning if hardly any raw well gave a read."""
    wells = survey.reads.total()
    kept = wells - sum(left_out.values())
    if not survey.raw_wells or kept >= _FEW_KEPT * wells:
        return []
    return [f"{survey.source}: only {kept:,} of {wells:,} wells gave a read; check --key and --flow-order"]
