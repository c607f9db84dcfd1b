"""Bringing a calibration.json of an earlier version up to the present one."""

from typing import Any

# Version 1.0 did not name the signal model's features. This was their order, and it must never be edited.
_FEATURES_1_0 = [
    "length_1_before",
    "length_1_after",
    "length_2_before",
    "length_2_after",
    "residual_1_before",
    "residual_1_after",
    "length_same_before",
    "length_same_after",
    "residual_same_before",
    "residual_same_after",
    "positive_1_before",
    "positive_1_after",
    "positive_same_before",
    "positive_same_after",
    "empty_residual_5",
    "positive_residual_5",
    "noise_5",
    "empty_residual_20",
    "positive_residual_20",
    "noise_20",
    "empty_residual_80",
    "positive_residual_80",
    "noise_80",
]


def upgrade_calibration(saved: dict[str, Any]) -> dict[str, Any]:
    """A copy with the keys that later versions added."""
    front_end = "identity" if saved["phasing"] is None else "phasing"
    upgraded: dict[str, Any] = {"front_end": front_end, "groups": [], "fitted_run": ""} | saved
    upgraded["groups"] = [_with_curves(grouping) for grouping in upgraded["groups"]]
    if saved["phasing"] is not None:
        upgraded["phasing"] = _with_odds(saved["phasing"])
        # Before version 1.2, every homopolymer counted towards a read's own gain.
        upgraded["phasing"]["levels"] = {"longest_in_read_fit": 255} | saved["phasing"]["levels"]
    if saved["signal_model"] is not None:
        upgraded.setdefault("longest_charged", 255)  # The chain of version 1.0 charged for every base.
        added = {"kind": "student_t", "features": _FEATURES_1_0, "excess_trust": [0.0] * 3}
        upgraded["signal_model"] = added | saved["signal_model"]
    return upgraded


def _with_odds(phasing: dict[str, Any]) -> dict[str, Any]:
    """Before version 1.2, stored calls were either kept or given no weight. Groups now follow their run."""
    if "odds_of_change" in phasing:
        return dict(phasing)
    keeps_calls = phasing.get("keeps_calls", False)
    if not all(
        isinstance(switch, bool) for switch in (phasing["recalls"], phasing["follows_calls"], keeps_calls)
    ):
        raise TypeError("the phasing model's recalls, follows_calls and keeps_calls must be true or false")
    return phasing | {
        "odds_of_change": 1.0 if phasing["recalls"] and not keeps_calls else 0.0,
        "odds_power": 1 / 2 if keeps_calls or phasing.get("excepted_groups") else 2 / 3,
    }


def _with_curves(grouping: dict[str, Any]) -> dict[str, Any]:
    """Before version 1.2, groups differed only by a gain and an offset."""
    groups = {name: {"curve": None} | group for name, group in grouping["groups"].items()}
    return {"run_curve": None} | grouping | {"groups": groups}
