"""What a read's calls predict for its signals, and how that changes with the phasing rates."""

import numpy as np

from calibrator.core.jit import kernel

_NEGLIGIBLE = np.float32(2e-5)  # a share of the strands
_STEP = 1e-3  # of a rate, for finite differences


@kernel
def predict(
    rows: np.ndarray,
    lengths: np.ndarray,
    measured: np.ndarray,
    rates: np.ndarray,
    nucleotides: np.ndarray,
    since: np.ndarray,
    predicted: np.ndarray,
    leak: np.ndarray,
    in_phase: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill the last four arrays for the given rows, as far as each read was measured.

    ``leak`` is the part of the prediction that comes from homopolymers of later flows, and ``slopes``
    (reads × flows × 2) its change with carry-forward and with incomplete extension.
    """
    flows = lengths.shape[1]
    # Three bundles of strands run side by side: at the read's rates, and with either rate raised.
    shares = np.zeros((flows + 1, 4), np.float32)
    totals = np.zeros((flows + 1, 4), np.float32)
    chances = np.zeros((4, 4), np.float32)
    zero, one = np.float32(0), np.uint64(1)
    for read in rows:
        last = np.uint64(measured[read])
        for bundle in range(3):
            chance = 1.0 - rates[read, 1] - (_STEP if bundle == 2 else 0.0)
            for age in range(3):
                chances[age, bundle] = chance
                chance *= rates[read, 0] + (_STEP if bundle == 1 else 0.0)
            for flow in range(flows):
                shares[flow, bundle] = totals[flow, bundle] = 0
            shares[0, bundle] = 1
        start, stop, share = np.uint64(0), one, np.float32(1)
        for own in range(last):
            length = np.float32(lengths[read, own])
            if length > 0:
                ages = since[nucleotides[own]]
                wait0 = wait1 = wait2 = zero
                place = start
                while place < last and (place < stop or place <= own or wait0 > _NEGLIGIBLE):
                    age = ages[place]
                    wait0 += shares[place, 0]
                    wait1 += shares[place, 1]
                    wait2 += shares[place, 2]
                    built0, built1, built2 = (
                        wait0 * chances[age, 0],
                        wait1 * chances[age, 1],
                        wait2 * chances[age, 2],
                    )
                    wait0, wait1, wait2 = wait0 - built0, wait1 - built1, wait2 - built2
                    shares[place, 0], shares[place, 1], shares[place, 2] = built0, built1, built2
                    totals[place, 0] += length * built0
                    totals[place, 1] += length * built1
                    totals[place, 2] += length * built2
                    place += one
                stop, share = place, shares[own, 0]
                while start < own and shares[start, 0] < _NEGLIGIBLE:
                    start += one
                while stop > own + one and shares[stop - one, 0] < _NEGLIGIBLE:
                    stop -= one
                    shares[stop, 0] = shares[stop, 1] = shares[stop, 2] = 0
            in_phase[read, own], leak[read, own] = share, totals[own, 0]
        for flow in range(measured[read]):
            total = totals[flow, 0]
            predicted[read, flow], leak[read, flow] = total, total - leak[read, flow]
            slopes[read, flow, 0] = (totals[flow, 1] - total) * (1 / _STEP)
            slopes[read, flow, 1] = (totals[flow, 2] - total) * (1 / _STEP)
