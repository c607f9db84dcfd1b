"""Calling of Ion Torrent signals that still hold phasing."""

from calibrator.phasing.chip_map import ChipMap
from calibrator.phasing.detection import holds_phasing
from calibrator.phasing.stage import Phasing

__all__ = ["ChipMap", "Phasing", "holds_phasing"]
