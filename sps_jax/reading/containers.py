"""Compressed files and Parquet, and the limit on what any file may unpack to."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from ..optional import library
from .layout import matches, position

MAX_BYTES, MAX_LINES = 256 * 2**20, 10**7
_PACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_PACKERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


def check_unpacked(size: int, lines: int = 0) -> None:
    """Refuse what unpacks to more than the limit."""
    if size > MAX_BYTES or lines > MAX_LINES:
        raise ValueError(
            "The file, unpacked, is larger than the limit of 256 MiB or ten million lines. Keep "
            "only the rows and columns that you need, or load it in Python and call sps.fit."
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
            check_unpacked(len(data), max(data.count(b"\n"), data.count(b"\r")))
            break
    return data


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


def as_lines(rows: Iterable[Sequence[Any]]) -> list[str]:
    """Rows of cells, as tab-separated text."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow(map(_text, row))
        check_unpacked(text.tell())
    return text.getvalue().split("\n")


def parquet_lines(data: bytes, wanted: Sequence[str]) -> tuple[list[str], dict[str, list[str]]]:
    """The names and then the rows, and the levels of each ordered categorical column.

    Columns that are not wanted are not unpacked, and stay empty.
    """
    orders: dict[str, list[str]] = {}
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
        check_unpacked(sum(sizes), file.metadata.num_rows)
        yield names
        for batch in file.iter_batches(1024, columns=read):
            for name in read:
                if getattr(batch.column(name).type, "ordered", False):
                    levels = map(_text, batch.column(name).dictionary.to_pylist())
                    orders[name] = list(dict.fromkeys([*orders.get(name, []), *levels]))
            cells = [
                batch.column(x).to_pylist() if x in read else [None] * len(batch) for x in names
            ]
            for row in zip(*cells, strict=True):  # A row of nulls is missing, not blank.
                yield [
                    "NA" if x is None and name in read else x
                    for name, x in zip(names, row, strict=True)
                ]

    try:
        return as_lines(rows()), orders
    except (arrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"The Parquet file cannot be read ({error}). Write it again.") from None
