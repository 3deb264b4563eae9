"""Text files and rows of cells as lines, within the limits on size."""

import csv
import datetime
import io
import os
import sys
from collections.abc import Iterable
from typing import Any

import chardet
import xopen

MAX_FILE_BYTES = 2**30
MAX_BYTES, MAX_LINES = 256 * 2**20, 10**7  # Of what is unpacked.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def check_unpacked(size: int, lines: int = 0) -> None:
    if size > MAX_BYTES or lines > MAX_LINES:
        raise ValueError(
            "The file, unpacked, is larger than the limit of 256 MiB or ten million lines. Keep "
            "only the rows and columns that you need, or load it in Python and call sps.fit."
        )


def read_bytes(path: str) -> bytes:
    """The content of a file or of standard input, unpacked if it is compressed."""
    with sys.stdin.buffer if path == "-" else open(path, "rb") as stream:
        size = 0 if path == "-" else os.fstat(stream.fileno()).st_size
        if size > MAX_FILE_BYTES or len(stored := stream.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
            raise ValueError(
                "The file is larger than the limit of 1 GiB. Keep only the columns that you need, "
                "or load it in Python and call sps.fit."
            )
    try:
        with xopen.xopen(io.BytesIO(stored), "rb", threads=0) as stream:
            data = stream.read(max(len(stored), MAX_BYTES) + 1)
    except Exception as error:  # Each format's library has errors of its own.
        raise ValueError(f"The compressed file is damaged ({error}). Copy it again.") from None
    if data != stored:
        check_unpacked(len(data), max(data.count(b"\n"), data.count(b"\r")))
    return data


def text_lines(data: bytes, encoding: str | None) -> tuple[list[str], list[str]]:
    """The lines of a text file, and a note on an unusual encoding."""
    data = data.rstrip(b"\x1a")  # The end of a file, in DOS.
    used = (
        encoding
        or chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=MAX_FILE_BYTES)["encoding"]
    )
    if used is None:
        raise ValueError("The file is not text, a workbook or Parquet. Save it as CSV.")
    try:
        text = data.decode(used, "strict" if encoding else "backslashreplace")
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"--encoding {used} fails ({error}). Try utf-8 or cp1252.") from None
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = 1 + text.count("\n", 0, text.index("\0"))
        raise ValueError(
            f"Line {line} holds a zero byte, so the file is damaged or is not text. Correct the "
            "line, or save the table as CSV."
        )
    is_certain = encoding or data.isascii() or used.lower().startswith("utf")
    note = f"The file was read as {used}. If its text looks wrong, set --encoding."
    return text.split("\n"), [] if is_certain else [note]


def cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        text = repr(cell)
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could be read as thousands.
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return " ".join(str(cell).split())


def tabbed_lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    """Rows of cells, as tab-separated text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(map(cell_text, row))
        check_unpacked(text.tell())
    return text.getvalue().split("\n")
