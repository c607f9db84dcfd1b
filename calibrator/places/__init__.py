"""A prior from the other reads that cover the same homopolymer. docs/places.md describes the method."""
