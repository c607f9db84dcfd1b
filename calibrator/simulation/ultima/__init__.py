"""A diploid genome as Ultima Genomics would read it: aligned, sorted, and with ``tp`` and ``t0``.

`genome` has the run and its options, `template` the reference and its variants, `instrument` the calls and
their probabilities, and `records` the BAM file.
"""
