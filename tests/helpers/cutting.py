"""Cutting reads as other programs do, and the calls that a cut read should then get."""

from array import array

import numpy as np
import pysam

from calibrator import io

_OPTIONAL_TAGS = [["ZF"], ["ZP"], ["RG"], ["ZC"], ["ZA", "ZG", "ZB", "ZC"]]
_MOST_CUT = 30


def cut_file(path, output, seed, *, keep_key=True):
    """Cut each read of an unaligned BAM at random. It returns the bases cut from each start and end.

    Each read loses some of its tags, and the others go stale. Some cuts are hard clips or molecular tags.
    """
    rng = np.random.default_rng(seed)
    cuts = []
    with pysam.AlignmentFile(path, check_sq=False) as file:
        header = file.header.to_dict() | {"SQ": [{"SN": "chr", "LN": 10_000}]}
        records = [record.to_string() for record in file.fetch(until_eof=True)]
    if not keep_key:
        for group in header["RG"]:
            del group["KS"]
    with pysam.AlignmentFile(output, "wb", header=header) as file:
        for text in records:
            record = pysam.AlignedSegment.fromstring(text, file.header)
            most = min(_MOST_CUT, record.query_length // 3)
            start, end = (rng.integers(0, most + 1, 2) * (rng.random(2) < 0.7)).tolist()
            _cut(record, start, end, style=rng.choice(["plain", "plain", "clips", "tags"]))
            for tags in _OPTIONAL_TAGS:
                for tag in tags if rng.random() < 0.3 else []:
                    record.set_tag(tag, None)
            file.write(record)
            cuts.append((start, end))
    return cuts


def _cut(record, start, end, style):
    bases = record.query_sequence
    qualities = record.query_qualities
    stop = len(bases) - end
    record.query_sequence = bases[start:stop]
    record.query_qualities = array("B", qualities[start:stop])
    if style == "clips":
        record.flag = 0
        record.reference_id = record.reference_start = 0
        record.cigartuples = [part for part in [(5, start), (0, stop - start), (5, end)] if part[1]]
    elif style == "tags":
        record.set_tag("ZE", bases[:start] or None)
        record.set_tag("YE", bases[stop:] or None)


def cut_alike(path, called_path, cuts):
    """For each read, the sequences that count as its new calls, cut at the same places as its old ones.

    The reads of ``called_path`` are those of ``path`` called anew, in a format that keeps each base's flow.
    Where the homopolymer at an end changed its length, the change may lie on either side of the cut.
    """
    old = io.read(path).calls
    new = io.read(called_path).calls
    choices = []
    for (start, end), (old_flows, _), (flows, bases) in zip(cuts, _inserts(old), _inserts(new), strict=True):
        starts = _same_places(old_flows, flows, start)
        stops = [len(flows) - size for size in _same_places(-old_flows[::-1], -flows[::-1], end)]
        choices.append({bases[first:stop] for first in starts for stop in stops})
    return choices


def _inserts(calls):
    for start, stop in zip(*calls.insert_bounds(), strict=True):
        yield calls.flows[start:stop], calls.bases[start:stop].tobytes().decode()


def _same_places(old_flows, new_flows, cut):
    """How many new bases to cut, keeping either the number cut from that flow or the number left on it."""
    flow = old_flows[cut]
    before, through = (int(np.searchsorted(new_flows, flow, side)) for side in ("left", "right"))
    cut_from_flow = cut - int(np.searchsorted(old_flows, flow))
    left_on_flow = int(np.searchsorted(old_flows, flow, "right")) - cut
    places = {min(before + cut_from_flow, through), max(through - left_on_flow, before)}
    return places | {0} if cut == 0 else places
