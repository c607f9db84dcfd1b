"""Names for runs and samples, taken from those of files and read groups."""

import re
from pathlib import Path

_EXTENSIONS = re.compile(
    r"(\.(sff\.txt|sff|h5|hdf5|bam|wells|flow|dat))?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE
)


def file_label(name: str) -> str:
    """A file's name without its folder and extensions."""
    return "stdin" if name == "-" else _EXTENSIONS.sub("", Path(name).name, count=1) or "run"


def file_safe(sample: str) -> str:
    """A name that is harmless as part of a file's."""
    return re.sub(r"[^\w.-]+", "_", sample, flags=re.ASCII).strip(".")[:100] or "sample"


def distinct(labels: list[str]) -> list[str]:
    """The labels, with a number added to each that repeats an earlier one, in whatever case."""
    taken: dict[str, str] = {}
    for label in labels:
        unique, number = label, 1
        while unique.lower() in taken:
            unique = f"{label}-{(number := number + 1)}"
        taken[unique.lower()] = unique
    return list(taken.values())
