"""Small Ultima files for the tests, and a plain decoder that follows the format's description."""

from array import array
from itertools import groupby

import numpy as np
import pysam

from calibrator.core.alternatives import Alternatives

GROUP = {"ID": "one", "SM": "sample", "PL": "ULTIMA", "FO": "TGCA" * 20, "mc": "20"}
_COMPLEMENT = str.maketrans("ACGT", "TGCA")


def record(name="read", bases="GCTTTTAG", *, qualities=None, flag=0, cigar=None, **tags):
    """The values are in the record's own order. By default they state nothing."""
    tags = {"RG": "one", "tp": [0] * len(bases), "t0": "I" * len(bases)} | tags
    return name, bases, [40] * len(bases) if qualities is None else qualities, flag, cigar, tags


def write(path, records, groups=(GROUP,)):
    header = {"HD": {"VN": "1.6"}, "SQ": [{"SN": "chr", "LN": 1000}], "RG": list(groups)}
    with pysam.AlignmentFile(path, "wb", header=header) as file:
        for name, bases, qualities, flag, cigar, tags in records:
            read = pysam.AlignedSegment(file.header)
            read.query_name = name
            read.flag = flag
            read.query_sequence = bases
            if qualities:
                read.query_qualities = array("B", qualities)
            if not flag & pysam.FUNMAP:
                read.reference_id = 0
                read.reference_start = 10
                read.cigarstring = cigar or f"{len(bases)}M"
            for tag, value in tags.items():
                read.set_tag(tag, array("b", value) if isinstance(value, list) else value)
            file.write(read)
    return path


def records_of(path, **options):
    with pysam.AlignmentFile(path, check_sq=False, **options) as file:
        return list(file.fetch(until_eof=True))


def as_sequenced(read):
    """A record's bases, qualities, tp and t0 in the order of sequencing."""
    t0 = [ord(letter) - 33 for letter in read.get_tag("t0")] if read.has_tag("t0") else []
    values = [list(read.query_qualities), list(read.get_tag("tp")), t0]
    if read.is_reverse:
        return read.query_sequence.translate(_COMPLEMENT)[::-1], *(each[::-1] for each in values)
    return read.query_sequence, *values


def plainly_decoded(read, cycle="TGCA"):
    """For each flow: its call, and the stated probability of each other length."""
    bases, qualities, tp, t0 = as_sequenced(read)
    flows = []
    start = 0
    for base, run in groupby(bases):
        length = len(list(run))
        while cycle[len(flows) % len(cycle)] != base:
            is_stated = t0 and start > 0
            flows.append((0, {1: 10 ** (-max(t0[start - 1], t0[start]) / 10)} if is_stated else {}))
        stated = {}
        for position in range(start, start + length):
            if tp[position]:
                other = max(length + tp[position], 0)
                stated[other] = stated.get(other, 0) + 10 ** (-qualities[position] / 10)
        flows.append((length, stated))
        start += length
    return flows


def decoded(reads, row):
    """The same as `plainly_decoded`, from what the package holds."""
    steps, costs = (values[row].tolist() for values in Alternatives.of(reads))
    lengths = reads[row].stored_lengths()[0, : reads.inserts.end[row]].tolist()
    flows = []
    for flow, length in enumerate(lengths):
        entries = zip(steps[flow], costs[flow], strict=True)
        flows.append((length, {length + step: float(np.exp(-cost / 8)) for step, cost in entries if step}))
    return flows
