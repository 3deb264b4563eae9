"""Arguments as tables of equal length, and which of their rows can be used."""

from typing import Any

import numpy as np

from ...support.labels import check_aligned
from . import columns
from .columns import Columns

_LABELS = ("blocks", "experiments")


def read_tables(sources: dict[str, Any], total: int | None = None) -> dict[str, Columns]:
    """Each argument that is given, as a table. Labels come last, when the length is known."""
    check_aligned(**sources)
    stems = {"phi": "x", "instruments": "z"}
    tables = {
        name: columns.read_columns(name, source, stems.get(name, name))
        for name, source in sources.items()
        if (source is not None or name == "y") and name not in (*_LABELS, "data")
    }
    for name in {"y", "weights", "sigma"} & set(tables):
        if (width := len(tables[name].names)) != 1:
            remedy = "Fit one output at a time" if name == "y" else "Give one value for each row"
            raise ValueError(f"{name} has {width} columns. {remedy}.")
    for name in _LABELS:
        if sources.get(name) is not None:
            length = total or len(next(iter(tables.values())).values)
            tables[name] = columns.read_labels(name, sources[name], length)
    return tables


def _refuse(found: np.ndarray, table: Columns, source: Any, what: str, remedy: str) -> None:
    if found.any():
        row, column = np.argwhere(found)[0]
        where = columns.row_name(source, row)
        raise ValueError(f"Column {table.names[column]!r} has {what} in {where}. {remedy}.")


def usable_rows(
    tables: dict[str, Columns], sources: dict[str, Any], missing: str | None
) -> np.ndarray:
    """Which rows have no missing value. `missing` says if the others may go; None if none can."""
    if missing not in ("raise", "drop", None):
        raise ValueError(f'missing is {missing!r}. Use "raise" or "drop".')
    first = next(iter(tables))
    usable = np.ones(len(tables[first].values), bool)
    for argument, table in tables.items():
        if len(table.values) != len(usable):
            raise ValueError(
                f"{first} has {len(usable)} rows, but {argument} has {len(table.values)}. "
                "Give both one row for each observation."
            )
        absent, source = np.isnan(table.values), sources[argument]
        _refuse(np.isinf(table.values), table, source, "inf", "Correct or remove that row")
        if argument in ("weights", "sigma"):
            remedy = f"Use {argument} of 0 or more"
            _refuse(table.values < 0, table, source, "a negative value", remedy)
        if missing != "drop":
            remedy = "Fill it in" if missing is None else 'Fill it in, or pass missing="drop"'
            _refuse(absent, table, source, "a missing value (NaN)", remedy)
        usable &= ~absent.any(1)
    return usable


def kept_rows(tables: dict[str, Columns], rows: np.ndarray) -> dict[str, Columns]:
    """The tables, with only these `rows`."""
    return {name: table._replace(values=table.values[rows]) for name, table in tables.items()}


def check_defined(table: Columns, source: Any, places: np.ndarray) -> None:
    """Refuse a formula's term that is not finite. `places` are the rows' positions in `source`."""
    undefined = np.argwhere(~np.isfinite(table.values))
    if len(undefined):
        row, column = undefined[0]
        raise ValueError(
            f"The term {table.names[column]!r} is {table.values[row, column]} in "
            f"{columns.row_name(source, places[row])}. Remove that row, or change the term."
        )
