"""What turns an instrument's values into plain signals."""

from calibrator.core.reads import Reads
from calibrator.phasing import Phasing
from calibrator.phasing.identity import Identity
from calibrator.phasing.interface import FrontEnd

# Register a new front end here. The first that is needed takes a run, so `Identity` stays last.
FRONT_ENDS: tuple[type[FrontEnd], ...] = (Phasing, Identity)


def front_end_for(subsample: Reads) -> type[FrontEnd]:
    if not subsample.has_signals:
        return Identity
    return next(front_end for front_end in FRONT_ENDS if front_end.is_needed(subsample))


def front_end_of_kind(kind: str) -> type[FrontEnd]:
    for front_end in FRONT_ENDS:
        if front_end.kind == kind:
            return front_end
    raise ValueError(f"its front end, {kind!r}, is unknown to this version")
