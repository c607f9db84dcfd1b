"""Unaligned BAM with the read groups and flow tags that Torrent Suite's tools expect.

Records are packed here because pysam needs a file descriptor, and all read groups before the first read.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from calibrator.core import columns as bam_tags
from calibrator.core.reads import Calls, Reads
from calibrator.io.writer import Writer
from calibrator.version import __version__

_DEFAULT_GROUP = "run"
_UNMAPPED, _UNMAPPED_BIN = 4, 4680
_LONGEST_NAME = 254
_NOT_IN_NAME = re.compile(r"[^!-?A-~]")
_NOT_IN_FIELD = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_CODES = np.array([max("=ACMGRSVTWYHKDBN".find(chr(letter)), 0) or 15 for letter in range(256)], np.uint8)
_BLOCK = 0xFF00  # leaves room for data that does not compress
_RECORD = struct.Struct("<iiiBBHHHiiii")


class BamWriter(Writer):
    header_last = True

    def _start(self, reads: Reads) -> None:
        self._groups: dict[str, dict[str, str]] = {}

    def _write(self, reads: Reads) -> None:
        calls = reads.stored_calls()
        starts, stops = (bounds.tolist() for bounds in calls.insert_bounds())
        codes = np.append(_CODES[calls.bases], np.uint8(0))
        pairs = codes[:-1] << 4 | codes[1:]
        singles, qualities = (codes << 4).tobytes(), np.minimum(calls.qualities, 93).tobytes()
        tags = zip(self._group_tags(reads), _signal_tags(reads), _insert_tags(reads, calls), strict=True)
        records: list[bytes] = []
        for name, start, stop, parts in zip(self._names(reads.names), starts, stops, tags, strict=True):
            size = stop - start
            packed = pairs[start : max(stop - 1, start) : 2].tobytes() + singles[stop - size % 2 : stop]
            body = b"".join((name, packed, qualities[start:stop], *parts))
            fixed = -1, -1, len(name), 0, _UNMAPPED_BIN, 0, _UNMAPPED, size, -1, -1, 0
            records += _RECORD.pack(_RECORD.size - 4 + len(body), *fixed), body
        self.stream.write(_compressed(b"".join(records)))

    def _finish(self) -> None:
        self.stream.write(_block(b""))  # marks the end of the file

    def _header(self) -> bytes:
        program = {"ID": bam_tags.PROGRAM, "PN": bam_tags.PROGRAM, "VN": __version__}
        lines = [("HD", {"VN": "1.6", "SO": "unsorted"}), *(("RG", group) for group in self._groups.values())]
        text = "".join(
            "\t".join([f"@{kind}", *(f"{field}:{_clean(value)}" for field, value in fields.items())]) + "\n"
            for kind, fields in [*lines, ("PG", program)]
        ).encode()
        return _compressed(b"BAM\x01" + struct.pack("<i", len(text)) + text + struct.pack("<i", 0))

    def _names(self, names: list[str]) -> list[bytes]:
        if _NOT_IN_NAME.search("".join(names)) or not all(0 < len(name) <= _LONGEST_NAME for name in names):
            self.warn("some names are too long for BAM or have characters that it forbids, and were changed")
            names = [_NOT_IN_NAME.sub("_", name)[:_LONGEST_NAME] or "_" for name in names]
        return [name.encode() + b"\0" for name in names]

    def _group_tags(self, reads: Reads) -> Iterator[bytes]:
        groups, texts = bam_tags.column(reads, "group"), bam_tags.column(reads, "tags")
        names = [""] * len(reads) if groups is None else groups.tolist()
        stated = reads.header.get("read_groups")
        known = [group for group in stated if isinstance(group, dict)] if isinstance(stated, list) else []
        tags = {}
        for name in dict.fromkeys(names):
            fields = next((group for group in known if group.get("ID") == name), {})
            fields = {field: value for field, value in fields.items() if re.fullmatch(r"[A-Za-z]\w", field)}
            label = _clean(name) or _DEFAULT_GROUP
            group = {"ID": "", "SM": label, "KS": reads.key} | fields | {"ID": label, "FO": reads.flow_order}
            self._groups.setdefault(label, {field: value for field, value in group.items() if value})
            tags[name] = _text_tag("RG", label)
        for name, text in zip(names, [""] * len(reads) if texts is None else texts, strict=True):
            others = (
                [field for field in str(text).split("\t") if field[:2] in bam_tags.TEXT_TAGS] if text else []
            )
            yield tags[name] + b"".join(_text_tag(field[:2], field[5:]) for field in others)


def _clean(value: object) -> str:
    return _NOT_IN_FIELD.sub(" ", str(value))


def _text_tag(tag: str, value: str) -> bytes:
    return f"{tag}Z{_clean(value)}\0".encode()


def _array_tag(tag_and_type: bytes, values: np.ndarray) -> bytes:
    return tag_and_type + len(values).to_bytes(4, "little") + values.tobytes()


def _signal_tags(reads: Reads) -> Iterator[bytes]:
    """ZM and ZP where the measured signals hold phasing, or else FZ."""
    zm = bam_tags.column(reads, "zm")
    if zm is None and not reads.phased:
        for row in np.rint(np.clip(reads.signals * bam_tags.FZ_SCALE, 0, 65535)).astype("<u2"):
            yield _array_tag(b"FZBS", row)
        return
    zm = (bam_tags.as_zm(reads.signals) if zm is None else zm).astype("<i2")
    phasing = bam_tags.column(reads, "phasing")
    rates = np.full((len(reads), 3), np.nan) if phasing is None else phasing.astype("<f4")
    stated = np.isfinite(rates).all(axis=1).tolist()
    for row, measured in enumerate(bam_tags.measured_flows(reads).tolist()):
        signal = _array_tag(b"ZMBs", zm[row, :measured]) if measured else b""
        yield _array_tag(b"ZPBf", rates[row]) + signal if stated[row] else signal


def _insert_tags(reads: Reads, calls: Calls) -> Iterator[bytes]:
    """Where the insert starts and the adapter begins, by the calls as they now are."""
    adapters = bam_tags.column(reads, "adapter")
    found = [bam_tags.NO_ADAPTER] * len(reads) if adapters is None else adapters.astype(np.int32).tolist()
    starts, stops = calls.insert_bounds()
    strays = _strays(calls, reads.flow_order)
    for start, stop, adapter in zip(starts.tolist(), stops.tolist(), found, strict=True):
        flows = calls.flows[start:stop]
        tags = struct.pack("<3si", b"ZFi", flows[0] if stop > start else 0)
        adapter_flow, matched, last_flow, last_length, number, beyond = adapter
        if adapter_flow >= 0:
            size = stop - start + min(max(beyond, 0), 2**30)
            tags += struct.pack("<3si3si3si", b"ZAi", size, b"ZGi", adapter_flow, b"ZBi", matched)
            if number >= 0:
                if not beyond and stop > start:
                    last_flow, last_length = flows[-1], len(flows) - flows.searchsorted(flows[-1])
                tags += struct.pack("<4s5i", b"ZCBi", 4, adapter_flow, last_flow, last_length, number)
        if stop > start and strays[stop] > strays[start + 1] - (calls.bases[start] == ord("N")):
            tags += _array_tag(f"{bam_tags.BASE_FLOWS}BS".encode(), flows.astype("<u2"))
        yield tags


def _strays(calls: Calls, flow_order: str) -> np.ndarray:
    """How many bases before each place are not on the first flow that could have built them."""
    letters, position = np.frombuffer(flow_order.encode(), np.uint8), np.arange(len(flow_order))
    previous = np.full(len(letters), -1)
    for letter in np.unique(letters):
        previous[position[letters == letter][1:]] = position[letters == letter][:-1]
    flows = np.minimum(calls.flows, len(letters) - 1)
    return np.r_[0, np.cumsum((calls.bases != letters[flows]) | (previous[flows] >= np.roll(flows, 1)))]


def _compressed(data: bytes) -> bytes:
    return b"".join(_block(data[start : start + _BLOCK]) for start in range(0, len(data), _BLOCK))


def _block(data: bytes) -> bytes:
    """One BGZF block: a gzip member that states its own size."""
    packed = zlib.compress(data, 3, wbits=-15)
    head = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(packed) + 25)
    return head + packed + struct.pack("<II", zlib.crc32(data), len(data))
