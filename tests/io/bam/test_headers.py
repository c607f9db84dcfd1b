from dataclasses import replace

import numpy as np

from calibrator.core.headers import CONTIGS_DIFFER, HeaderMerger
from calibrator.core.reads import Reads


def batch(sample, *lines):
    reads = Reads.from_signals([[1, 0, 1, 0]], "TACG")
    columns = {"group": np.array(["run"], object), "program": np.array(["map"], object)}
    header = {"read_groups": [{"ID": "run", "SM": sample, "PG": "map"}], "lines": list(lines)}
    return replace(reads, columns=columns, header=header)


def merge_headers(batches):
    merger = HeaderMerger()
    return [reads.merged_into(merger) for reads in batches], merger.header


def samples_of(parts, header):
    samples = {group["ID"]: group["SM"] for group in header["read_groups"]}
    return [samples[group] for part in parts for group in part.columns["group"]]


def test_groups_that_share_an_id_but_differ_stay_apart_in_any_order_of_batches():
    samples = ["tumour", "normal", "tumour", "third", "normal"]
    parts, header = merge_headers([batch(sample) for sample in samples])
    assert samples_of(parts, header) == samples
    assert [group["ID"] for group in header["read_groups"]] == ["run", "run.2", "run.3"]


def test_a_merged_batch_can_be_merged_again_with_its_inputs():
    (_, normal), header = merge_headers([batch("tumour"), batch("normal")])
    merger = HeaderMerger()
    parts = [replace(normal, header=header).merged_into(merger), batch("normal").merged_into(merger)]
    assert samples_of(parts, merger.header) == ["normal", "normal"]
    assert merger.header == header


def test_programs_keep_their_chains_and_comments_come_once():
    first = batch("one", "@PG\tID:call\tVN:1", "@PG\tID:map\tPP:call", "@CO\tshared")
    second = batch("one", "@PG\tID:call\tVN:2", "@PG\tID:map\tPP:call", "@CO\tshared", "@CO\town")
    parts, header = merge_headers([first, second])
    assert header["lines"] == [
        "@PG\tID:call\tVN:1",
        "@PG\tID:map\tPP:call",
        "@PG\tID:call.2\tVN:2",
        "@PG\tID:map.2\tPP:call.2",
        "@CO\tshared",
        "@CO\town",
    ]
    assert [part.columns["program"][0] for part in parts] == ["map", "map.2"]
    assert len(header["read_groups"]) == 1


def test_contigs_in_another_order_are_noticed():
    one, two = "@SQ\tSN:one\tLN:5", "@SQ\tSN:two\tLN:6"
    assert CONTIGS_DIFFER not in merge_headers([batch("a", one), batch("a", one, two), batch("a")])[1]
    assert merge_headers([batch("a", one, two), batch("a", two, one)])[1][CONTIGS_DIFFER]
