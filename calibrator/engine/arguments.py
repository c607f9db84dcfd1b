"""What Python callers may pass as reads, or as a background."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, TypeAlias

from calibrator import io
from calibrator.core.flowgrams import checked_signals
from calibrator.core.reads import Reads
from calibrator.errors import InputError, UsageError
from calibrator.io.inference import cycle_of, find_key
from calibrator.io.source import Openable
from calibrator.theory import Background

BackgroundChoice = str | os.PathLike[str] | Background
Given: TypeAlias = "Reads | Openable"
Runs: TypeAlias = "Given | Sequence[Given]"


def list_inputs(given: Any, flow_order: str | None, key: str | None) -> list[Given]:
    """Files and batches, from any of those, Biopython records or bare signals.

    Only bare signals use ``flow_order`` and ``key``.
    """
    if isinstance(given, io.Reader):
        return [Reads.concatenate(_listed(given))]
    if _is_input(given):
        return [given]
    if _is_record(given):
        given = [given]
    if isinstance(given, Iterable) and not hasattr(given, "__array__"):
        given = _listed(given)
        if all(_is_input(item) for item in given):
            return given
        if _is_record(given[0]):
            from calibrator.io.biopython import reads_from_records

            return [reads_from_records(given)]
    return [_from_bare_signals(given, flow_order, key)]


def as_list(runs: Runs) -> list[Given]:
    """One input or several, as a list."""
    if isinstance(runs, Sequence) and not isinstance(runs, str):
        return list(runs)
    return [runs]


def is_one_read(given: Any) -> bool:
    """Whether results should have no axis of reads."""
    if isinstance(given, Sequence):
        return len(given) > 0 and isinstance(given[0], Real)
    return _is_record(given) or len(getattr(given, "shape", ())) == 1


def resolve_background(choice: BackgroundChoice) -> str | Background:
    """``"iid"`` and ``"markov"`` are estimated from the run. Any other text names a FASTA file."""
    if isinstance(choice, Background):
        return choice
    if choice in ("iid", "markov"):
        return str(choice)
    if not isinstance(choice, str | os.PathLike):
        raise UsageError(f"the background must be iid, markov or a FASTA file, not {choice!r}")
    from calibrator.io.sequences import read_sequences

    try:
        return Background.from_sequences(bases for _, bases, _ in read_sequences(choice))
    except UsageError as error:
        raise InputError(choice, str(error)) from None


def _listed(items: Iterable[Any]) -> list[Any]:
    listed = list(items)
    if not listed:
        raise InputError("reads", "there are no reads")
    return listed


def _is_input(given: Any) -> bool:
    is_stream = hasattr(given, "read") and not hasattr(given, "__array__")
    return is_stream or isinstance(given, Reads | str | os.PathLike)


def _is_record(given: Any) -> bool:
    return hasattr(given, "letter_annotations")


def _from_bare_signals(given: Any, flow_order: str | None, key: str | None) -> Reads:
    if flow_order is None:
        raise UsageError("bare signals need a flow order, such as flow_order='TACG'")
    cycle = cycle_of(flow_order)
    signals = checked_signals(given)
    if key is None:
        key = find_key(signals, cycle) if len(signals) else ""
    return Reads.from_signals(signals, cycle, key)
