"""The ideal signals of one sequence."""

from itertools import groupby

import numpy as np

from calibrator.core.flow_order import encode, flows_of, spell_out
from calibrator.core.subsample import ceil_div
from calibrator.errors import UsageError
from calibrator.theory.arguments import flow_cycle, whole_number


def rseq(sequence: str) -> str:
    """Shrink each run of a sequence to one letter.

    Parameters
    ----------
    sequence : str
        The bases, in either case.

    Returns
    -------
    str
        The r-seq, which has a letter for each positive signal.

    Examples
    --------
    >>> rseq("CTTACAAAT")
    'CTACAT'
    """
    bases = sequence.upper()
    encode(bases)  # This refuses any other letter.
    return "".join(base for base, _ in groupby(bases))


def flowgram(sequence: str, flow_order: str = "TACG", flows: int | None = None) -> list[int]:
    """Count the bases of a sequence that each flow builds.

    Parameters
    ----------
    sequence : str
        The bases, in either case.
    flow_order : str, default "TACG"
        Letters, which are repeated as often as needed, or the name ``"454"`` or ``"ion"``.
    flows : int, optional
        The number of flows. By default there are as many whole cycles as the sequence takes.

    Returns
    -------
    list of int
        The number of bases on each flow.

    Examples
    --------
    >>> flowgram("CTTACAAAT", "ACGT")
    [0, 1, 0, 2, 1, 1, 0, 0, 3, 0, 0, 1]
    """
    cycle = flow_cycle(flow_order)
    runs = rseq(sequence)
    missing = set(runs) - set(cycle)
    if missing:
        raise UsageError(f"the flow order never offers {min(missing)}")

    # Every cycle builds at least one run.
    long_enough = spell_out(cycle, len(runs) * len(cycle))
    base_flows = np.array(flows_of(sequence.upper(), long_enough), int)
    if flows is None:
        flows_used = int(base_flows.max(initial=-1)) + 1
        flows = ceil_div(flows_used, len(cycle)) * len(cycle)
    else:
        flows = whole_number(flows, "flows")
    return np.bincount(base_flows, minlength=flows)[:flows].tolist()
