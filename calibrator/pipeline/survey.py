"""The first pass: check a whole run, count it, and draw a bounded sample from all across it."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from calibrator.core.flow_order import NUCLEOTIDES
from calibrator.core.reads import Reads
from calibrator.core.threads import read_ahead
from calibrator.errors import InputError
from calibrator.pipeline.run import Batch, Run, RunInMemory

_SAMPLE_VALUES = 6_000_000
_SAMPLE_READS = 20_000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # its multiples spread evenly, and fall in step with no period


@dataclass(frozen=True, eq=False)
class Survey:
    source: str  # the name of the first input
    sample: Reads  # in the run's order
    owners: np.ndarray  # the sample that each of those reads belongs to
    sources: np.ndarray  # and the input that it came from
    reads: Counter[str]  # of each sample
    flows: Counter[str]  # of each sample, up to the ends of the inserts

    @property
    def raw_wells(self) -> bool:
        return self.sample.phased and self.sample.calls is None


class _Part(NamedTuple):
    owners: np.ndarray
    sources: np.ndarray
    tickets: np.ndarray
    reads: Reads

    def up_to(self, bar: np.uint64) -> "_Part":
        won = self.tickets <= bar
        if won.all():
            return self
        return _Part(self.owners[won], self.sources[won], self.tickets[won], self.reads[won])


def survey_run(run: Run) -> Survey:
    """The sample depends on the reads' order alone, not on the batches or formats that they came in."""
    reads: Counter[str] = Counter()
    flows: Counter[str] = Counter()
    parts: list[_Part] = []
    first, bar = None, np.uint64(2**64 - 1)
    batches = run.whole_batches("sampling")
    for batch in batches if isinstance(run, RunInMemory) else read_ahead(batches):
        if first is None:
            first = batch.take(np.arange(1))
            _check_flow_order(first)
        _check_same_run(batch, first)
        size = min(max(_SAMPLE_VALUES // batch.reads.flows, 100), _SAMPLE_READS)
        tickets = np.arange(reads.total(), reads.total() + len(batch.reads), dtype=np.uint64) * _GOLDEN
        owners = batch.owners()
        reads.update(owners.tolist())
        for owner, end in zip(owners.tolist(), batch.reads.inserts.end.tolist(), strict=True):
            flows[owner] += end
        sources = np.full(len(owners), batch.source, object)
        parts.append(_Part(owners, sources, tickets, batch.reads).up_to(bar))
        if sum(len(part.tickets) for part in parts) > 2 * size:
            parts, bar = _lowest(parts, size)
    assert first is not None  # no run is without reads
    parts = _lowest(parts, size)[0]
    owners = np.concatenate([part.owners for part in parts])
    sources = np.concatenate([part.sources for part in parts])
    sample = Reads.concatenate([part.reads for part in parts])
    return Survey(first.source, sample, owners, sources, reads, flows)


def _lowest(parts: list[_Part], size: int) -> tuple[list[_Part], np.uint64]:
    """The reads with the ``size`` lowest tickets, and the highest of those tickets."""
    bar = np.sort(np.concatenate([part.tickets for part in parts]))[:size][-1]
    return [part.up_to(bar) for part in parts if (part.tickets <= bar).any()], bar


def _check_flow_order(batch: Batch) -> None:
    if missing := [base for base in NUCLEOTIDES if base not in batch.reads.flow_order]:
        raise InputError(
            batch.source, f"its flow order has no {' or '.join(missing)}, so no template can be read with it"
        )


def _check_same_run(batch: Batch, first: Batch) -> None:
    ours, theirs = batch.reads, first.reads
    if ours.flow_order != theirs.flow_order:
        how = (
            f"has {ours.flows} flows, not {theirs.flows} like"
            if ours.flows != theirs.flows
            else "differs from"
        )
        raise InputError(
            batch.source, f"its flow order {how} that of {first.source}; calibrate them one by one"
        )
    if ours.phased != theirs.phased or (ours.phased and (ours.calls is None) != (theirs.calls is None)):
        raise InputError(
            batch.source,
            f"its signals are of another kind than those of {first.source}; calibrate them one by one",
        )
