"""The emission model for reads that hold probabilities and no signals, as those of Ultima Genomics do.

The stored values are posteriors, and are often off. `model` adds offsets to their log odds, divides out the
prior that the decoder will put back, and turns new calls back into probabilities. `fit` finds the offsets:
from the lengths that places reveal, or from the counts of positive flows.
"""
