"""The front end for signals that are plain already, such as those of an SFF file."""

from __future__ import annotations

from typing import Any, Self

from calibrator.core.reads import Reads
from calibrator.phasing.interface import FrontEnd


class Identity(FrontEnd):
    kind = "identity"
    changes_reads = False

    @classmethod
    def is_needed(cls, subsample: Reads) -> bool:
        return True

    @classmethod
    def fit(cls, subsample: Reads, threads: int = 1) -> Self:
        return cls()

    def correct(self, reads: Reads) -> Reads:
        return reads

    def to_dict(self) -> None:
        return None

    @classmethod
    def from_dict(cls, saved: Any) -> Self:
        return cls()
