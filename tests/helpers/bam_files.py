"""Small BAM files for the tests, and what pysam and samtools make of ours."""

import subprocess
from array import array
from dataclasses import replace

import numpy as np
import pysam
from support import program

from calibrator import io
from calibrator.core.reads import Calls

ORDER = "TACG" * 12
INSERT = "GATTACCGTAGGCT"  # its first base shares the key's last flow
GROUP = {"ID": "one", "FO": ORDER, "KS": "TCAG", "SM": "a sample"}


def flowgram(sequence, order=ORDER):
    lengths = []
    for letter in order:
        lengths.append(len(sequence) - len(sequence.lstrip(letter)))
        sequence = sequence.lstrip(letter)
    return lengths


def first_flow(start, insert):
    return int(np.searchsorted(np.cumsum(flowgram(start + insert)), len(start) + 1))


def record(name="read", insert=INSERT, start="TCAG", after="", *, kept=None, flag=4, cigar=None, **tags):
    signals = array("h", [256 * length for length in flowgram(start + insert + after)])
    tags = {"RG": "one", "ZF": first_flow(start, insert), "ZM": signals} | tags
    return name, insert if kept is None else kept, flag, cigar, tags


def write(path, records, groups=(GROUP,)):
    header = {"SQ": [{"SN": "chr", "LN": 1000}], "RG": list(groups)}
    with pysam.AlignmentFile(path, "wb", header=header) as file:
        for name, sequence, flag, cigar, tags in records:
            read = pysam.AlignedSegment(file.header)
            qualities = list(range(10, 10 + len(sequence)))
            if flag & 16:
                sequence, qualities = sequence[::-1].translate(str.maketrans("ACGT", "TGCA")), qualities[::-1]
            read.query_name, read.flag, read.query_sequence = name, flag, sequence
            read.query_qualities = array("B", qualities)
            if not flag & 4:
                read.reference_id, read.reference_start, read.cigarstring = 0, 1, cigar or f"{len(sequence)}M"
            read.set_tags([(tag, value) for tag, value in tags.items() if value is not None])
            file.write(read)
    return path


def written(reads, path, **options):
    """Write batches in the format of the extension, with any index beside the file."""
    with io.Outputs() as outputs:

        def companion(suffix):
            return outputs.add(f"{path}{suffix}")

        stream = outputs.add(path)
        format = io.format_of(path)
        with io.create_writer(stream, format, name=path.name, companion=companion, **options) as writer:
            for batch in reads if isinstance(reads, list) else [reads]:
                writer.write(batch)
    return path


def records_of(path):
    with pysam.AlignmentFile(path, check_sq=False) as file:
        return list(file.fetch(until_eof=True)), file.header.to_dict()


def samtools(*arguments):
    command = [program("samtools"), *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


def reverse_complement(bases):
    return bases[::-1].translate(str.maketrans("ACGT", "TGCA"))


def random_bases(size, seed):
    return "".join(np.random.default_rng(seed).choice(list("ACGT"), size))


def write_fasta(path, contigs):
    path.write_text("".join(f">{name}\n{bases}\n" for name, bases in contigs.items()))
    return path


def with_sequences(reads, sequences):
    """The reads with any new bases at all, each of quality 30. They are all put on one flow."""
    sizes = np.array([len(bases) for bases in sequences])
    calls = Calls(
        offsets=np.concatenate([[0], np.cumsum(sizes)]),
        bases=np.frombuffer("".join(sequences).encode(), np.uint8),
        flows=np.zeros(sizes.sum(), np.int32),
        qualities=np.full(sizes.sum(), 30, np.uint8),
        clips=np.zeros((len(sizes), 4), np.int32),
    )
    return replace(reads, calls=calls)


def differences(path):
    """NM and MD of each aligned record that has bases."""
    records, _ = records_of(path)
    aligned = [record for record in records if not record.is_unmapped and record.query_length]
    return [(record.query_name, record.get_tag("NM"), record.get_tag("MD")) for record in aligned]


def assert_calmd_agrees(path, fasta):
    again = path.with_name("calmd.bam")
    again.write_bytes(samtools("calmd", "-u", path, fasta))
    assert differences(path) == differences(again)


def reference_from_md(bam, fasta):
    """A reference that has what the MD tags say, and N elsewhere."""
    records, header = records_of(bam)
    (contig,) = header["SQ"]
    bases = bytearray(b"N" * contig["LN"])
    for record in records:
        if not record.is_unmapped:
            bases[record.reference_start : record.reference_end] = (
                record.get_reference_sequence().upper().encode()
            )
    return write_fasta(fasta, {contig["SN"]: bases.decode()})
