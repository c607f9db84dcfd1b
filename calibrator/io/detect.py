"""Tell an input's format from its first bytes, or say what it is instead."""

import logging
import re

from calibrator.io.formats import INPUT_FORMATS, Format, load
from calibrator.io.source import Source
from calibrator.io.text.lines import head_text

logger = logging.getLogger(__name__)

_TAR_MAGIC = b"ustar"
_TAR_MAGIC_OFFSET = 257
_NO_SIGNALS = "which holds no flow signals: use the run's SFF, BAM or 1.wells file"
# How files start that are often given by mistake, and what to tell the user of each.
_OTHER_FILES = {
    r"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as text",
    r"(?is)\s*(<\?xml.*?)?<(!doctype html|html|head|body)": "an HTML page, perhaps from a failed download",
    r"version https://git-lfs": "a Git LFS pointer: fetch the file itself with git lfs pull",
    r"NCBI\.sra": "an SRA archive: extract the SFF with sff-dump",
    r"\s*@": f"FASTQ, {_NO_SIGNALS}",
    r"\s*>": f"FASTA, {_NO_SIGNALS}",
    r"\s*\{\s*\"": "JSON, not a run",
}


def detect_format(source: Source) -> Format:
    """The format of an input, by its content alone."""
    # An archive comes first, because a detector could recognise a file inside it.
    _refuse_archive(source)
    for format in INPUT_FORMATS:
        accepts = load(format.detector)
        if accepts(source):
            logger.debug("%s: its first bytes are those of %s", source.name, format.title)
            return format
    refuse_other_files(source)
    *titles, last_title = [format.title for format in INPUT_FORMATS]
    raise source.error(f"the format is not recognised; expected {', '.join(titles)} or {last_title}")


def refuse_other_files(source: Source) -> None:
    """Name what an input is, if it is empty or of a kind that is often given by mistake."""
    _refuse_archive(source)
    text = head_text(source.head)
    if not text.strip():
        raise source.error("the file is empty")
    for pattern, kind in _OTHER_FILES.items():
        if re.match(pattern, text):
            raise source.error(f"this is {kind}")


def _refuse_archive(source: Source) -> None:
    # The magic word of tar is followed by a NUL or by spaces and a NUL, which no text has.
    field = source.head[_TAR_MAGIC_OFFSET : _TAR_MAGIC_OFFSET + 8]
    if field.startswith(_TAR_MAGIC) and b"\0" in field:
        raise source.error("this is a tar archive: unpack it first")
