"""What the other reads of a sample say about each homopolymer.

`table` names places and collects the reads at them, and `locate` finds the place of each flow of a read.
`noise` says how signals scatter, and `mixture` fits each place's lengths and shares. `calls` uses the fit on
a read, within the limit. `learning` puts these together for a run, and `sites` lists what is in dispute.
"""
