"""The encodings in which editors and spreadsheets save text."""

import codecs

# Bytes that are no UTF-8 are read as Windows-1252. This is decided byte by byte and not for the whole file,
# because a stream may have its only accent in its last line.
ERRORS = "calibrator.windows-1252"

# The mark of little-endian UTF-32 starts with that of UTF-16, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EXAMINED_BYTES = 4096


def encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with ``head``. Decode it with `ERRORS`."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in its ASCII characters, each of which has one byte of zero.
    first_bytes = head[0:_EXAMINED_BYTES:2]
    second_bytes = head[1:_EXAMINED_BYTES:2]
    if _is_mostly_zero(second_bytes) and not _is_mostly_zero(first_bytes):
        return "utf-16-le"
    if _is_mostly_zero(first_bytes) and not _is_mostly_zero(second_bytes):
        return "utf-16-be"
    return "utf-8-sig"


def _is_mostly_zero(data: bytes) -> bool:
    return data.count(0) > len(data) / 2


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    if error.encoding != "utf-8":
        return "\N{REPLACEMENT CHARACTER}", error.end
    undecoded = error.object[error.start : error.end]
    return undecoded.decode("cp1252", "replace"), error.end


codecs.register_error(ERRORS, _as_windows_1252)
