"""Names for runs and samples, taken from those of files and read groups."""

import re
from collections import Counter
from collections.abc import Iterable

from calibrator import io

_LONGEST_STEM = 100  # This counts bytes, as file systems do.


def file_label(name: str) -> str:
    """A file's name without its folder and extensions."""
    if name == "-":
        return "stdin"
    return io.input_stem(name) or "run"


def sample_name(label: str, group: str) -> str:
    """Read groups of different files are different samples, even if they share a name."""
    return f"{label}/{group}" if group else label


def file_stems(samples: Iterable[str]) -> dict[str, str]:
    """What stands for each sample in the names of its files: its read group, if that is enough."""
    short_names = {sample: sample.split("/", 1)[-1] for sample in samples}
    uses = Counter(short_names.values())
    stems = []
    for sample, short_name in short_names.items():
        name = short_name if uses[short_name] == 1 else sample.replace("/", ".", 1)
        stems.append(file_safe(name))
    return dict(zip(short_names, distinct(stems), strict=True))


def file_safe(name: str) -> str:
    """A name that can be part of a file's name, and that leads to no other folder."""
    safe = re.sub(r"[^\w.-]+", "_", name)
    shortened = safe.encode()[:_LONGEST_STEM].decode(errors="ignore")
    return shortened.strip(".") or "sample"


def distinct(labels: list[str]) -> list[str]:
    """The labels, with a number added to each that repeats an earlier one, in whatever case."""
    taken: dict[str, str] = {}
    for label in labels:
        unique = label
        number = 1
        while unique.lower() in taken:
            number += 1
            unique = f"{label}-{number}"
        taken[unique.lower()] = unique
    return list(taken.values())
