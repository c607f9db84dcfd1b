"""Names for runs and samples, taken from those of files and read groups."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

_LONGEST_STEM = 100  # bytes
_EXTENSIONS = re.compile(
    r"(\.(sff\.txt|sff|h5|hdf5|bam|wells|flow|dat))?(\.(gz|bz2|xz|zst))?$", re.IGNORECASE
)


def file_label(name: str) -> str:
    """A file's name without its folder and extensions."""
    return "stdin" if name == "-" else _EXTENSIONS.sub("", Path(name).name, count=1) or "run"


def sample_name(label: str, group: str) -> str:
    """Read groups of different files are different samples, even if they share a name."""
    return f"{label}/{group}" if group else label


def file_stems(samples: Iterable[str]) -> dict[str, str]:
    """What stands for each sample in the names of its files: its read group, if that is enough."""
    short = {sample: sample.split("/", 1)[-1] for sample in samples}
    uses = Counter(short.values())
    stems = [
        _file_safe(name if uses[name] == 1 else sample.replace("/", ".", 1)) for sample, name in short.items()
    ]
    return dict(zip(short, distinct(stems), strict=True))


def _file_safe(name: str) -> str:
    safe = re.sub(r"[^\w.-]+", "_", name).encode()[:_LONGEST_STEM].decode(errors="ignore")
    return safe.strip(".") or "sample"


def distinct(labels: list[str]) -> list[str]:
    """The labels, with a number added to each that repeats an earlier one, in whatever case."""
    taken: dict[str, str] = {}
    for label in labels:
        unique, number = label, 1
        while unique.lower() in taken:
            unique = f"{label}-{(number := number + 1)}"
        taken[unique.lower()] = unique
    return list(taken.values())
