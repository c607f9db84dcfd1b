"""Recognising the three formats by their first bytes. This module does not load pysam."""

from calibrator.io.source import BAM_MAGIC, Source

_SAM_STARTS = (b"@HD\t", b"@SQ\t", b"@RG\t", b"@PG\t", b"@CO\t")
_CRAM_STARTS = tuple(b"CRAM" + bytes([version]) for version in range(1, 5))


def is_bam(source: Source) -> bool:
    return source.head.startswith(BAM_MAGIC)


def is_sam(source: Source) -> bool:
    return source.head.startswith(_SAM_STARTS)


def is_cram(source: Source) -> bool:
    return source.head.startswith(_CRAM_STARTS)
