"""The README's figures. They are all taken from the tables of the results page, so the two cannot differ."""

import re
from collections.abc import Iterable, Iterator

from benchmarks.pages import rows_of
from benchmarks.tables import KEPT_COLUMNS, format_table

Blocks = dict[str, str]

REAL_RUNS = {
    "454-dengue-pattern-b": "454, dengue virus amplicons, deep",
    "454-16s-amplicon": "454, 16S amplicons",
    "454-ecoli-long": "454, *E. coli*, long reads that do not overlap",
    "ion-human-zm": "Ion Torrent, human amplicons",
    "ion-ecoli-vendor": "Ion Torrent, *E. coli*, already calibrated by Torrent Suite",
}


def headlines(blocks: Blocks) -> str:
    downstream = [*_asvs(blocks), *_variant_calls(blocks), _base_caller(blocks), *_harm(blocks)]
    tables = [
        (["Downstream", "The instrument's", "Ours"], downstream),
        (["Real run", "Indels left, as a ratio to the instrument's"], list(_indels(blocks))),
        ([_link("Speed", "speed-and-memory"), "Time on two cores", "Peak MB"], list(_speed(blocks))),
    ]
    return "\n\n".join(format_table(header, rows) for header, rows in tables if rows)


def _link(words: str, section: str) -> str:
    return f"[{words}](docs/results.md#{section})"


def _totals(cells: Iterable[str]) -> list[int]:
    """The sum of the cells' first numbers, that of their second ones, and so on."""
    numbers = (re.findall(r"\d+", cell.replace(",", "")) for cell in cells)
    return [sum(map(int, column)) for column in zip(*numbers, strict=True)]


def _asvs(blocks: Blocks) -> Iterator[list[object]]:
    rows = rows_of(blocks["asvs"])
    for tool in ("DADA2", "UNOISE"):
        own = [row for row in rows if row["Tool"] == tool]
        (members,) = _totals(row["Members"] for row in own)
        found, false = (_totals(row[column] for row in own) for column in ("Found", "False"))
        cells = (f"{true} found, {wrong} false" for true, wrong in zip(found, false, strict=True))
        yield [f"{_link('ASVs', 'asvs')} by {tool}, of {members} members of simulated communities", *cells]


def _variant_calls(blocks: Blocks) -> Iterator[list[object]]:
    # Drifted panels would flatter us.
    rows = [row for row in rows_of(blocks["variant-calls"]) if "drifted" not in row["Panel"]]
    rows = [row for row in rows if row["Caller"] == "freebayes"]
    columns = ("Planted", "Found before", "False indels before", "Found after", "After")
    planted, *counts = (sum(int(row[column]) for row in rows) for column in columns)
    yield [
        f"{_link('Variants', 'variant-calls')} by freebayes, of {planted} in simulated Ion Torrent panels",
        *("{} found, {} false indels".format(*pair) for pair in (counts[:2], counts[2:])),
    ]
    stored, ours, *_ = (row["Frameshifts"] for row in rows_of(blocks["frameshifts"]))
    yield [f"{_link('False frameshifts', 'variant-calls')} by bcftools in a real 454 run", stored, ours]
    stored, ours, *_ = (row["With QUAL of 20 or more"] for row in rows_of(blocks["ultima-calls"]))
    yield [f"{_link('Doubtful indel calls', 'variant-calls')} by bcftools in a real Ultima run", stored, ours]


def _base_caller(blocks: Blocks) -> list[object]:
    real = [row for row in rows_of(blocks["basecaller"]) if "skewed" not in row["Wells"]]
    errors = _link("Errors of Torrent Suite's BaseCaller", "in-torrent-suites-basecaller")
    columns = ("The vendor's", "Ours, from `1.wells`")
    return [
        f"{errors} with each calibration, as a ratio to those with none, on real wells",
        *(" and ".join(row[column] for row in real) for column in columns),
    ]


def _harm(blocks: Blocks) -> Iterator[list[object]]:
    lost, sites = _totals(re.findall(r"\d+ of \d+", blocks["mixtures"]))
    what = f"simulated {_link('sites', 'alleles-in-mixtures')} where an allele loses over half of its reads"
    yield [f"**Harm:** {what}", "", f"{lost} of {sites}"]
    for part, platform in (("errors", "454 or Ion Torrent"), ("ultima-errors", "Ultima")):
        rows = [row for row in rows_of(blocks[part]) if row["Method"].startswith("auto")]
        least = min(float(row[column].rstrip("%")) for row in rows for column in KEPT_COLUMNS)
        what = (
            f"{_link('variants of a single read', 'private-variants')} that survive in real {platform} runs"
        )
        yield [f"**Harm:** {what}, at worst", "100%", f"{least:.1f}%"]


def _indels(blocks: Blocks) -> Iterator[list[object]]:
    ratios = {row["Run"]: row["Indel ratio"] for row in rows_of(blocks["errors"])}
    for run, description in REAL_RUNS.items():
        yield [description, ratios[run]]
    default, *_ = rows_of(blocks["ultima-errors"])
    yield ["Ultima Genomics, human", default["Indel ratio"]]


def _speed(blocks: Blocks) -> Iterator[list[object]]:
    """The first job of each platform."""
    for row in rows_of(blocks["speed"]):
        if row.get("Job", "").startswith(("`calibrate`", "Ion Torrent", "Ultima")):
            yield [row["Job"], f"{float(row['Ratio']):.1f} times that of {row['Peer']}", row["Peak MB"]]
