"""Joining the headers of several inputs, so that no read loses its read group or is given another's.

Two entries of `Reads.header` describe a SAM header. ``"read_groups"`` has a dict of fields for each ``@RG``
line, and ``"lines"`` has every other line as text. Of any other entry, the first value is kept.
"""

from __future__ import annotations

import logging
import shlex
from collections.abc import Iterator
from itertools import count
from typing import Any

logger = logging.getLogger(__name__)

Fields = dict[str, str]
Renames = dict[str, str]

# This entry is true if the inputs number their contigs differently, so that no one file holds all alignments.
CONTIGS_DIFFER = "contigs_differ"
# This entry is true if the reads' probabilities are our posteriors. Our @PG line then has this description.
HOLDS_POSTERIORS = "holds_posteriors"
POSTERIORS_NOTE = "qualities, tp and t0 hold calibrated probabilities"
# Likewise, if we have called the reads anew from their signals.
RECALLED = "recalled"
RECALLED_NOTE = "bases and qualities are calibrated"
NOTES = {HOLDS_POSTERIORS: POSTERIORS_NOTE, RECALLED: RECALLED_NOTE}
# Reads that were called in memory have this entry, for the field CL of our @PG line.
COMMAND = "command"
# A header goes wherever its reads go, and a path may name a person or a sample. So these stand for paths.
_PATHS = {"samples": "SHEET", "dataset": "DATASET", "background": "FASTA"}


def as_options(**keywords: Any) -> str:
    """The keywords of a job as its command's options, without those that are off, and with no path."""
    words = []
    for name, value in keywords.items():
        if value is not None and value != 0:
            words.append(f"--{name.replace('_', '-')}")
            if name in _PATHS and (name, value) not in [("background", "iid"), ("background", "markov")]:
                words.append(_PATHS[name])
            elif value is not True:
                words.append(str(value).removesuffix(".0"))
    return shlex.join(words)


def fields_of(line: str) -> Fields:
    """The fields of a header line, such as ``{"SN": "chr1", "LN": "1000"}``."""
    parts = line.split("\t")[1:]
    return {part[:2]: part[3:] for part in parts if part[2:3] == ":"}


def with_field(line: str, name: str, value: str) -> str:
    """A header line with one field changed or added, and all else as it was."""
    parts = line.split("\t")
    for number, part in enumerate(parts):
        if part.startswith(f"{name}:"):
            parts[number] = f"{name}:{value}"
            return "\t".join(parts)
    return f"{line}\t{name}:{value}"


class HeaderLines(list[str]):
    """A header's ``"lines"``, which are sorted out only once, since there may be 100,000 contigs."""

    _sorted: tuple[list[str], dict[str, list[str]]] = ([], {})  # The lines as they last were, and by kind.

    @property
    def by_kind(self) -> dict[str, list[str]]:
        if self._sorted[0] != self:
            kinds: dict[str, list[str]] = {}
            for line in self:
                kinds.setdefault(line[1:3], []).append(line)
            self._sorted = list(self), kinds
        return self._sorted[1]


def lines_of(header: dict[str, Any], kind: str) -> list[str]:
    """The header's lines of one ``kind``, such as ``"SQ"``. Do not change the list."""
    return _lines(header).by_kind.get(kind, [])


def other_lines_of(header: dict[str, Any]) -> list[str]:
    """Those that are about neither the file, its contigs, its read groups nor its programs."""
    by_kind = _lines(header).by_kind
    return [line for kind, lines in by_kind.items() if kind not in ("HD", "SQ", "PG") for line in lines]


def _lines(header: dict[str, Any]) -> HeaderLines:
    lines = header.get("lines")
    if isinstance(lines, HeaderLines):
        return lines
    given = lines if isinstance(lines, list) else []
    return HeaderLines(line for line in given if isinstance(line, str) and line.startswith("@"))


def read_groups_of(header: dict[str, Any]) -> list[Fields]:
    """The header's read groups. It may come from any HDF5 file, so entries of other shapes are skipped."""
    groups = header.get("read_groups")
    if not isinstance(groups, list):
        return []
    return [group for group in groups if isinstance(group, dict) and isinstance(group.get("ID"), str)]


def is_calibrated(header: dict[str, Any]) -> bool:
    """Whether the header says that its reads are our own output."""
    programs = "".join(lines_of(header, "PG"))
    return any(header.get(entry) or note in programs for entry, note in NOTES.items())


def sample_of(group: Fields) -> tuple[str, str]:
    """A read group's sample and barcode. Torrent Suite puts the barcode into the key, and may repeat SM."""
    return str(group.get("SM") or group["ID"]), f"{group.get('KS', '')} {group.get('BC', '')}"


def numbered_names(name: str) -> Iterator[str]:
    """The name, and then ``name.2`` and so on. Torrent Suite reads a run's ID only up to the first dot."""
    yield name
    for number in count(2):
        yield f"{name}.{number}"


class HeaderMerger:
    """Gathers the headers of batches into one, in which unlike read groups and programs have unlike IDs."""

    def __init__(self) -> None:
        self._facts: dict[str, Any] = {}
        self._groups: dict[str, Fields] = {}
        self._programs: dict[str, str] = {}
        self._contigs: list[str] = []
        self._file_line: list[str] = []  # The first @HD line, if there has been one.
        self._other_lines: list[str] = []
        self._lines = HeaderLines()  # All of those together.
        self._latest: dict[str, Any] | None = None
        self._renames: dict[str, Renames] = {}

    def add(self, header: dict[str, Any]) -> dict[str, Renames]:
        """Take in a batch's header. The result has the IDs that must change, for each column of IDs."""
        if self._latest is None or not _says_the_same(header, self._latest):
            self._merge(header)
        for name, value in header.items():
            self._facts.setdefault(name, value)
        return self._renames

    @property
    def header(self) -> dict[str, Any]:
        """The header of all the batches so far."""
        header = dict(self._facts)
        if self._groups:
            header["read_groups"] = list(self._groups.values())
        if self._lines:
            header["lines"] = self._lines
        return header

    def _merge(self, header: dict[str, Any]) -> None:
        self._latest = header
        self._file_line = self._file_line or lines_of(header, "HD")[:1]
        self._merge_contigs(lines_of(header, "SQ"))
        programs = self._merge_programs(lines_of(header, "PG"))
        groups = self._merge_groups(read_groups_of(header), programs)
        self._renames = {"group": groups, "program": programs}
        known = set(self._other_lines)
        self._other_lines += [line for line in other_lines_of(header) if line not in known]
        lines = [*self._file_line, *self._contigs, *self._programs.values(), *self._other_lines]
        self._lines = _lines(header) if lines == header.get("lines") else HeaderLines(lines)

    def _merge_contigs(self, lines: list[str]) -> None:
        if not self._contigs or lines == self._contigs:
            self._contigs = lines.copy()
            return
        for ours, theirs in zip(self._contigs, lines, strict=False):
            if not _same_contig(fields_of(ours), fields_of(theirs)):
                self._facts[CONTIGS_DIFFER] = True
        known = {fields_of(line).get("SN") for line in self._contigs}
        self._contigs += [line for line in lines if fields_of(line).get("SN") not in known]

    def _merge_programs(self, lines: list[str]) -> Renames:
        renames: Renames = {}
        for line in lines:
            fields = fields_of(line)
            if fields.get("PP") in renames:
                line = with_field(line, "PP", renames[fields["PP"]])
            old_id = fields.get("ID", "")
            for new_id in numbered_names(old_id):
                renamed = with_field(line, "ID", new_id) if new_id != old_id else line
                if self._programs.setdefault(new_id, renamed) == renamed:
                    break
            if new_id != old_id:
                renames[old_id] = new_id
        return renames

    def _merge_groups(self, groups: list[Fields], programs: Renames) -> Renames:
        renames: Renames = {}
        for group in groups:
            if group.get("PG") in programs:
                group = group | {"PG": programs[group["PG"]]}
            for new_id in numbered_names(group["ID"]):
                known = self._groups.setdefault(new_id, group | {"ID": new_id})
                if _same_group(known, group):
                    break
            if new_id != group["ID"]:
                logger.debug("read group %s differs between inputs, so one becomes %s", group["ID"], new_id)
                renames[group["ID"]] = new_id
        return renames


def _says_the_same(header: dict[str, Any], other: dict[str, Any]) -> bool:
    # Lists are compared by identity first, so this is quick for the batches of one input.
    ours, theirs = ([each.get("read_groups"), each.get("lines")] for each in (header, other))
    return ours == theirs


def _same_contig(contig: Fields, other: Fields) -> bool:
    if "M5" in contig and "M5" in other and contig["M5"] != other["M5"]:
        return False
    return all(contig.get(name) == other.get(name) for name in ("SN", "LN"))


def _same_group(group: Fields, other: Fields) -> bool:
    """A read group is still one library if two files of it went through different programs."""
    ignored = {"ID": "", "PG": ""}
    return group | ignored == other | ignored
