"""Tell an input's format from its first bytes, or say what it is instead."""

import re

from calibrator.errors import InputError
from calibrator.io.source import BAM_MAGIC, Source
from calibrator.io.text.lines import head_text, table_sizes

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, *(512 << power for power in range(8)))  # a user block may come first, as in MATLAB files
_TITLE_LINES = 20  # comments, titles and empty rows that may stand above a text format
_NO_SIGNALS = "which holds no flow signals: use the run's SFF, BAM or 1.wells file"
_OTHER_FILES = {
    r"(?s).{257}ustar": "a tar archive: unpack it first",
    r"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as text",
    r"(?is)\s*(<\?xml.*?)?<(!doctype html|html|head|body)": "an HTML page, perhaps from a failed download",
    r"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    r"NCBI\.sra": "an SRA archive: extract the SFF with sff-dump",
    r"CRAM|@(HD|SQ|RG|PG)\t": "SAM or CRAM: convert it with samtools view -b",
    r"\s*@": f"FASTQ, {_NO_SIGNALS}",
    r"\s*>": f"FASTA, {_NO_SIGNALS}",
    r"\s*\{\s*\"": "JSON, not a run",
}


def detect_format(source: Source) -> str:
    head = source.head
    if head.startswith(b".sff"):
        return "sff"
    if head.startswith(BAM_MAGIC):
        return "bam"
    if head[257:262] != b"ustar":
        if any(head.startswith(_HDF5_MAGIC, start) for start in _HDF5_STARTS):
            from calibrator.io.hdf5.guard import holds_wells

            return "wells" if holds_wells(source) else "h5"
        if format := _text_format(source):
            return format
    refuse_other_files(source)

    from calibrator.io.wells.reader import is_legacy_wells

    if is_legacy_wells(head, source.size):
        return "wells"
    formats = "SFF, Ion Torrent BAM, 1.wells, HDF5, .flow, .dat or sffinfo text"
    raise InputError(source.name, f"the format is not recognised; expected {formats}")


def refuse_other_files(source: Source) -> None:
    """Name what an input is, if it is empty or of a kind that is often given by mistake."""
    text = head_text(source.head)
    if not text.strip():
        raise InputError(source.name, "the file is empty")
    for pattern, kind in _OTHER_FILES.items():
        if re.match(pattern, text) or re.match(pattern, source.head[:512].decode("latin-1")):
            raise InputError(source.name, f"this is {kind}")


def _text_format(source: Source) -> str | None:
    lines = (line.strip() for line in re.split(r"[\r\n]+", head_text(source.head), maxsplit=_TITLE_LINES))
    for line in lines:
        if line.lower().startswith(("common header", "magic number")):
            return "sff.txt"
        if sizes := table_sizes(line):
            return "flow" if len(sizes) == 1 else "dat"
        if line.startswith((">", "@", "<", "{")) or not line.replace("\t", "").isprintable():
            break
    return None
