"""The wanted columns of a Parquet file. No other column is unpacked."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

from ...optional import library
from .columns import find_column
from .lines import cell_text, check_unpacked, tabbed_lines

Orders = dict[str, list[str]]


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def _check_size(metadata: Any, names: list[str]) -> None:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    read = [x for x in chunks if x.path_in_schema in names]
    size = sum(max(x.total_uncompressed_size, 8 * x.num_values) for x in read)
    check_unpacked(size, metadata.num_rows)


def _rows(file: Any, names: list[str], orders: Orders) -> Iterator[list[Any]]:
    """The header and the rows. The levels of ordered columns are added to `orders`."""
    yield names
    for batch in file.iter_batches(1024, columns=names):
        for name in names:
            if getattr(batch.column(name).type, "ordered", False):
                levels = map(cell_text, batch.column(name).dictionary.to_pylist())
                orders[name] = list(dict.fromkeys([*orders.get(name, []), *levels]))
        for row in zip(*(batch.column(name).to_pylist() for name in names), strict=True):
            yield ["NA" if x is None else x for x in row]  # Nulls are missing, not blank.


def excerpt(data: bytes, wanted: Sequence[str]) -> tuple[list[str], list[str], Orders]:
    """The lines of the `wanted` columns, each one's number in them, and any ordered levels."""
    arrow, parquet = (library(name, "Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    orders: Orders = {}
    try:
        file = parquet.ParquetFile(io.BytesIO(data))
        header = file.schema_arrow.names
        places = [find_column(x, list(map(cell_text, header)), len(header)) for x in wanted]
        kept = sorted(set(places))
        names = [header[i] for i in kept]
        _check_size(file.metadata, names)
        lines = tabbed_lines(_rows(file, names, orders))
    except (arrow.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"The Parquet file cannot be read ({error}). Write it again.") from None
    return lines, [f"@{kept.index(i) + 1}" for i in places], orders
