"""The header of one sample's files, which names no other sample."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from calibrator.core.headers import Fields, fields_of, lines_of, other_lines_of, read_groups_of, sample_of
from calibrator.core.reads import Reads

_LINKS = ("ID", "PP")  # The fields by which records and other lines refer to a program.
_SHORTEST_IN_WORD = 5  # A shorter name is often part of another word by chance, and counts only by itself.


def with_own_header(reads: Reads, sample: str, *, are_read: bool) -> Reads:
    """Reads of one sample, with only its read groups, and the programs and comments that concern them.

    ``are_read`` says that the sample was told by the reads' bases, and so is not the one that SM states.
    """
    groups = read_groups_of(reads.header)
    stated = {group["ID"]: sample_of(group) for group in groups}
    header = reads.header | {"sample": sample}
    own = groups
    if len(set(stated.values())) > 1:
        used = {stated.get(group) for group in set(reads.columns.group.tolist())}
        own = [group for group in groups if stated[group["ID"]] in used]
        # Such a sample may have reads of any group, and its lines must be the same in every batch.
        concerned = [] if are_read else own
        header["lines"] = _own_lines(reads.header, concerned, set(reads.columns.program.tolist()))
    if groups:
        # Variant callers take a sample's name from SM.
        header["read_groups"] = [g if g.get("SM") and not are_read else g | {"SM": sample} for g in own]
    return replace(reads, header=header)


def with_bare_header(reads: Reads) -> Reads:
    """No reads, and of their header only what is true of any sample."""
    return replace(reads[:0], header={"lines": lines_of(reads.header, "HD") + lines_of(reads.header, "SQ")})


def _own_lines(header: dict[str, Any], own: list[Fields], used_programs: Collection[str]) -> list[str]:
    others = [group for group in read_groups_of(header) if group not in own]
    names_another = _finder_of(others, own)
    programs = {fields.get("ID", ""): fields for fields in map(fields_of, lines_of(header, "PG"))}
    foreign = {group.get("PG") for group in others} | set(filter(names_another, programs))
    foreign -= {group.get("PG") for group in own} | {None}
    lines = lines_of(header, "HD") + lines_of(header, "SQ")
    for fields in map(fields_of, lines_of(header, "PG")):
        if fields.get("ID") in foreign and fields.get("ID") not in used_programs:
            continue
        if fields.get("PP") in foreign:
            del fields["PP"]
        # A program that merged the samples concerns all, but its command names their files.
        kept = [f"{key}:{text}" for key, text in fields.items() if key in _LINKS or not names_another(text)]
        lines.append("\t".join(["@PG", *kept]))
    return lines + [line for line in other_lines_of(header) if not names_another(line)]


def _finder_of(others: list[Fields], own: list[Fields]) -> Callable[[str], bool]:
    """What tells whether a text has a name of the other groups in it, in either case."""
    theirs, ours = (
        {str(group[key]).casefold() for group in groups for key in ("ID", "SM", "LB", "PU") if group.get(key)}
        for groups in (others, own)
    )
    # The longest goes first, since another group's name may be the start of our own.
    choices = (
        rf"(?<![^\W_]){re.escape(name)}(?![^\W_])" if len(name) < _SHORTEST_IN_WORD else re.escape(name)
        for name in sorted(theirs | ours, key=len, reverse=True)
    )
    pattern = re.compile("|".join(choices))
    only_theirs = theirs - ours
    return lambda text: not only_theirs.isdisjoint(pattern.findall(text.casefold()))
