"""What a sheet says about the molecules of one sample."""

from __future__ import annotations

from typing import NamedTuple

UNASSIGNED = ""  # This stands for the sample of a read that has none. No sheet can use it as a name.
ONLY_SAMPLE = "all"  # The sample's name in a sheet that has nothing but primers with no names.


class Construct(NamedTuple):
    """One layout of a sample's molecules. Any oligo may be empty, and all are spelled as a read has them.

    A read is the key, linker, barcode, spacer, primer, insert, reverse primer, reverse barcode and adapter.
    """

    sample: str
    line: int  # Where the sheet states it.
    barcode: str = ""
    primer: str = ""
    linker: str = ""
    spacer: str = ""
    reverse_primers: tuple[str, ...] = ()
    reverse_barcode: str = ""
    adapters: tuple[str, ...] = ()
    is_ignored: bool = False  # Its reads are to be left out.

    @property
    def tag(self) -> str:
        """All that lies between the key and the primer."""
        return self.linker + self.barcode + self.spacer
