"""What the search expects of a template before it sees the signals, as negative log probabilities.

The template's next base is equally likely to be any nucleotide that is not ruled out. A set of nucleotides
is a number with one bit for each, and the tables have an entry for each set that may be ruled out.
"""

import numpy as np

ALL_NUCLEOTIDES = 0b1111
END_COST = 6.0  # This is charged for a template that ends before the run does.

# The probability that a homopolymer goes on by one more base is above a quarter, as in genomes.
_CONTINUATION = 0.4

_RULED_OUT = np.array([nucleotides.bit_count() for nucleotides in range(ALL_NUCLEOTIDES + 1)])
_POSSIBLE = np.maximum(4 - _RULED_OUT, 1)
# An empty flow of the last possible nucleotide is free here, since the search charges END_COST for it.
_EMPTY_PROBABILITIES = np.where(_POSSIBLE > 1, 1 - 1 / _POSSIBLE, 1)

EMPTY_COSTS = -np.log(_EMPTY_PROBABILITIES)
FIRST_BASE_COSTS = -np.log((1 - _CONTINUATION) / _POSSIBLE)
FURTHER_BASE_COST = float(-np.log(_CONTINUATION))
