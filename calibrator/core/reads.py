"""The batch of flowgrams that every part of the package passes on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calibrator.core.calls import Calls
from calibrator.core.columns import Columns
from calibrator.core.flow_order import encode, end_of_key, spell_out
from calibrator.core.flowgrams import Inserts, checked_signals, find_read_ends, round_half_up
from calibrator.core.headers import HeaderMerger
from calibrator.core.kinds import PHASED, PLAIN, PROBABILITIES, WELLS, Kind
from calibrator.errors import InputError, UsageError


@dataclass(frozen=True, eq=False, repr=False)
class Reads:
    """A batch of flowgrams that share a flow order.

    ``len(reads)`` counts them, and ``reads[rows]`` picks some by number, slice or mask. Get a batch from
    `read`, `open` or `Reads.from_signals`.

    Attributes
    ----------
    signals : ndarray of float32, reads × flows
        All are finite. A 1-mer is nominally 1.
    has_signals : bool
        False for Ultima Genomics' reads, which hold probabilities. Their ``signals`` have no columns.
    flow_order : str
        One letter for each flow.
    flows : int
        Their number.
    key : str
        The bases with which every read begins.
    names : list of str
        Each read's name.

    Examples
    --------
    >>> reads = Reads.from_signals([[1, 0, 1, 0, 0, 1, 0, 1, 2, 0, 1, 0]], "TACG", key="TCAG")
    >>> reads
    <Reads: 1 reads × 12 flows, key TCAG>
    >>> reads.sequences()
    ['TTC']
    """

    signals: np.ndarray
    flow_order: str
    key: str
    names: list[str]
    inserts: Inserts
    calls: Calls | None = None  # None where the source holds only signals.
    phased: bool = False  # The signals still hold phasing, so rounding them is no way to call.
    columns: Columns = field(default_factory=Columns)
    header: dict[str, Any] = field(default_factory=dict)  # Facts about the run, such as its read groups.

    def __post_init__(self) -> None:
        columns = Columns(self.columns)
        columns.reads, columns.flows = len(self), self.flows
        object.__setattr__(self, "columns", columns)

    @classmethod
    def from_signals(
        cls,
        signals: ArrayLike,
        flow_order: str,
        key: str = "",
        names: Sequence[str] | None = None,
        ends: ArrayLike | None = None,
    ) -> Reads:
        """Make a batch from bare signals.

        Parameters
        ----------
        signals : array_like, reads × flows
            One read may be given as a single row.
        flow_order : str
            A cycle such as "TACG", or a letter for each flow.
        key : str
            The bases with which every read begins. Inserts start after them.
        names : list of str, optional
            By default the reads are ``read1``, ``read2`` and so on.
        ends : array_like of int, optional
            The number of flows up to the end of each read. By default a read ends where its signal dies.

        Returns
        -------
        Reads

        Examples
        --------
        >>> Reads.from_signals([[1.1, 0.1, 2.0, 0.9]], "TACG", ends=[3]).sequences()
        ['TCC']
        """
        values = checked_signals(signals)
        count, flows = values.shape
        order = spell_out(flow_order, flows)
        key = key.upper()
        encode(key)  # This refuses a key with other letters.
        start, lead = end_of_key(key, order)
        end = find_read_ends(values) if ends is None else np.asarray(ends)
        inserts = Inserts(
            first=np.full(count, start, np.int32),
            end=np.clip(end, start, flows).astype(np.int32),
            lead=np.full(count, lead, np.int32),
            tail=np.zeros(count, np.int32),
        )
        if names is None:
            names = [f"read{number + 1}" for number in range(count)]
        names = list(names)
        if len(names) != count:
            raise InputError("signals", f"there are {count} reads but {len(names)} names")
        return cls(values, order, key, names, inserts)

    @classmethod
    def concatenate(cls, parts: Sequence[Reads]) -> Reads:
        """Join batches, in order.

        Parameters
        ----------
        parts : list of Reads
            They must share a flow order and a kind of signal. Every read group is kept.

        Returns
        -------
        Reads

        Examples
        --------
        >>> reads = Reads.from_signals([[1, 0, 2, 1]], "TACG")
        >>> len(Reads.concatenate([reads, reads]))
        2
        """
        first = parts[0]
        if len(parts) == 1:
            return first
        for part in parts:
            if part.flow_order != first.flow_order:
                raise InputError("reads", "batches with different flow orders cannot be joined")
            if part.kind != first.kind:
                raise InputError("reads", f"{first.kind.holds} and {part.kind.holds} cannot be joined")
        merger = HeaderMerger()
        parts = [part.merged_into(merger) for part in parts]
        calls = None
        if any(part.calls is not None for part in parts):
            calls = Calls.concatenate([part.stored_calls() for part in parts])
        columns = Columns()
        for name in parts[0].columns:
            if all(name in part.columns for part in parts):
                columns[name] = np.concatenate([part.columns[name] for part in parts])
        for name in ("keep_stored", "spared"):  # A batch may lack these if none of its reads keeps its calls.
            if any(name in part.columns for part in parts):
                columns[name] = np.concatenate([getattr(part.columns, name) for part in parts])
        return replace(
            first,
            signals=np.concatenate([part.signals for part in parts]),
            names=[name for part in parts for name in part.names],
            inserts=Inserts.concatenate([part.inserts for part in parts]),
            calls=calls,
            columns=columns,
            header=merger.header,
        )

    def __len__(self) -> int:
        return len(self.signals)

    def __getitem__(self, rows: int | slice | Sequence[int] | np.ndarray) -> Reads:
        chosen = np.atleast_1d(np.arange(len(self))[rows])
        return replace(
            self,
            signals=self.signals[chosen],
            names=[self.names[row] for row in chosen.tolist()],
            inserts=self.inserts.take(chosen),
            calls=self.calls.take(chosen) if self.calls else None,
            columns=Columns({name: values[chosen] for name, values in self.columns.items()}),
        )

    def __repr__(self) -> str:
        return f"<Reads: {len(self)} reads × {self.flows} flows, key {self.key or 'none'}>"

    @property
    def flows(self) -> int:
        return self.signals.shape[1] if self.has_signals else len(self.flow_order)

    @property
    def has_signals(self) -> bool:
        return self.signals.shape[1] > 0

    def require_signals(self, purpose: str) -> None:
        """Refuse reads that have no signals. ``purpose`` names the option or format that needs them."""
        if not self.has_signals:
            raise UsageError(
                f"{purpose} needs flow signals, and Ultima Genomics' reads hold only probabilities"
            )

    @property
    def kind(self) -> Kind:
        if not self.has_signals:
            return PROBABILITIES
        if not self.phased:
            return PLAIN
        return WELLS if self.calls is None else PHASED

    def with_columns(self, **columns: np.ndarray) -> Reads:
        """The same reads with some of the columns that `Columns` lists added or replaced."""
        by_key = {vars(Columns)[name].key: values for name, values in columns.items()}
        return replace(self, columns=Columns(self.columns | by_key))

    def without_columns(self, *names: str) -> Reads:
        kept = {name: values for name, values in self.columns.items() if name not in names}
        return replace(self, columns=Columns(kept))

    def merged_into(self, merger: HeaderMerger) -> Reads:
        """Add the header to others, and give the reads with the IDs that the merged header has for them."""
        renamed = {}
        for name, renames in merger.add(self.header).items():
            if renames and name in self.columns:
                values = [renames.get(value, value) for value in self.columns[name].tolist()]
                renamed[name] = np.array(values, object)
        return self.with_columns(**renamed) if renamed else self

    def measured_flows(self) -> np.ndarray:
        """How many flows of each read have a signal. A format with no such count fills up with zeros."""
        measured = self.columns.measured
        if measured is None:
            has_signal = self.signals != 0
            trailing_zeros = has_signal[:, ::-1].argmax(axis=1)
            measured = np.maximum(self.flows - trailing_zeros, self.inserts.end)
            measured[~has_signal.any(axis=1)] = 0
        return np.clip(measured, 0, self.flows).astype(np.int32)

    def stored_calls(self) -> Calls:
        """The calls that came with the reads, or else their rounded signals."""
        if self.calls:
            return self.calls
        return Calls.from_lengths(round_half_up(self.signals), self.flow_order, self.inserts)

    def stored_lengths(self) -> np.ndarray:
        """Give the homopolymer length that is called on each flow. Without calls, the signals are rounded.

        Returns
        -------
        ndarray of uint8, reads × flows

        Examples
        --------
        >>> Reads.from_signals([[1.1, 0.1, 2.5, 0.9]], "TACG").stored_lengths().tolist()
        [[1, 0, 3, 1]]
        """
        if self.calls:
            return self.calls.lengths(self.flows)
        return round_half_up(self.signals)

    def inserts_for(self, lengths: np.ndarray) -> Inserts:
        """The inserts under new calls, without any surplus of bases at a cut end: see `cut_ends`."""
        inserts = self.inserts
        cuts = self.columns.cut_ends
        if cuts is None:
            return inserts
        first_flows, first_bases, last_flows, last_bases = cuts.T
        # The insert may have been trimmed further since it was read, and then the old cut no longer matters.
        at_start = _surplus(lengths, first_flows, first_bases) * (first_flows == inserts.first)
        lead = np.maximum(inserts.lead, at_start)
        at_end = _surplus(lengths, last_flows, last_bases) * (last_flows == inserts.end - 1)
        at_end -= lead * (inserts.first == inserts.end - 1)
        tail = np.maximum(inserts.tail, at_end)
        return inserts._replace(lead=lead.astype(np.int32), tail=tail.astype(np.int32))

    def with_lengths(self, lengths: np.ndarray, qualities: np.ndarray | None = None) -> Reads:
        """The same reads called anew, with clips that keep their flow positions."""
        inserts = self.inserts_for(lengths)
        return replace(self, calls=Calls.from_lengths(lengths, self.flow_order, inserts, qualities))

    def facing_calls(self) -> Calls:
        """The calls for formats with no flows, in which an insert that was read backwards is turned round."""
        is_turned = self.columns.is_turned
        return self.stored_calls().with_turned_inserts(is_turned) if is_turned.any() else self.stored_calls()

    def sequences(self) -> list[str]:
        """Give the bases of each read's insert, as FASTQ would hold them.

        Returns
        -------
        list of str

        Examples
        --------
        >>> Reads.from_signals([[1, 0, 2, 1]], "TACG", key="T", ends=[4]).sequences()
        ['CCG']
        """
        calls = self.facing_calls()
        text = calls.bases.tobytes().decode("latin-1")
        starts, stops = calls.insert_bounds()
        return [text[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def qualities(self) -> list[np.ndarray]:
        """Give the Phred quality of each base of `sequences`. Signals that were only rounded have 20.

        Returns
        -------
        list of ndarray of uint8

        Examples
        --------
        >>> Reads.from_signals([[1, 0, 2, 1]], "TACG", key="T", ends=[4]).qualities()[0].tolist()
        [20, 20, 20]
        """
        calls = self.facing_calls()
        return [
            calls.qualities[start:stop].copy() for start, stop in zip(*calls.insert_bounds(), strict=True)
        ]


def _surplus(lengths: np.ndarray, flows: np.ndarray, most: np.ndarray) -> np.ndarray:
    rows = np.arange(len(lengths))
    return lengths[rows, flows.clip(0, lengths.shape[1] - 1)] - most
