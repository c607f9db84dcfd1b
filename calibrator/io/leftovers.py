"""Files that a new output puts out of date: those of an earlier run in its folder, and indexes."""

from __future__ import annotations

import csv
from contextlib import suppress
from pathlib import Path

from calibrator.core.stored_json import REPORT_KIND, load_document
from calibrator.errors import InputError

_INDEX_SUFFIXES = (".bai", ".csi", ".crai", ".fai", ".gzi", ".tbi")
# htslib also looks for an index with one of these in place of the file's own extension.
_REPLACING_SUFFIXES = {".bam": (".bai", ".csi"), ".cram": (".crai",)}


def indexes_of(file: Path) -> list[Path]:
    """Every name that an index of this file may have."""
    added = [file.with_name(file.name + suffix) for suffix in _INDEX_SUFFIXES]
    return added + [file.with_suffix(suffix) for suffix in _REPLACING_SUFFIXES.get(file.suffix.lower(), ())]


def earlier_results(folder: Path) -> list[Path]:
    """The files that we wrote into a folder before. A name that leads to another folder is not ours."""
    names = [*_listed_in_report(folder / "report.json"), *_listed_in_table(folder / "samples.tsv")]
    return [folder / name for name in names if isinstance(name, str) and name == Path(name).name != ""]


def _listed_in_report(path: Path) -> list[object]:
    with suppress(InputError, OSError):
        names = load_document(path, REPORT_KIND, [1, 0]).get("outputs") if path.is_file() else None
        if isinstance(names, list):
            return names
    return []


def _listed_in_table(path: Path) -> list[object]:
    """`apply` and `convert` write no report, but their table of samples names a file for each."""
    with suppress(OSError, ValueError, csv.Error):
        lines = path.read_text(encoding="utf-8").splitlines() if path.is_file() else []
        rows = csv.DictReader(lines, delimiter="\t")
        if {"file", "left_out", "expected_errors_per_kb"} <= set(rows.fieldnames or ()):
            files = [row["file"] for row in rows if (row["file"] or "").startswith("reads.")]
            has_manifest = any(".fastq" in file for file in files)
            return [path.name, *files, *(["manifest.tsv"] if has_manifest else [])]
    return []
