"""What is known about each flow's length, in three or four bytes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

STEPS_PER_NAT = 8
IMPOSSIBLE = 255
BASE_COST = round(np.log(4) * STEPS_PER_NAT)  # of one more base in a homopolymer, in an average template
ODDS = np.exp(-np.arange(256) / STEPS_PER_NAT)  # of an alternative, by its cost
ODDS[IMPOSSIBLE] = 0.0
# A residual is how far a flow's signal lies above its best length. It is an int8, in so many steps a base.
RESIDUAL_STEPS = 64


class Evidence(NamedTuple):
    """Each flow's best length, and how much less likely one base fewer or one more is.

    Those three are uint8, reads × flows. Costs are negative log odds, in steps of 1 / ``STEPS_PER_NAT``.
    The signal model gives likelihoods in this form, and the decoder turns them into posteriors.

    Only likelihoods of reads with signals have ``residuals``. Kernels are given evidence without them, since
    numba would compile each kernel a second time for the other type.
    """

    lengths: np.ndarray
    shorter: np.ndarray
    longer: np.ndarray
    residuals: np.ndarray | None = None

    @classmethod
    def certain(cls, lengths: np.ndarray) -> "Evidence":
        return cls(lengths, *np.full((2, *lengths.shape), IMPOSSIBLE, np.uint8))

    @classmethod
    def concatenate(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls(*(np.concatenate(same) for same in zip(*parts, strict=True) if same[0] is not None))

    def take(self, index: Any) -> "Evidence":
        """Some reads or flows, by any index that numpy takes."""
        return Evidence(*(values[index] for values in self if values is not None))

    def without_residuals(self) -> "Evidence":
        return Evidence(self.lengths, self.shorter, self.longer)

    def copy(self) -> "Evidence":
        """The lengths and costs, for a kernel to change."""
        return Evidence(self.lengths.copy(), self.shorter.copy(), self.longer.copy())

    def plain_calls(self) -> np.ndarray:
        """The likeliest lengths with no knowledge of the sequence, but for each further base being rarer."""
        return self.lengths - ((self.lengths > 1) & (self.shorter < BASE_COST)).view(np.uint8)

    def probabilities(self) -> np.ndarray:
        """Reads × flows × 3: one base fewer, the best length, one more."""
        odds = np.minimum(ODDS, 0.999).astype(np.float32)  # the best length wins a tie
        shares = np.stack(
            [odds[self.shorter], np.ones(self.lengths.shape, np.float32), odds[self.longer]], axis=-1
        )
        return shares / shares.sum(axis=-1, keepdims=True)

    def tempered(self, power: float) -> "Evidence":
        """The same calls, with the odds of their alternatives raised to ``power``."""
        costs = np.append(np.round(power * np.arange(IMPOSSIBLE)), IMPOSSIBLE).astype(np.uint8)

        def changed(old: np.ndarray) -> np.ndarray:
            """This is four times as quick as an index, which numpy first widens."""
            return np.frombuffer(bytearray(old.data).translate(costs.tobytes()), np.uint8).reshape(old.shape)

        return Evidence(self.lengths, changed(self.shorter), changed(self.longer))

    def centred_on(self, calls: np.ndarray, ends: np.ndarray) -> "Evidence":
        """The same doubts about other calls. A length that is likelier than the call counts as its equal."""
        weighed = np.arange(calls.shape[1], dtype=np.int32) < ends[:, None]
        differs = np.flatnonzero((calls != self.lengths) & weighed)
        too_long = calls.take(differs) > self.lengths.take(differs)
        shorter, longer = self.shorter.copy(), self.longer.copy()
        shorter.flat[differs], longer.flat[differs] = IMPOSSIBLE * ~too_long, IMPOSSIBLE * too_long
        return Evidence(calls, shorter, longer)


def probabilities_by_length(batches: Sequence[Evidence]) -> np.ndarray:
    """Reads × flows × lengths, from 0 to one more than the longest of any batch."""
    reads = sum(len(batch.lengths) for batch in batches)
    flows = batches[0].lengths.shape[1]
    longest = max(int(batch.lengths.max(initial=0)) for batch in batches)
    result = np.zeros((reads, flows, longest + 2), np.float32)
    every_flow = np.arange(flows)
    # The result is large, so it is filled one read at a time, with no second array of its size.
    posteriors = (batch.take(row) for batch in batches for row in range(len(batch.lengths)))
    for by_flow, read in zip(result, posteriors, strict=True):
        shorter, best, longer = read.probabilities().T
        lengths = read.lengths.astype(np.intp)
        by_flow[every_flow, np.maximum(lengths - 1, 0)] = shorter
        by_flow[every_flow, lengths] = best
        by_flow[every_flow, lengths + 1] = longer
    return result
