"""Compressed files and Parquet, and the limit on what any file may unpack to."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..optional import library
from .layout import Layout, find_column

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


class Excerpt(NamedTuple):
    """Some columns of a table: their lines, each wanted one's number, and any ordered levels."""

    lines: list[str]
    wanted: list[str]
    orders: dict[str, list[str]]


def parquet_excerpt(data: bytes, wanted: Sequence[str]) -> Excerpt:
    """The names and then the rows of the `wanted` columns. No other column is unpacked."""
    orders: dict[str, list[str]] = {}
    arrow, parquet = (library(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))

    def rows(file: Any, read: list[str]) -> Iterator[Sequence[Any]]:
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        chunks = (group.column(i) for group in groups for i in range(group.num_columns))
        sizes = (
            max(x.total_uncompressed_size, 8 * x.num_values)
            for x in chunks
            if x.path_in_schema in read
        )
        check_unpacked(sum(sizes), file.metadata.num_rows)
        yield read
        for batch in file.iter_batches(1024, columns=read):
            for name in read:
                if getattr(batch.column(name).type, "ordered", False):
                    levels = map(_text, batch.column(name).dictionary.to_pylist())
                    orders[name] = list(dict.fromkeys([*orders.get(name, []), *levels]))
            for row in zip(*(batch.column(name).to_pylist() for name in read), strict=True):
                yield ["NA" if x is None else x for x in row]  # Nulls are missing, not blank.

    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        names = file.schema_arrow.names
        whole = Layout("\t", start=1, names=list(map(_text, names)), width=len(names))
        places = [find_column(name, whole) for name in wanted]
        kept = sorted(set(places))
        lines = as_lines(rows(file, [names[i] for i in kept]))
    except (arrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"The Parquet file cannot be read ({error}). Write it again.") from None
    return Excerpt(lines, [f"@{kept.index(i) + 1}" for i in places], orders)
