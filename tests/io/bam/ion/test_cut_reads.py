"""A read is what its record holds, whatever other programs have cut from it."""

import gzip
from array import array

import edlib
import numpy as np
import pysam
import pytest
from helpers.bam_files import first_flow, flowgram, random_bases, record, records_of, write, written
from helpers.cutting import cut_alike, cut_file
from support import shared

import calibrator
from calibrator import io
from calibrator.simulation import simulate

PHASING = (0.005, 0.005, 0.0005)


@pytest.mark.parametrize(
    ("whole", "kept", "tags"),
    [
        ("CAAAGTCGATCTTTG", "AGTCGATCT", {}),
        ("CAAAGTCGATCTTTG", "AGTCGATCT", {"ZF": None}),
        ("AAAGTCGATCTTT", "AAGTCGATCTT", {}),
        ("GGATCGATCTTT", "GATCGATCTT", {}),
        ("CAAAGTCGATCTTTG", "AGTCGATCT", {"ZT": "CAA", "YT": "TTG"}),
    ],
)
def test_no_base_returns_however_long_its_homopolymer_is_called(tmp_path, whole, kept, tags):
    reads = io.read(write(tmp_path / "in.bam", [record(insert=whole, kept=kept, **tags)]))
    lengths = reads.signals.astype(np.uint8)
    assert reads.with_lengths(lengths).sequences() == [kept]
    lengths[0, [reads.inserts.first[0], reads.inserts.end[0] - 1]] += 2
    assert reads.with_lengths(lengths).sequences() == [kept]


def test_a_homopolymer_that_was_cut_off_does_not_return_in_fz(tmp_path):
    signals = array("H", [100 * length for length in flowgram("TCAGCAAAGTCGATC")])
    reads = io.read(
        write(tmp_path / "in.bam", [record(insert="CAAAGTCGATC", kept="GTCGATC", ZM=None, FZ=signals)])
    )
    lengths = reads.stored_lengths()
    assert reads.with_lengths(np.where(lengths == 3, 4, lengths)).sequences() == ["GTCGATC"]


def test_our_flows_of_the_whole_read_still_place_a_cut_one(tmp_path):
    # Some bases were too weak to be called, so the flow order alone would put the second C on flow 14.
    flows = [10, 13, 18, 19, 20, 21, 23, 24]
    signals = array("H", [100 * length for length in flowgram("TCAG")])
    for flow in flows:
        signals[flow] = 100
    read = record(insert="CACGTAGT", kept="ACGTAG", ZM=None, FZ=signals, zf=array("H", flows))
    calls = io.read(write(tmp_path / "in.bam", [read])).calls
    (start,), (stop,) = calls.insert_bounds()
    assert calls.flows[start:stop].tolist() == flows[1:-1]


def test_the_ends_of_an_uncut_read_may_grow(tmp_path):
    after = "ATCACC"
    read = record(insert="CGTAC", after=after, ZG=first_flow("TCAGCGTAC", after), ZA=5)
    reads = io.read(write(tmp_path / "in.bam", [read]))
    lengths = reads.stored_lengths()
    assert reads.with_lengths(np.where(np.arange(48) > 7, 2 * lengths, lengths)).sequences() == ["CCGGTTAACC"]


def test_a_read_that_does_not_fit_keeps_its_bases_and_is_counted(tmp_path):
    records, header = records_of(simulated_bam(tmp_path / "run.bam", phasing=PHASING))
    foreign = {3: random_bases(90, 1), 5: random_bases(900, 2), 8: "GATC" + records[8].query_sequence[::-1]}
    with pysam.AlignmentFile(tmp_path / "in.bam", "wb", header=header) as file:
        for number, read in enumerate(records):
            if number in foreign:
                read.query_sequence = foreign[number]
                read.query_qualities = array("B", [17] * read.query_length)
            file.write(read)
    report = calibrator.calibrate(tmp_path / "in.bam", tmp_path, formats=["bam"], threads=1)
    (warning,) = [text for text in report["warnings"] if "do not fit" in text]
    assert "3 of 300 reads" in warning
    called, _ = records_of(tmp_path / "reads.bam")
    for number in foreign:
        assert called[number].to_string() == records[number].to_string()


@pytest.mark.parametrize("drift", [{"gain": 0.7}, {"noise": 2}, {"phasing": (0.012, 0.012, 0.001)}])
def test_drift_and_phasing_are_not_taken_for_a_misfit(tmp_path, drift):
    reads = io.read(simulated_bam(tmp_path / "run.bam", **{"phasing": PHASING} | drift))
    assert not reads.columns["keep_stored"].any()


def simulated_bam(path, seed=4, **options):
    run = simulate(300, flows=300, flow_order="ion", fragment_length=110, seed=seed, **options)
    return written(run.reads, path)


def called_cut_and_uncut(bam, folder, method):
    """Cut the reads twice at random, once with no KS, and call them with the uncut ones' calibration.

    Each gives its name, its calls, and the sequences that count as the calls of its uncut self.
    """
    calibrator.convert(bam, uncut := folder / "uncut.bam")
    calibrator.calibrate(uncut, folder, formats=["h5"], method=method, threads=1)
    for seed, keep_key in [(1, True), (2, False)]:
        cuts = cut_file(uncut, folder / "cut.bam", seed, keep_key=keep_key)
        calibrator.apply(folder / "calibration.json", folder / "cut.bam", folder / "cut.h5", threads=1)
        reads = io.read(folder / "cut.h5")
        yield from zip(
            reads.names, reads.sequences(), cut_alike(uncut, folder / "reads.h5", cuts), strict=True
        )


def share_called_as_if_uncut(bam, folder, method="auto"):
    return np.mean([cut in uncut for _, cut, uncut in called_cut_and_uncut(bam, folder, method)])


# At a noise of 0.7, calls from ZM have about as many errors as in the real runs. At 1 they have five times
# as many, and in more reads a flow is so near a tie that the stored calls of the cut bases can tip it.
@pytest.mark.parametrize(
    ("options", "seeds", "least"),
    [
        # In one run, 1% is only six reads, and chance alone can tip as many.
        ({"phasing": PHASING, "noise": 0.7}, [4, 5, 6, 7], 0.99),
        ({"phasing": PHASING}, [4], 0.97),
        ({"gain": 0.85}, [4], 0.99),
    ],
    ids=["ZM", "noisy ZM", "FZ"],
)
def test_simulated_reads_cut_at_random_get_the_calls_of_the_uncut_ones(tmp_path, options, seeds, least):
    runs = (simulated_bam(tmp_path / "run.bam", seed, **options) for seed in seeds)
    assert np.mean([share_called_as_if_uncut(run, tmp_path) for run in runs]) >= least


@pytest.mark.parametrize(
    ("name", "method"), [("ion-human-zm", "auto"), ("ion-ecoli-wells", "auto"), ("ion-ecoli-fz", "chain")]
)
def test_real_reads_cut_at_random_get_the_calls_of_the_uncut_ones(tmp_path, name, method):
    assert share_called_as_if_uncut(shared(f"data/{name}/run.bam"), tmp_path, method) >= 0.99


def test_cut_reads_that_learn_from_each_other_have_hardly_more_errors(tmp_path):
    """Cutting takes flanks and other reads from the places near an end, so some calls there must differ."""
    with gzip.open(shared("data/ion-ecoli-fz/truth.fasta.gz"), "rt") as file:
        truth = {entry[0]: entry[-1] for entry in map(str.split, file.read().split(">")[1:])}

    def errors(name, *choices):
        return min(edlib.align(bases, truth[name], mode="HW")["editDistance"] for bases in choices)

    reads = called_cut_and_uncut(shared("data/ion-ecoli-fz/run.bam"), tmp_path, "auto")
    pairs = [(errors(name, cut), errors(name, *uncut)) for name, cut, uncut in reads if name in truth]
    when_cut, when_uncut = np.sum(pairs, axis=0)
    assert when_cut <= 1.005 * when_uncut
