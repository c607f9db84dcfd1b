"""The table of the places that are disputed or have two lengths, and the worst of them for the report."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from calibrator import io
from calibrator.engine.call import Depth
from calibrator.io.text.sheet import as_text, tab_separated
from calibrator.places.sites import Site, SiteStrand

SITES_FILE = "sites.tsv"
_SHOWN = 6
_STRAND_COLUMNS = ("reads", "mean_signal", "call")
_COLUMNS = (
    *("sample", "left", "base", "right", "length", "second_length", "kind"),
    *(f"{strand}_{column}" for strand in ("forward", "reverse") for column in _STRAND_COLUMNS),
)


def site_rows(depth: Depth) -> list[dict[str, Any]]:
    """The rows of sites.tsv. An empty cell is None."""
    return [dict(zip(_COLUMNS, _cells(sample, site), strict=True)) for sample, site in _sites(depth)]


def write_sites(outputs: io.Outputs, folder: Path, depth: Depth) -> dict[str, Any] | None:
    """Write sites.tsv if any sample is deep, and return what the report shows of it."""
    if not depth.sites:
        return None
    file = outputs.add(folder / SITES_FILE)
    file.write(tab_separated([_COLUMNS]))
    worst: list[tuple[tuple[bool, int], int, str, Site]] = []
    total = 0
    for sample, site in _sites(depth):
        file.write(tab_separated([_cells(as_text(sample), site)]))
        total += 1
        heapq.heappush(worst, (_severity(site), -total, sample, site))
        if len(worst) > _SHOWN:
            heapq.heappop(worst)
    shown = [_for_report(sample, site) for _, _, sample, site in sorted(worst, reverse=True)]
    return {"total": total, "worst": shown}


def _sites(depth: Depth) -> Iterator[tuple[str, Site]]:
    """Neighbouring tiles both find the sites in their margins, and the first one's account stands."""
    for sample, by_tile in depth.sites.items():
        latest: set[tuple[str, str, str]] = set()
        for found in by_tile:
            yield from ((sample, site) for site in found if _name_of(site) not in latest)
            latest = set(map(_name_of, found))


def _name_of(site: Site) -> tuple[str, str, str]:
    return site.left, site.base, site.right


def _cells(sample: str, site: Site) -> list[Any]:
    cells = [sample, site.left, site.base, site.right, site.length, site.second_length, site.kind]
    for strand in (site.forward, site.reverse):
        cells += [strand.reads, round(strand.mean_signal, 2), strand.call] if strand else [0, None, None]
    return cells


def _strands(site: Site) -> dict[str, SiteStrand]:
    both = {"+": site.forward, "-": site.reverse}
    return {sign: strand for sign, strand in both.items() if strand}


def _severity(site: Site) -> tuple[bool, int]:
    """Disputes come first, and then the sites at which most signals round to another length."""
    own_tenths = slice(max(10 * site.length - 5, 0), 10 * site.length + 5)
    astray = sum(strand.reads - sum(strand.histogram[own_tenths]) for strand in _strands(site).values())
    return site.kind == "disputed", astray


def _for_report(sample: str, site: Site) -> dict[str, Any]:
    strands = [
        {
            "strand": sign,
            "reads": strand.reads,
            "mean_signal": round(strand.mean_signal, 2),
            "call": strand.call,
            "histogram": list(strand.histogram),
        }
        for sign, strand in _strands(site).items()
    ]
    return {
        "sample": sample,
        "left": site.left,
        "base": site.base,
        "right": site.right,
        "length": site.length,
        "kind": site.kind,
        "strands": strands,
    }
