"""Arguments as tables of equal length, and which of their rows can be used."""

from typing import Any

import numpy as np

from ...support.labels import check_aligned
from .columns import Columns, read_columns, read_labels, row_name

_STEMS = {"phi": "x", "instruments": "z"}


def read_tables(sources: dict[str, Any], **already_read: Columns) -> dict[str, Columns]:
    """Each argument that is given, as a table. The first cannot be left out."""
    check_aligned(**sources)
    tables = dict(already_read)
    for name, source in sources.items():
        if name in tables or (source is None and tables):
            continue
        if name in ("blocks", "experiments"):
            tables[name] = read_labels(name, source, len(next(iter(tables.values())).values))
        else:
            tables[name] = read_columns(name, source, _STEMS.get(name, name))
    for name in {"y", "weights", "sigma"} & set(tables):
        if (width := len(tables[name].names)) != 1:
            remedy = "Fit one output at a time" if name == "y" else "Give one value for each row"
            raise ValueError(f"{name} has {width} columns. {remedy}.")
    return tables


def _refuse(found: np.ndarray, table: Columns, source: Any, what: str, remedy: str) -> None:
    if found.any():
        row, column = np.argwhere(found)[0]
        name = table.names[column]
        raise ValueError(f"Column {name!r} has {what} in {row_name(source, row)}. {remedy}.")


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
            _refuse(table.values < 0, table, source, "a negative value", "Use none below 0")
        if missing != "drop":
            remedy = "Fill it in" if missing is None else 'Fill it in, or pass missing="drop"'
            _refuse(absent, table, source, "a missing value (NaN)", remedy)
        usable[np.nonzero(absent)[0]] = False
    return usable
