"""Barcodes, primers and adapters as text, with the IUPAC codes for mixed bases."""

import math
from itertools import product

from Bio.Data.IUPACData import ambiguous_dna_complement, ambiguous_dna_values

from calibrator.core.flow_order import NUCLEOTIDES

# The nucleotides that each letter stands for. Biopython's X is no IUPAC code.
BASES_OF = {letter: bases for letter, bases in ambiguous_dna_values.items() if letter != "X"}
_COMPLEMENTS = str.maketrans(ambiguous_dna_complement)

# What a read runs into once its template ends, as the read spells it.
ADAPTERS = (
    "CTGAGACTGCCAAGGCACACAGGGGATAGG",  # 454 Titanium B, which early Ion libraries use too
    "CTGAGCGGGCTGGCAAGGC",  # 454 FLX and Lib-A B
    "CTGATGGCGCGAGGGAGGC",  # 454 FLX and Lib-A A, for reads from the B end
    "GGTCGGCGTCTCTCAAGGCACACAGGGGATAGG",  # 454 Rapid Library
    "ATCACCGACTGCCCATAGAGAGGCTGAGAC",  # Ion P1
)


def reverse_complement(oligo: str) -> str:
    return oligo.translate(_COMPLEMENTS)[::-1]


def nucleotide_bits(letter: str) -> int:
    """A bit for each nucleotide that the letter stands for, in the order of ``NUCLEOTIDES``."""
    return sum(1 << NUCLEOTIDES.index(base) for base in BASES_OF[letter])


def information(oligo: str) -> float:
    """The log-likelihood ratio of a perfect match against random bases, in nats."""
    return sum(math.log(4 / len(BASES_OF[letter])) for letter in oligo)


def spellings(oligo: str) -> list[str]:
    """Every sequence of plain bases that the oligo stands for."""
    choices = [BASES_OF[letter] for letter in oligo]
    return ["".join(bases) for bases in product(*choices)]
