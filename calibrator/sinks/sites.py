"""The places that are disputed or have two lengths: where they lie, their files, and a few for the report."""

from __future__ import annotations

import pickle
import re
import sqlite3
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from calibrator import io
from calibrator.engine.call import Called
from calibrator.engine.run import Run
from calibrator.errors import OutputError
from calibrator.io.streams import Spool
from calibrator.io.text.sheet import as_text, tab_separated
from calibrator.places.prior import PlacePrior
from calibrator.places.sites import Site, SiteStrand, sightings
from calibrator.places.table import FLANK, Flowgrams

if TYPE_CHECKING:
    from calibrator.io.bam.loci import Locus

SITES_FILE = "sites.tsv"
BED_FILE = "sites.bed"
_SHOWN = 6
_HIGHEST_BED_SCORE = 1000
_STRAND_COLUMNS = ("reads", "mean_signal", "call")
_COLUMNS = (
    *("sample", "left", "base", "right", "length", "second_length", "kind"),
    *(f"{strand}_{column}" for strand in ("forward", "reverse") for column in _STRAND_COLUMNS),
)
_LOCUS_COLUMNS = ("contig", "position")
# Ties go by what does not depend on the order in which tiles and regions were finished.
_BY_EVIDENCE = "astray DESC, contig IS NULL, contig, start, sample, number"
_BY_POSITION = "contig, start, sample, number"


class Listed(NamedTuple):
    """A site of a sample. One that has a locus is spelled on the reference's forward strand."""

    sample: str
    site: Site
    locus: Locus | None = None


class _Tally(NamedTuple):
    """The places of a pool, or of one tile of it, and how many reads put each site at each locus."""

    prior: PlacePrior
    votes: Counter[tuple[int, Locus | None]]


class Sites:
    """The sink that gathers the sites of the places that reads were called with. They wait on disk."""

    def __init__(self, run: Run) -> None:
        self._is_aligned = run.is_aligned
        self._run = run
        self._tiles = Spool[list[Listed]](in_memory=True)
        run.callback(self._tiles.close)
        self._open: dict[str, _Tally] = {}

    def prepare(self, called: Called) -> dict[str, _Tally]:
        return {
            called.batch.columns.pool[rows[0]]: _Tally(
                prior, _votes(called, prior, rows) if self._is_aligned and prior.sites else Counter()
            )
            for prior, rows in called.places
        }

    def add(self, prepared: dict[str, _Tally]) -> None:
        for pool, tally in prepared.items():
            if pool in self._open and self._open[pool].prior is not tally.prior:
                self._settle(pool)
            self._open.setdefault(pool, _Tally(tally.prior, Counter())).votes.update(tally.votes)

    def add_tile(self, listed: list[Listed]) -> None:
        """Take one item of `tiles`."""
        self._tiles.add(listed)
        if self._run.inputs.tiled:
            self._tiles.spill()

    def tiles(self) -> Iterator[list[Listed]]:
        """Once all reads have been called: the sites of each pool, for one of its tiles after another."""
        for pool in list(self._open):
            self._settle(pool)
        return iter(self._tiles)

    def rows(self) -> list[dict[str, Any]]:
        """The rows of sites.tsv. An empty cell is None."""
        return [self._row(listed) for listed in self._in_order(_BY_EVIDENCE)]

    def write(self, outputs: io.Outputs, folder: Path) -> tuple[list[str], dict[str, Any]]:
        """Write the files. The result has their names, and what the report shows of the sites."""
        table = outputs.add(folder / SITES_FILE)
        table.write(tab_separated([_COLUMNS + _LOCUS_COLUMNS * self._is_aligned]))
        shown: list[dict[str, Any]] = []
        drawn: set[str] = set()
        total = 0
        for listed in self._in_order(_BY_EVIDENCE):
            cells = self._row(listed).values()
            table.write(tab_separated([[as_text(cell) if isinstance(cell, str) else cell for cell in cells]]))
            total += 1
            if len(shown) < _SHOWN and drawn.isdisjoint(stretches := _stretches(listed.site)):
                shown.append(_for_report(listed))
                drawn |= stretches
        if self._is_aligned:
            outputs.add(folder / BED_FILE).writelines(map(_bed_line, self._in_order(_BY_POSITION)))
        return [SITES_FILE, BED_FILE] if self._is_aligned else [SITES_FILE], {"total": total, "worst": shown}

    def _settle(self, pool: str) -> None:
        prior, votes = self._open.pop(pool)
        if not self._is_aligned:
            self.add_tile([Listed(pool, site) for site in prior.sites])
            return
        # A site that only the reads of a tile's margin show has no vote, and is left to the next tile.
        loci: dict[int, Locus | None] = {}
        for number, locus in sorted(votes, key=lambda vote: (vote[1] is None, -votes[vote], vote)):
            loci.setdefault(number, locus)
        self.add_tile([_placed(pool, prior.sites[number], loci[number]) for number in sorted(loci)])

    def _in_order(self, order: str) -> Iterator[Listed]:
        """A genome has millions, so they are sorted on disk."""
        try:
            with closing(sqlite3.connect("")) as database:
                database.execute("CREATE TABLE sites (number, astray, sample, contig, start, listed)")
                database.executemany("INSERT INTO sites VALUES (?, ?, ?, ?, ?, ?)", _sortable(self.tiles()))
                for (listed,) in database.execute(f"SELECT listed FROM sites ORDER BY {order}"):
                    yield pickle.loads(listed)
        except sqlite3.OperationalError as error:
            raise OutputError(
                "the temporary folder (TMPDIR)", f"the sites cannot be sorted: {error}"
            ) from error

    def _row(self, listed: Listed) -> dict[str, Any]:
        sample, site, locus = listed
        cells = [sample, site.left, site.base, site.right, site.length, site.second_length, site.kind]
        for strand in (site.forward, site.reverse):
            cells += [strand.reads, round(strand.mean_signal, 2), strand.call] if strand else [0, None, None]
        row = dict(zip(_COLUMNS, cells, strict=True))
        return row | _position_of(locus) if self._is_aligned else row


def _votes(called: Called, prior: PlacePrior, rows: np.ndarray) -> Counter[tuple[int, Locus | None]]:
    """For the sites that these reads show: each one's number, and the locus of the site as it is spelled."""
    columns = called.reads.columns
    rows = rows[~(columns.keep_stored | columns.no_witness)[rows]]
    seen = sightings(prior.places, prior.sites, Flowgrams.of(called.decodable(), called.evidence), rows)
    loci = io.loci_of(called.batch.as_given(), seen.reads, seen.flows)
    # Few of the sightings differ, so they are counted before they are turned.
    alike = Counter(zip(seen.sites.tolist(), seen.are_reverse.tolist(), loci, strict=True))
    votes: Counter[tuple[int, Locus | None]] = Counter()
    for (number, is_reverse, locus), reads in alike.items():
        votes[number, locus and locus._replace(is_reverse=locus.is_reverse != is_reverse)] += reads
    return votes


def _placed(sample: str, site: Site, locus: Locus | None) -> Listed:
    return Listed(sample, site.turned() if locus and locus.is_reverse else site, locus)


def _sortable(tiles: Iterable[list[Listed]]) -> Iterator[tuple]:
    """Neighbouring tiles both find the sites at their edge, and the first one's account stands."""
    latest: dict[str, set[int]] = {}
    numbers: Counter[str] = Counter()
    for found in filter(None, tiles):
        sample = found[0].sample
        for listed in found:
            _, site, locus = listed
            if site.key not in latest.get(sample, ()):
                numbers[sample] += 1
                where = (_as_bytes(locus.contig), locus.start) if locus else (None, None)
                yield numbers[sample], site.reads_astray, _as_bytes(sample), *where, pickle.dumps(listed)
        latest[sample] = {listed.site.key for listed in found}


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _position_of(locus: Locus | None) -> dict[str, Any]:
    return dict(zip(_LOCUS_COLUMNS, (locus.contig, locus.start + 1) if locus else (None, None), strict=True))


def _bed_line(listed: Listed) -> bytes:
    sample, site, locus = listed
    if locus is None:
        return b""
    lengths = "/".join(f"{site.base}{size}" for size in (site.length, site.second_length) if size is not None)
    # Browsers divide a line at any white space.
    name = re.sub(r"\s", "_", as_text(":".join(filter(None, [sample, site.kind, lengths]))))
    score = min(site.reads_astray, _HIGHEST_BED_SCORE)
    return _as_bytes(f"{locus.contig}\t{locus.start}\t{max(locus.stop, locus.start + 1)}\t{name}\t{score}\n")


def _stretches(site: Site) -> set[str]:
    """Sites share one of these if they are the same in two samples or two strains, or lie side by side."""
    found = set()
    for left, base, right, *_ in (site, site.turned()):
        runs = "".join(letter for letter, _ in groupby(left + base + right))
        found |= {runs[start : start + FLANK + 1] for start in range(max(len(runs) - FLANK, 1))}
    return found


def _for_report(listed: Listed) -> dict[str, Any]:
    sample, site, locus = listed
    both: dict[str, SiteStrand | None] = {"+": site.forward, "-": site.reverse}
    strands = [
        {
            "strand": sign,
            "reads": strand.reads,
            "mean_signal": round(strand.mean_signal, 2),
            "call": strand.call,
            "histogram": list(strand.histogram),
        }
        for sign, strand in both.items()
        if strand
    ]
    return {
        "sample": sample,
        "left": site.left,
        "base": site.base,
        "right": site.right,
        "length": site.length,
        "kind": site.kind,
        "strands": strands,
        **(_position_of(locus) if locus else {}),
    }
