"""From a file's bytes to its lines."""

import codecs
import os
import sys

from .containers import unpacked

MAX_FILE_BYTES = 2**30
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_NOT_TEXT = (b"%PDF", b"\x93NUMPY", b"\x1f\x8b")


def _check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            "The file is larger than the limit of 1 GiB. Keep only the columns that you need, or "
            "load it in Python and call sps.fit."
        )


def read_bytes(path: str) -> bytes:
    """The content of a file or of standard input, unpacked if it is compressed."""
    with sys.stdin.buffer if path == "-" else open(path, "rb") as stream:
        _check_size(0 if path == "-" else os.fstat(stream.fileno()).st_size)
        data = stream.read(MAX_FILE_BYTES + 1)
    _check_size(len(data))
    return unpacked(data)


def _encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, show."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[0:4000:2], data[1:4000:2]
    for high, low, name in [(odd, even, "utf-16-le"), (even, odd, "utf-16-be")]:
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def decode_lines(data: bytes, encoding: str | None) -> tuple[list[str], list[str]]:
    """The lines of a text file, and notes on what had to be assumed."""
    notes = []
    binary = ValueError("The file is not text, a workbook or Parquet. Save it as CSV.")
    if data.startswith(_NOT_TEXT):
        raise binary
    known = encoding or _encoding(data)
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not known. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if known:
            raise ValueError(f"The file is not valid {known} ({error}). Set --encoding.") from None
        text, read_as = data.decode(errors="replace"), "UTF-8, less some stray bytes"
        strays = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) <= 2 * strays:
            text, read_as = data.decode("cp1252", errors="replace"), "cp1252"
        notes.append(f"The file was read as {read_as}. If names look wrong, set --encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\0") > len(text) // 1000 + 1:
        raise binary
    if "\0" in text:
        line = 1 + text.count("\n", 0, text.index("\0"))
        raise ValueError(
            f"Line {line} holds a zero byte, so the file is damaged or is not text. Correct the "
            "line, or save the table as CSV."
        )
    return text.split("\n"), notes
