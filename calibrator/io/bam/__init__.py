"""BAM, SAM and CRAM files, which htslib reads and writes through pysam.

Each read carries its original records with it, and a writer starts from those. So the rest of the package
needs to know nothing about alignments or tags.

Reading: `file` opens an input and joins the records of each read, and `reader` makes batches of them. A large
sorted file is read by `sorted_file` instead, in `regions`, through its `index`, and `relatives` says which
record stands for each read. Records travel as BAM's own bytes: see `packed` and `scanning`.
`loci` says where a flow lies on the reference.
Writing: `editing` and `realign` give records their new bases, `tags` and `mates` keep the rest of them true,
and `sorter` orders them for `writer`.
What the tags of each sequencer mean is in the modules whose names start with `ion` and `ultima`.
"""
