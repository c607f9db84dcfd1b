"""How likely each homopolymer length is, given what the instrument stored."""
