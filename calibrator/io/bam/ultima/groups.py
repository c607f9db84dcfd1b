"""What the header says about the reads of each read group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from calibrator.core.flow_order import NUCLEOTIDES, spell_out
from calibrator.core.headers import Fields
from calibrator.core.reads import MAX_LENGTH

_USUAL_LONGEST = 12  # Files that do not state their longest length have this one.
_LONGEST_CYCLE = 32  # A flow order of no more letters is a cycle, and does not give the number of flows.
_FLOWS_OF_A_CYCLE = 800  # Real runs have about 450.


class ReadGroup(NamedTuple):
    flow_order: str = ""  # It is empty if the header has none that can be used.
    longest: int = _USUAL_LONGEST  # The instrument calls no longer homopolymer.
    follows_reference: bool = True  # Whether tp and t0 run along SEQ, or else as the read was sequenced.


def read_groups(stated: Sequence[Fields], given_order: str | None = None) -> dict[str, ReadGroup]:
    """Each group by its ID. ``given_order`` is the user's flow order, which overrides the header's."""
    return {fields["ID"]: read_group(fields, given_order) for fields in stated if "ID" in fields}


def read_group(fields: Fields, given_order: str | None = None) -> ReadGroup:
    longest = fields.get("mc", "")
    is_number = longest.isdecimal() and len(longest) <= len(str(MAX_LENGTH))
    return ReadGroup(
        flow_order=_flow_order(fields.get("FO", "").upper(), given_order),
        longest=min(int(longest), MAX_LENGTH) if is_number else _USUAL_LONGEST,
        follows_reference=fields.get("tp") != "synthesis",
    )


def _flow_order(stated: str, given: str | None) -> str:
    letters = given or stated
    if not letters or set(letters) - set(NUCLEOTIDES):
        return ""
    flows = max(len(stated), len(letters))
    return spell_out(letters, flows if flows > _LONGEST_CYCLE else _FLOWS_OF_A_CYCLE)
