"""The JSON files that users keep: each says what it is and which version of its schema it follows."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from calibrator.errors import InputError, UsageError

REPORT_KIND = "calibrator report"
CALIBRATION_KIND = "calibrator-calibration"
# A new key raises the second number, and a change that breaks readers raises the first.
CALIBRATION_VERSION = [1, 2]
_MOST_BYTES = 256 * 2**20
_LIST_OF_NUMBERS = re.compile(r"\[\n[-+.\de,\s]+\]")  # No JSON string can hold a line break.


def to_json(document: dict[str, Any]) -> bytes:
    """Indented JSON, with each list of numbers on one line."""
    text = json.dumps(document, indent=1, allow_nan=False)
    compact = _LIST_OF_NUMBERS.sub(lambda found: "".join(found[0].split()), text)
    return f"{compact}\n".encode()


def load_document(path: str | os.PathLike[str], kind: str, version: list[int]) -> dict[str, Any]:
    """A JSON file of this ``kind`` that a reader of ``version`` can understand."""
    what = kind.removeprefix("calibrator-") + ".json"
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"expected the path of a {what}, not a {type(path).__name__}")
    try:
        with Path(path).open("rb") as file:
            # Reading sets aside all the memory that it is allowed. A pipe states no size.
            size = os.fstat(file.fileno()).st_size or _MOST_BYTES
            document = json.loads(file.read(min(size, _MOST_BYTES)))
    except OSError as error:
        raise InputError(path, f"cannot be read: {(error.strerror or str(error)).lower()}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"it is damaged, or is not a {what}: it is not valid JSON") from error
    if not isinstance(document, dict) or document.get("kind") != kind:
        raise InputError(path, f"it is not a {what} from calibrator")
    with damage_reported(path):
        major, minor = (int(number) for number in document["schema_version"])
    if major > version[0]:
        raise InputError(
            path, f"its schema version {major}.{minor} is newer than this program's: please upgrade"
        )
    return document


@contextmanager
def damage_reported(path: object) -> Iterator[None]:
    """Turn whatever goes wrong in taking a document apart into one line."""
    try:
        yield
    except KeyError as error:
        raise InputError(path, f"it is damaged: {error} is missing") from error
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(path, f"it is damaged: {error}") from error


def rounded(values: Any) -> Any:
    """Numbers as lists, to six significant digits of the largest: short, and the same once read back."""
    array = np.asarray(values, float)
    largest = np.abs(array).max(initial=0.0)
    whole_digits = int(np.ceil(np.log10(largest or 1.0)))
    # Adding zero turns -0.0 into 0.0.
    return (np.round(array, 6 - whole_digits) + 0.0).tolist()


def checked_array(name: str, values: Any, shape: tuple[int, ...], least: float = -1e12) -> np.ndarray:
    """Numbers from a document, which must have this shape and be finite."""
    try:
        array = np.array(values, float)
    except (ValueError, TypeError):
        raise ValueError(f"{name} is not a table of numbers") from None
    if array.shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, not {shape}")
    if not ((array >= least) & (array <= 1e12)).all():
        raise ValueError(f"{name} holds an impossible value")
    return array
