"""Compressed files, workbooks and Parquet. A table inside one becomes tab-separated lines."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..optional import library
from .layout import matches, position

MAX_BYTES = 2**30
_PACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_PACKERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def check_size(size: int) -> None:
    """Refuse what is, or unpacks to, more than the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            "The file, unpacked, is larger than the limit of 1 GiB. Keep only the columns that you "
            "need, or load it in Python and call sps.fit."
        )


def unpacked(data: bytes) -> bytes:
    """The content of a gzip, bzip2 or xz file, or else `data` itself."""
    for mark, opener in _PACKERS.items():
        if data.startswith(mark):
            try:
                with opener(io.BytesIO(data)) as stream:
                    data = stream.read(MAX_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    f"The compressed file is damaged ({error}). Copy it again."
                ) from None
            check_size(len(data))
            break
    return data


def is_workbook(data: bytes) -> bool:
    return data.startswith(_WORKBOOKS)


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        text = repr(cell)
        return text + "0" if text[-4:-3] == "." else text  # 1.234 could be read as thousands.
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())


def _lines(rows: Iterable[Sequence[Any]]) -> list[str]:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(map(_text, row))
        check_size(text.tell())
    return text.getvalue().split("\n")


def workbook_lines(data: bytes, sheet: str | None) -> tuple[list[str], list[str]]:
    """The rows of one sheet, numbered as the spreadsheet numbers them, and a note on which."""
    unreadable = ValueError(
        "The file is an archive, or a damaged or locked workbook. Save the table as CSV."
    )
    if data.startswith(_WORKBOOKS[0]):
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_size(sum(entry.file_size for entry in archive.infolist()))
            if archive.testzip():  # This also shows that the sizes are true.
                raise unreadable
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
            raise unreadable from None
    calamine = library("python_calamine", "A workbook")
    try:
        book = calamine.load_workbook(io.BytesIO(data))
        names = book.sheet_names
        if sheet is None:
            filled = (i for i in range(len(names)) if book.get_sheet_by_index(i).height)
            found = [next(filled, 0)]
        else:
            found = matches(sheet, names) or [i for i in range(len(names)) if i == position(sheet)]
        if not found:
            raise ValueError(f"There is no sheet {sheet!r}. Give --sheet one of {names}.")
        rows = book.get_sheet_by_index(found[0]).to_python(skip_empty_area=False)
    except calamine.CalamineError:
        raise unreadable from None
    note = f"Read the sheet {names[found[0]]!r}, of {names}. Choose another with --sheet."
    return _lines(rows), [note] if sheet is None and len(names) > 1 else []


def parquet_lines(data: bytes, wanted: Sequence[str]) -> list[str]:
    """The names and then the rows. Columns that are not wanted are not unpacked, and stay empty."""
    arrow, parquet = (library(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))

    def rows() -> Iterator[Sequence[Any]]:
        file = parquet.ParquetFile(io.BytesIO(data))
        names = file.schema_arrow.names
        places = {i for x in wanted for i in (*matches(x, names), position(x))}
        read = [name for i, name in enumerate(names) if i in places] or names[:1]
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        sizes = (
            max(x.total_uncompressed_size, 8 * x.num_values)
            for x in chunks
            if x.path_in_schema in read
        )
        check_size(sum(sizes))
        yield names
        for batch in file.iter_batches(1024, columns=read):
            cells = [
                batch.column(x).to_pylist() if x in read else [None] * len(batch) for x in names
            ]
            for row in zip(*cells, strict=True):  # A row of nulls is missing, not blank.
                yield [
                    "NA" if x is None and name in read else x
                    for name, x in zip(names, row, strict=True)
                ]

    try:
        return _lines(rows())
    except (arrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"The Parquet file cannot be read ({error}). Write it again.") from None
