"""The ideal signals of one sequence."""

from itertools import groupby

from calibrator.core.flow_order import encode
from calibrator.errors import UsageError
from calibrator.theory.arguments import flow_cycle, whole_number


def rseq(sequence: str) -> str:
    """The sequence with each run shrunk to one letter: a letter for each positive signal.

    >>> rseq("CTTACAAAT")
    'CTACAT'
    """
    encode(sequence.upper())
    return "".join(base for base, _ in groupby(sequence.upper()))


def flowgram(sequence: str, flow_order: str = "TACG", flows: int | None = None) -> list[int]:
    """The number of bases built on each flow: in ``flows`` flows, or in as many whole cycles as it takes.

    >>> flowgram("CTTACAAAT", "ACGT")
    [0, 1, 0, 2, 1, 1, 0, 0, 3, 0, 0, 1]
    """
    cycle = flow_cycle(flow_order)
    if missing := sorted(set(rseq(sequence)) - set(cycle)):
        raise UsageError(f"the flow order never offers {missing[0]}")
    lengths: list[int] = []
    for base, run in groupby(sequence.upper()):
        while cycle[len(lengths) % len(cycle)] != base:
            lengths.append(0)
        lengths.append(len(list(run)))
    size = len(lengths) + -len(lengths) % len(cycle) if flows is None else whole_number(flows, "flows")
    return (lengths + [0] * size)[:size]
