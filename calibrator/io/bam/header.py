"""The header of an output: every line of the inputs, a read group for every read, and our own program."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from calibrator.core import headers
from calibrator.core.headers import Fields, HeaderMerger
from calibrator.core.reads import Reads
from calibrator.io.bam.reference import Contig, contigs_in
from calibrator.io.inference import CYCLE_ION
from calibrator.version import __version__

PROGRAM = "calibrator"
# Our line says this if it is the first, yet we did not make the records. See `is_converted`.
_FROM_RECORDS = "its input was BAM, SAM or CRAM that named no program"
_DEFAULT_GROUP = "run"
_WELL_NAME = re.compile(r"([A-Za-z0-9_-]+):\d+:\d+")  # Ion Torrent names a read run:row:column.
_FIELD_NAME = re.compile(r"[A-Za-z][A-Za-z0-9]")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f\ud800-\udc7f\udd00-\udfff]")


class OutputHeader:
    """Gathers the headers of the batches that go to one file."""

    def __init__(self) -> None:
        self.contigs: list[Contig] = []
        self._merger = HeaderMerger()
        self._contig_lines: list[str] = []
        self._has_old_records = False

    def add(self, reads: Reads) -> Reads:
        """The batch with a column ``"group"`` in which every read has an ID of this header."""
        self._has_old_records |= "record" in reads.columns
        reads = _with_complete_groups(reads).merged_into(self._merger)
        lines = headers.lines_of(self._merger.header, "SQ")
        if lines != self._contig_lines:
            self._contig_lines = lines
            self.contigs = contigs_in(lines)
        return reads

    @property
    def contigs_differ(self) -> bool:
        return bool(self._merger.header.get(headers.CONTIGS_DIFFER))

    @property
    def sort_order(self) -> str:
        """What the first input says of its order."""
        return headers.fields_of(self._file_line()).get("SO", "")

    def lines(self, keeps_order: bool, command: str) -> list[str]:
        """The header as in SAM. ``command`` made the file, or is empty if no job of ours wrote it."""
        merged = self._merger.header
        programs = headers.lines_of(merged, "PG")
        ours = _our_program(programs)
        notes = [_FROM_RECORDS] if self._has_old_records and not programs else []
        ours["DS"] = "; ".join(notes + [note for entry, note in headers.NOTES.items() if merged.get(entry)])
        # pysam takes all the rest of a line for this field, so it comes last.
        ours["CL"] = command or merged.get(headers.COMMAND, "")
        return [
            self._file_line() if keeps_order else _as_unsorted(self._file_line()),
            *self._contig_lines,
            *(_line("RG", group) for group in headers.read_groups_of(merged)),
            *programs,
            _line("PG", ours),
            *headers.other_lines_of(merged),
        ]

    def _file_line(self) -> str:
        stated = headers.lines_of(self._merger.header, "HD")
        return stated[0] if stated else "@HD\tVN:1.6\tSO:unsorted"


def is_converted(lines: list[str]) -> bool:
    """Whether a header says that we made its file's records, from reads in another format."""
    first = next((headers.fields_of(line) for line in lines if line.startswith("@PG")), {})
    return first.get("PN") == PROGRAM and _FROM_RECORDS not in first.get("DS", "")


def clean(value: object) -> str:
    """Text that breaks no field or line of SAM."""
    return _CONTROL_CHARACTER.sub(" ", str(value))


def _with_complete_groups(reads: Reads) -> Reads:
    """The batch with a read group for each read, which states the flow order and the key."""
    groups = {clean(group["ID"]): group for group in headers.read_groups_of(reads.header)}
    labels = reads.columns.group.tolist()
    cleaned = {label: clean(label) for label in set(labels)}
    ids = [cleaned[label] or _group_by_name(name) for label, name in zip(labels, reads.names, strict=True)]
    for group_id in dict.fromkeys(ids):
        if group_id not in groups:
            groups[group_id] = {
                "ID": group_id,
                "SM": reads.header.get("sample", group_id),
                "PL": _platform_of(reads, ids.index(group_id)),
            }
    # Unused groups are completed too, or a group would differ from itself between batches.
    complete = [_completed(group | {"ID": group_id}, reads) for group_id, group in groups.items()]
    return replace(
        reads.with_columns(group=np.array(ids, object)), header=reads.header | {"read_groups": complete}
    )


def _group_by_name(name: str) -> str:
    """Torrent Suite's variant caller drops a read unless some group's ID starts as the read's name does."""
    well = _WELL_NAME.fullmatch(name)
    return well[1] if well else _DEFAULT_GROUP


def _platform_of(reads: Reads, row: int) -> str:
    """Picard and GATK refuse a read group with no platform."""
    is_ion = reads.flow_order.startswith(CYCLE_ION) or _WELL_NAME.fullmatch(reads.names[row])
    return reads.kind.platform or ("IONTORRENT" if is_ion else "LS454")


def _completed(group: Fields, reads: Reads) -> Fields:
    defaults = {"SM": group["ID"], "KS": reads.key, "FO": reads.flow_order}
    return group | {name: value for name, value in defaults.items() if name not in group}


def _line(kind: str, fields: Fields) -> str:
    parts = [
        f"{name}:{clean(value)}" for name, value in fields.items() if value and _FIELD_NAME.fullmatch(name)
    ]
    return "\t".join([f"@{kind}", *parts])


def _our_program(lines: list[str]) -> Fields:
    """Our own line, which follows the last program that no other follows."""
    programs = [headers.fields_of(line) for line in lines]
    ids = [program.get("ID", "") for program in programs]
    followed = {program.get("PP") for program in programs}
    last = [program_id for program_id in ids if program_id not in followed]
    our_id = next(name for name in headers.numbered_names(PROGRAM) if name not in ids)
    return {"ID": our_id, "PN": PROGRAM, "PP": last[-1] if last else "", "VN": __version__}


def _as_unsorted(file_line: str) -> str:
    parts = [part for part in file_line.split("\t") if not part.startswith(("GO:", "SS:"))]
    return headers.with_field("\t".join(parts), "SO", "unsorted")
