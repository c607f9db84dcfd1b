"""Posteriors along the flows become the error probabilities of bases."""

import numpy as np

from calibrator.core.jit import kernel

# A base too few or too many lies at its run's edge, so a doubtful run passes a share to its neighbours.
_SPILL, _DOUBTFUL = np.float32(0.1), np.float32(0.03)


@kernel
def share_errors(
    all_lengths: np.ndarray,
    all_shorter: np.ndarray,
    all_longer: np.ndarray,
    ends: np.ndarray,
    odds: np.ndarray,
    caution: float,
    phred: np.ndarray,
    qualities: np.ndarray,
) -> None:
    """``phred`` maps the top 16 bits of a float32 probability to its quality."""
    flows = np.zeros(all_lengths.shape[1] + 3, np.uint32)
    own, gaps = np.zeros(len(flows), np.float32), np.zeros(len(flows), np.float32)
    spilt = np.zeros(len(flows), np.float32)
    one, half, scale = np.float32(1), np.float32(0.5), np.float32(caution)
    for read in range(len(ends)):
        lengths, shorter, longer = all_lengths[read], all_shorter[read], all_longer[read]
        runs, missing = np.uint32(1), np.float32(0)
        for flow in range(np.uint32(ends[read])):
            wrong = odds[shorter[flow]] + odds[longer[flow]]
            wrong /= one + wrong
            # Every flow fills the next run's place and only a positive one moves on, which saves a branch.
            flows[runs], own[runs], gaps[runs] = flow, wrong, missing
            positive = lengths[flow] > 0
            missing = np.float32(not positive) * (missing + wrong)
            runs = np.uint32(runs + positive)
        own[runs], gaps[runs] = 0, missing
        for run in range(runs + 1):
            spilt[run] = _SPILL * own[run] * own[run] / (own[run] + _DOUBTFUL)
        for run in range(1, runs):
            # A base that may be missing lowers the runs on both sides. A run's bases share its doubt.
            doubt = own[run] + (spilt[run - 1] + spilt[run + 1] - spilt[run] - spilt[run])
            doubt += half * (gaps[run] + gaps[run + 1])
            chance = np.float32(scale * doubt / np.float32(lengths[flows[run]]))
            qualities[read, flows[run]] = phred[np.uint32(chance.view(np.uint32) >> 16)]


@kernel
def sum_errors(
    all_lengths: np.ndarray,
    all_shorter: np.ndarray,
    all_longer: np.ndarray,
    all_others: np.ndarray,
    firsts: np.ndarray,
    ends: np.ndarray,
    odds: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each read: the expected errors of other calls, those of the best calls, and the bases."""
    for read in range(len(ends)):
        lengths, shorter, longer, others = (
            all_lengths[read],
            all_shorter[read],
            all_longer[read],
            all_others[read],
        )
        own = extra = np.float32(0)
        bases = 0
        for flow in range(np.uint32(firsts[read]), np.uint32(ends[read])):
            less, more = odds[shorter[flow]], odds[longer[flow]]
            share = np.float32(1) / (np.float32(1) + less + more)
            own += (less + more) * share
            bases += int(lengths[flow])
            if others[flow] != lengths[flow]:
                off = np.float32(others[flow]) - np.float32(lengths[flow])
                extra += abs(off) - np.float32(2) * share * (more if off > 0 else less)
        sums[read, 0], sums[read, 1], sums[read, 2] = own + extra, own, bases
