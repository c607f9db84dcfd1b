"""Which runs the workflow scatters, over how many regions, and which get an index.

Every job of a cluster works this out again, so it looks only at the names, sizes and headers of files.
"""

import math
from pathlib import Path
from typing import Any

import pysam
from sample_sheet import Run

# These formats can be joined from pieces. The others start with counts or tables of the whole run.
_JOINED_FORMATS = {"fastq", "fasta", "bam", "sam", "cram"}
_INDEX_SUFFIXES = {".bam": (".bai", ".csi"), ".cram": (".crai",)}
_LONGEST_BAI_CONTIG = 1 << 29
_MOST_REGIONS = 500  # Gathering opens a file for each, and a process may often open only 1,024.


def region_bytes(setting: Any) -> float:
    """The setting ``region_mb`` in bytes. A `ValueError` says if it is wrong."""
    try:
        megabytes = float(setting)
    except (TypeError, ValueError):
        megabytes = math.nan
    if not 0 < megabytes < math.inf:
        raise ValueError(f"region_mb must be a number above 0, not {setting!r}")
    return megabytes * 1e6


def region_count(run: Run, formats: list[str], size: float) -> int:
    """The regions of about ``size`` bytes that a run makes. It is 1 if the run cannot be scattered."""
    file, *others = run.files
    can_be_joined = all(format.removesuffix(".gz") in _JOINED_FORMATS for format in formats)
    if others or not can_be_joined or not _has_index(file):
        return 1
    return math.ceil(min(file.stat().st_size / size, _MOST_REGIONS))


def index_formats(run: Run, formats: list[str]) -> tuple[str, ...]:
    """The extensions of the indexes that ``--aligned`` writes. A run has some only if it came sorted."""
    try:
        with pysam.AlignmentFile(str(run.files[0]), check_sq=False) as file:
            is_sorted = file.header.to_dict().get("HD", {}).get("SO") == "coordinate"
            longest = max(file.lengths, default=0)
    except (OSError, ValueError):  # It is in another format, or its job will say what is wrong with it.
        return ()
    indexes = {"bam": "bam.bai" if longest <= _LONGEST_BAI_CONTIG else "bam.csi", "cram": "cram.crai"}
    return tuple(indexes[format] for format in formats if is_sorted and format in indexes)


def _has_index(file: Path) -> bool:
    suffixes = _INDEX_SUFFIXES.get(file.suffix.lower(), ())
    return any(
        Path(f"{stem}{suffix}").exists() for stem in (file, file.with_suffix("")) for suffix in suffixes
    )
