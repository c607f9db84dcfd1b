"""The order in which nucleotides are washed over the templates.

A flow order is a string with one letter for each flow. Flows are counted from 0.
"""

import numpy as np

from calibrator.errors import UsageError

NUCLEOTIDES = "ACGT"
NEVER = -(10**6)  # Stands for a flow so long ago that nothing of it lingers.
_CODES = bytes.maketrans(NUCLEOTIDES.encode(), bytes(range(4)))


def encode(letters: str) -> np.ndarray:
    """Each letter's index in ``NUCLEOTIDES``."""
    text = letters.encode(errors="replace")
    if text.translate(None, NUCLEOTIDES.encode()):
        wrong = min(set(letters) - set(NUCLEOTIDES))
        raise UsageError(f"{wrong!r} is not a nucleotide: use only A, C, G and T")
    return np.frombuffer(text.translate(_CODES), np.uint8).copy()


def spell_out(flow_order: str, flows: int) -> str:
    """One upper-case letter for each flow, repeating a cycle as often as needed."""
    cycle = flow_order.upper()
    if len(encode(cycle)) == 0:
        raise UsageError("the flow order is empty")
    repeats = flows // len(cycle) + 1
    return (cycle * repeats)[:flows]


def flows_of(sequence: str, flow_order: str) -> list[int]:
    """The flow that builds each base, as far as the spelled-out ``flow_order`` reaches."""
    flows = []
    flow = 0
    for base in sequence:
        flow = flow_order.find(base, flow)
        if flow < 0:
            break
        flows.append(flow)
    return flows


def known_key_lengths(key: str, flow_order: str) -> np.ndarray:
    """The key's length on each of its flows but the last, whose homopolymer the insert may prolong."""
    return np.bincount(flows_of(key, flow_order), minlength=1)[:-1]


def end_of_key(key: str, flow_order: str) -> tuple[int, int]:
    """The key's last flow, and how many of its bases that flow builds."""
    flows = flows_of(key, flow_order)
    if not flows:
        return 0, 0
    return flows[-1], flows.count(flows[-1])


def latest_flows(flow_order: str) -> np.ndarray:
    """Nucleotides × flows: the last flow of each nucleotide up to and including this one, or ``NEVER``."""
    flows = np.arange(len(flow_order))
    is_flowed = encode(flow_order) == np.arange(4)[:, None]
    return np.maximum.accumulate(np.where(is_flowed, flows, NEVER), axis=1)


def previous_same_flows(flow_order: str) -> np.ndarray:
    """For each flow, the previous flow of the same nucleotide, or -1 if there is none."""
    nucleotides = encode(flow_order)
    previous = np.full(len(nucleotides), -1)
    for nucleotide in range(4):
        flows = np.flatnonzero(nucleotides == nucleotide)
        previous[flows[1:]] = flows[:-1]
    return previous


def next_same_flows(flow_order: str) -> np.ndarray:
    """For each flow, the next flow of the same nucleotide, or the number of flows if there is none."""
    last = len(flow_order) - 1
    return last - previous_same_flows(flow_order[::-1])[::-1]
