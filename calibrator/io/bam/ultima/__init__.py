"""Ultima Genomics' tags ``tp`` and ``t0``, which with the qualities give each flow's probabilities."""

from calibrator.io.bam.ultima.editing import edit_records
from calibrator.io.bam.ultima.reading import UltimaTagReader as tag_reader
from calibrator.io.bam.ultima.reading import recognises
from calibrator.io.bam.ultima.writing import UltimaTagWriter as tag_writer

__all__ = ["edit_records", "recognises", "tag_reader", "tag_writer"]
