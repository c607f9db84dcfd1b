"""Calling of Ion Torrent signals that still hold phasing."""

from calibrator.frontends.ion_phasing.detection import holds_phasing
from calibrator.frontends.ion_phasing.front_end import Phasing

__all__ = ["Phasing", "holds_phasing"]
