"""Ion Torrent's flow tags. Reads from SFF, wells and text are given these tags too."""

from calibrator.io.bam.ion.reading import IonTagReader as tag_reader
from calibrator.io.bam.ion.reading import recognises
from calibrator.io.bam.ion.writing import IonTagWriter as tag_writer

__all__ = ["recognises", "tag_reader", "tag_writer"]
