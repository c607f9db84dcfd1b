"""BAM, SAM and CRAM files, which htslib reads and writes through pysam.

Each read carries its original records in the column ``"record"``, and a writer starts from those. So the
rest of the package needs to know nothing about alignments or tags.

Reading: `file` opens an input, `families` joins the records of each read, and `records` batches them.
Their fields are read in bulk by `packed`.
A large sorted file is read by `sorted_file` instead, with `regions`, `index` and `parts`.
Writing: `editing` and `realign` give records their new bases, and `spool` orders them for `writer`.
BAM is compressed by `bgzf`, and the other two by htslib.
What the tags of one kind of sequencer mean is behind `platforms`, in a folder such as `ion`.
"""
