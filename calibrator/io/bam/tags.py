"""What becomes of each tag when its record changes. A tag that the table lacks does not depend on the bases.

Names that start with X, Y or Z, or have a small letter, are free for any program to use. So a tag is known
by its name, its type and the aligner that the header names.
"""

from __future__ import annotations

import re
from array import array
from collections.abc import Sequence
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from pysam import AlignedSegment

from calibrator.core.headers import fields_of, lines_of
from calibrator.io.bam.realign import pair_for_tags


class Fate(Enum):
    PER_BASE = auto()  # It has a value for each base, in the record's order, and follows the edit.
    MODIFICATIONS = auto()  # It lists modified bases, in the order of sequencing, and follows the edit.
    OF_BASES = auto()  # It goes when the bases change.
    # These go with the alignment.
    OF_ALIGNMENT = auto()  # Scores such as AS otherwise stay, as the aligner's verdict on the old bases.
    REALIGNED = auto()  # It is worked out again when the bases change.
    OF_ALIGNED_BASES = auto()  # It also goes when the bases change.
    OF_QUALITIES = auto()  # It also goes when the bases or the qualities change.


class Rule(NamedTuple):
    names: str
    kinds: str  # SAM's letters for the types.
    fate: Fate
    aligner: str = ""  # The rule holds only for this one.


# The last rule that fits a tag holds.
_TABLE = (
    Rule("OQ BI BD U2 E2 XM", "Z", Fate.PER_BASE),
    Rule("MM Mm", "Z", Fate.MODIFICATIONS),
    Rule("PT OA OC R2 Q2", "Z", Fate.OF_BASES),
    Rule("XT", "i", Fate.OF_BASES),  # Picard notes the position of an adapter here.
    Rule("BQ ZQ", "Z", Fate.OF_QUALITIES),
    Rule("UQ", "i", Fate.OF_QUALITIES),
    Rule("AS XS MQ AM SM NH HI IH CP H0 H1 H2 X0 X1 XN ms", "i", Fate.OF_ALIGNMENT),
    Rule("MC CC", "Z", Fate.OF_ALIGNMENT),
    Rule("XS XT tp", "A", Fate.OF_ALIGNMENT),
    Rule("NM XM", "i", Fate.REALIGNED),
    Rule("MD SA", "Z", Fate.REALIGNED),
    Rule("XO XG", "i", Fate.OF_ALIGNED_BASES),
    Rule("XA cs ct", "Z", Fate.OF_ALIGNED_BASES),
    Rule("de dv", "f", Fate.OF_ALIGNED_BASES),
    Rule("cm s1 s2 rl", "i", Fate.OF_ALIGNMENT, "minimap2"),
    Rule("nn", "i", Fate.OF_ALIGNED_BASES, "minimap2"),
    Rule("XT XZ", "i", Fate.OF_ALIGNMENT, "tmap"),
    Rule("XA", "Z", Fate.OF_ALIGNMENT, "tmap"),  # It names an algorithm, where others list alignments.
)
_ALIGNERS = re.compile(r"tmap|minimap2|bwa|bowtie|bismark|ua\b", re.IGNORECASE)
_UNKNOWN = {"XM": ".", "E2": "N"}  # The other tags hold qualities, of which "!" is the lowest.
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_INTEGERS = "cCsSiI"
_PROBABILITIES = {"MM": "ML", "Mm": "Ml"}
_MODIFICATION = re.compile(r"([ACGTUN])([-+](?:\d+|([A-Za-z]+)))([.?]?)((?:,\d{1,9})*)", re.ASCII)


class TagRules:
    """The table as it holds for the records of one aligner."""

    def __init__(self, aligner: str) -> None:
        self.aligner = aligner
        # These are by name, and then by BAM's letter for the type.
        self.fates: dict[str, dict[str, Fate]] = {}
        for rule in _TABLE:
            if rule.aligner in ("", aligner):
                for name in rule.names.split():
                    kinds = rule.kinds.replace("i", _INTEGERS)
                    self.fates.setdefault(name, {}).update(dict.fromkeys(kinds, rule.fate))

    def found_in(self, record: AlignedSegment) -> dict[str, Fate]:
        """The fate of each of a record's tags that has one."""
        found = {}
        for name in filter(record.has_tag, self.fates):
            _, kind = record.get_tag(name, with_value_type=True)
            if fate := self.fates[name].get(kind[0]):
                found[name] = fate
        return found

    def drop_alignment(self, record: AlignedSegment) -> None:
        for name, fate in self.found_in(record).items():
            if fate in (Fate.OF_ALIGNMENT, Fate.REALIGNED, Fate.OF_ALIGNED_BASES, Fate.OF_QUALITIES):
                record.set_tag(name, None)

    def turn(self, record: AlignedSegment) -> None:
        """Suit the tags to the record's other strand."""
        for name, fate in self.found_in(record).items():
            if fate is Fate.PER_BASE:
                text = str(record.get_tag(name))[::-1]
                _set_text(record, name, text.translate(_COMPLEMENT) if name == "E2" else text)
            elif name == "PT":  # It holds positions along the record.
                record.set_tag(name, None)

    def follow(self, record: AlignedSegment, old: bytes, new: bytes, is_clipped: bool) -> None:
        """Suit the tags to new qualities, and to bases that may be new. Those are in the record's order."""
        for name, fate in self.found_in(record).items():
            if fate is Fate.OF_QUALITIES:
                record.set_tag(name, None)
            elif old == new:
                continue
            elif fate is Fate.PER_BASE:
                _set_text(record, name, _moved_text(name, str(record.get_tag(name)), old, new))
            elif fate is Fate.MODIFICATIONS:
                _move_modifications(record, name, old, new, is_clipped)
            elif fate in (Fate.OF_BASES, Fate.OF_ALIGNED_BASES):
                record.set_tag(name, None)


_rules_for = cache(TagRules)


def rules_of(header: dict[str, Any]) -> TagRules:
    """The rules for the last aligner among a header's programs."""
    programs = map(fields_of, lines_of(header, "PG"))
    names = [_ALIGNERS.match(program.get("PN") or program.get("ID", "")) for program in programs]
    return _rules_for(next((name[0].lower() for name in reversed(names) if name), ""))


def _set_text(record: AlignedSegment, name: str, text: str) -> None:
    record.set_tag(name, text if text and text.isascii() else None, "Z")


def _partners(old: bytes, new: bytes) -> list[int]:
    return pair_for_tags(np.frombuffer(old, np.uint8), np.frombuffer(new, np.uint8)).tolist()


def _moved_text(name: str, text: str, old: bytes, new: bytes) -> str:
    """It is empty if the text did not suit the old bases either."""
    if len(text) != len(old):
        return ""
    values = dict(zip(_partners(old, new), text, strict=True))
    return "".join(values.get(place, _UNKNOWN.get(name, "!")) for place in range(len(new)))


def _move_modifications(record: AlignedSegment, name: str, old: bytes, new: bytes, is_clipped: bool) -> None:
    """MM counts along the bases that the record had when it was written. MN says how many those were."""
    odds_name = _PROBABILITIES[name]
    odds = record.get_tag(odds_name) if record.has_tag(odds_name) else None
    counts_own_bases = record.get_tag("MN") == len(old) if record.has_tag("MN") else not is_clipped
    moved = None
    if counts_own_bases and (odds is None or (isinstance(odds, array) and odds.typecode == "B")):
        if record.is_reverse:
            old, new = (bases.decode().translate(_COMPLEMENT)[::-1].encode() for bases in (old, new))
        moved = _moved_modifications(str(record.get_tag(name)), odds, old, new)
    record.set_tag(name, moved[0] if moved else None, "Z")
    record.set_tag(odds_name, array("B", moved[1]) if moved and odds is not None else None)
    if record.has_tag("MN"):
        record.set_tag("MN", len(new) if moved else None)


def _moved_modifications(
    text: str, odds: Sequence[int] | None, old: bytes, new: bytes
) -> tuple[str, list[int]] | None:
    """MM and ML for the new bases, or None if they cannot be kept true."""
    partners = _partners(old, new)
    remaining = list(odds or [])
    new_text = ""
    new_odds: list[int] = []
    for entry in filter(None, text.split(";")):
        found = _MODIFICATION.fullmatch(entry)
        if not found:
            return None
        base, kind, codes, mode, skips = found.groups()
        before, after = (_places_of(base, bases) for bases in (old, new))
        ranks = (np.cumsum([int(skip) + 1 for skip in skips.split(",")[1:]], dtype=int) - 1).tolist()
        size = 0 if odds is None else len(codes or "1")
        if (ranks and ranks[-1] >= len(before)) or len(remaining) < size * len(ranks):
            return None
        values = {partners[before[rank]]: remaining[size * at :][:size] for at, rank in enumerate(ranks)}
        del remaining[: size * len(ranks)]
        kept = {partners[place] for place in before}
        if mode != "?" and not kept.issuperset(after):
            # A base that is not listed would count as unmodified, so those that are known to be get listed.
            if odds is None:
                return None
            mode = "?"
            values = dict.fromkeys(kept, [0] * size) | values
        listed = [rank for rank, place in enumerate(after) if place in values]
        gaps = np.diff(listed, prepend=-1).astype(int) - 1
        new_text += f"{base}{kind}{mode}{''.join(f',{gap}' for gap in gaps)};"
        new_odds += [value for rank in listed for value in values[after[rank]]]
    return None if remaining else (new_text, new_odds)


def _places_of(base: str, bases: bytes) -> list[int]:
    letter = ord(base.replace("U", "T"))
    return [place for place, own in enumerate(bases) if base == "N" or own == letter]
