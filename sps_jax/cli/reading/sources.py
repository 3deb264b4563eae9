"""A text file, a workbook or Parquet as lines, within the limits on size."""

import csv
import datetime
import functools
import io
import itertools
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree import ElementTree

import chardet
import xopen

from ...optional import library
from ...support.cells import is_missing
from . import note
from .columns import find_column, matches, position

MAX_FILE_BYTES = 2**30
MAX_BYTES, MAX_LINES = 256 * 2**20, 10**7  # Of what is unpacked.
WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # How a zipped one starts, and an .xls.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_UNREADABLE = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, ElementTree.ParseError)

# What Calamine does not tell of an .xlsx sheet is read from its XML.
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>""")
_UNCALCULATED = re.compile(
    rb"""<c (r="\w+")(?![^>]*t="str")[^>]*><f[^<]*</f>(?:<v ?/>|<v></v>)?</c>"""
)
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*\bhidden=["'](?:1|true)""")


def _check_size(size: int, lines: int = 0, limit: int = 0) -> None:
    if size > (limit or MAX_BYTES) or lines > MAX_LINES:
        raise ValueError(
            "The file is larger than the limit of 1 GiB or, unpacked, of 256 MiB or ten million "
            "lines. Keep only the rows and columns that you need, or call sps.fit from Python."
        )


def read_bytes(path: str) -> bytes:
    """The content of a file or of standard input, unpacked if it is compressed."""
    with sys.stdin.buffer if path == "-" else open(path, "rb") as stream:
        _check_size(0 if path == "-" else os.path.getsize(path), limit=MAX_FILE_BYTES)
        stored = stream.read(MAX_FILE_BYTES + 1)
    _check_size(len(stored), limit=MAX_FILE_BYTES)
    try:
        with xopen.xopen(io.BytesIO(stored), "rb", threads=0) as stream:
            data = stream.read(max(len(stored), MAX_BYTES) + 1)
    except Exception as error:  # Each format's library has errors of its own.
        raise ValueError(f"The compressed file is damaged ({error}). Copy it again.") from None
    if data != stored:
        _check_size(len(data), max(data.count(b"\n"), data.count(b"\r")))
    return data


def text_lines(data: bytes, encoding: str | None) -> list[str]:
    data = data.rstrip(b"\x1a")  # The end of a file, in DOS.
    options: Any = {"include_encodings": _ENCODINGS, "max_bytes": MAX_FILE_BYTES}
    used = encoding or chardet.detect(data, **options)["encoding"]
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
    if not (encoding or data.isascii() or used.lower().startswith("utf")):
        note(f"The file was read as {used}. If its text looks wrong, set --encoding.")
    return text.split("\n")


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        text = repr(cell)
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could be read as thousands.
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return "NA" if cell is None else " ".join(str(cell).split())  # A null is missing, not blank.


def _tabbed_lines(rows: Iterable[Iterable[Any]]) -> list[str]:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(map(_cell_text, row))
        _check_size(text.tell())
    return text.getvalue().split("\n")


def parquet_lines(data: bytes, wanted: Sequence[str]) -> tuple[list[str], list[str], Any]:
    """Only the `wanted` columns, each one's number among them, and any ordered levels by name."""
    arrow, parquet = (library(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        header, metadata = file.schema_arrow.names, file.metadata
        found = [header[find_column(x, list(map(_cell_text, header)))] for x in wanted]
        names, orders = list(dict.fromkeys(found)), {}
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        read = [x for x in chunks if x.path_in_schema in names]
        size = sum(max(x.total_uncompressed_size, 8 * x.num_values) for x in read)
        _check_size(size, metadata.num_rows)
        for name in names:
            if getattr(file.schema_arrow.field(name).type, "ordered", False):
                levels = file.read([name]).column(name).combine_chunks().dictionary
                orders[name] = list(map(_cell_text, levels.to_pylist()))
        batches = (x.to_pydict() for x in file.iter_batches(1024, columns=names))
        rows = (row for x in batches for row in zip(*map(x.get, names), strict=True))
        lines = _tabbed_lines(itertools.chain([names], rows))
    except (arrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"The Parquet file cannot be read ({error}). Write it again.") from None
    return lines, [f"@{names.index(x) + 1}" for x in found], orders


def _repacked(data: bytes) -> tuple[bytes, dict[str, bytes]]:
    """A zipped workbook with #N/A for each formula without a value, and each .xlsx sheet's XML."""
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w") as new:
        _check_size(sum(entry.file_size for entry in old.infolist()))
        members = {x.filename: old.open(x).read(x.file_size + 1) for x in old.infolist()}
        for name, content in members.items():
            new.writestr(name, _UNCALCULATED.sub(rb'<c \1 t="e"><v>#N/A</v></c>', content))
    links = ElementTree.fromstring(members.get("xl/_rels/workbook.xml.rels", b"<none/>"))
    book = ElementTree.fromstring(members.get("xl/workbook.xml", b"<none/>"))
    targets = {x.get("Id"): x.get("Target", "").lstrip("/").removeprefix("xl/") for x in links}
    return packed.getvalue(), {
        sheet.get("name", ""): members.get(f"xl/{targets.get(link)}", b"")
        for sheet in book.iterfind(".//{*}sheet")
        for attribute, link in sheet.items()
        if attribute.endswith("}id")
    }


def _check_no_far_cell(name: str, xml: bytes) -> None:
    """Refuse a sheet that is nearly all empty: every cell up to its last would be stored."""
    count, lowest, rightmost = 0, (0, b""), (b"", b"")
    for letters, row in (cell.groups() for cell in _FILLED_CELL.finditer(xml)):
        count, lowest = count + 1, max(lowest, (int(row), letters + row))
        rightmost = max(rightmost, (letters.rjust(3), letters + row))
    width = functools.reduce(lambda x, letter: 26 * x + letter - ord("@"), rightmost[0].strip(), 0)
    if lowest[0] * width > max(10**6, 20 * count):
        far = b" and ".join(sorted({lowest[1], rightmost[1]})).decode()
        raise ValueError(
            f"The sheet {name!r} has only {count:,} filled cells, but reaches out to cell {far}. "
            "Delete what lies far from the table."
        )


def workbook_lines(data: bytes, sheet: str | None) -> list[str]:
    """The rows of `sheet`, or of the first visible sheet that has any."""
    calamine = library("python_calamine", "A workbook")
    try:
        data, xml = _repacked(data) if data.startswith(WORKBOOK[0]) else (data, {})
        book = calamine.load_workbook(io.BytesIO(data))
        names = book.sheet_names
        tried = [x.name for x in book.sheets_metadata if str(x.visible).endswith(".Visible")]
        if sheet is not None:
            place = next(iter(matches(sheet, names)), position(sheet))
            tried = [x for i, x in enumerate(names) if i == place]
        for name in tried:
            _check_no_far_cell(name, xml.get(name, b""))
            if (cells := book.get_sheet_by_name(name, load_merged_cells=False)).height:
                break
        else:
            raise ValueError(f"The sheet is absent or empty. Give --sheet one of {names}.")
    except (calamine.CalamineError, OSError, *_UNREADABLE) as error:
        raise ValueError(
            f"The file cannot be read as a workbook ({error}). It may be damaged, have a password "
            "or a cell far from its table, or be another kind of archive. Save the table as CSV."
        ) from None
    if sheet is None and len(names) > 1:
        note(f"Read the sheet {name!r}, of {names}. Choose another with --sheet.")
    if hidden := len(_HIDDEN_ROW.findall(xml.get(name, b""))):
        note(f"The sheet has {hidden} hidden or filtered row(s), which are read too.")

    def shown(cell: Any) -> Any:
        if isinstance(cell, calamine.CellError):
            return cell.value if cell.value and is_missing(cell.value) else "#N/A"
        return cell

    last_row, last_column = cells.end
    _check_size(8 * (last_row + 1) * (last_column + 1))
    rows = cells.to_python(skip_empty_area=False, preserve_errors=True)
    return _tabbed_lines(map(shown, row) for row in rows)
