"""Lists, arrays and pandas or Polars objects as named float64 columns, importing neither."""

import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core import checks


class Columns(NamedTuple):
    """An (n, d) array in which NaN is a missing value. `named` is whether the names were given."""

    names: list[str]
    values: np.ndarray
    named: bool


def _index(source: Any) -> Any:
    index = getattr(source, "index", None)
    return index if hasattr(index, "equals") else None


def row_name(source: Any, position: int) -> str:
    """A row, for a message."""
    index = _index(source)
    label = "" if index is None else f", index {index[position]}"
    return f"row {position} (counting from 0{label})"


def check_indexes(**sources: Any) -> None:
    """Refuse pandas inputs whose rows would be matched by position against their labels."""
    flat = [
        (name, part)
        for name, source in sources.items()
        for part in (source.values() if isinstance(source, Mapping) else [source])
        if _index(part) is not None
    ]
    for name, part in flat[1:]:
        if not part.index.equals(flat[0][1].index):
            raise ValueError(
                f"The indexes of {flat[0][0]} and {name} differ, so their rows may not belong "
                "together. Align them (reindex or join), or pass .to_numpy() to match by position."
            )


def _array(source: Any) -> np.ndarray:
    if checks.is_traced(source):
        raise TypeError("fit works on concrete data. Under jit or vmap, use interval or region.")
    if isinstance(source, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(source), np.array(None), source.data)
    try:
        array = np.asarray(source.to_numpy() if hasattr(source, "to_numpy") else source)
    except ValueError:
        raise ValueError("The rows have different lengths. Give each the same columns.") from None
    return np.asarray(source, dtype=object) if array.dtype.kind in "SU" else array


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def _numbers(name: str, source: Any) -> np.ndarray:
    array = _array(source)
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} has shape {array.shape}. Give one number for each row.")
    categorical = str(getattr(source, "dtype", "")).lower().startswith(("categor", "enum"))
    if categorical or array.dtype.kind in "cmM":
        kind = "categories" if categorical else f"{array.dtype} values"
        raise ValueError(f"Column {name!r} holds {kind}. Convert it to real numbers or dummies.")
    if array.dtype.kind != "O":
        return array.astype(np.float64)
    for position, cell in enumerate(array):
        if not (isinstance(cell, numbers.Real | decimal.Decimal | np.bool_) or _is_missing(cell)):
            raise ValueError(
                f"Column {name!r} has {cell!r} in {row_name(source, position)}, which is text or "
                "otherwise not a number. Convert the column to numbers."
            )
    return np.array([np.nan if _is_missing(cell) else cell for cell in array], np.float64)


def read_columns(argument: str, source: Any, stem: str) -> Columns:
    """The columns of `source`. Those without a name are called stem1, stem2, ..."""
    parts: list[tuple[Any, Any]]
    if isinstance(source, Mapping):
        parts = list(source.items())
    elif hasattr(source, "get_columns"):
        parts = [(column.name, column) for column in source.get_columns()]
    elif hasattr(source, "columns") and hasattr(source, "items"):
        parts = list(source.items())
    elif (array := _array(source)).ndim == 1:
        parts = [(getattr(source, "name", None), source)]
    elif array.ndim == 2:
        parts = [(None, column) for column in array.T]
    else:
        raise ValueError(
            f"{argument} has shape {array.shape}. Pass a column or a table of columns."
        )
    names = [f"{stem}{i}" if x in (None, "") else str(x) for i, (x, _) in enumerate(parts, 1)]
    named = all(name not in (None, "") for name, _ in parts)
    if argument == "y" and not named and len(parts) == 1:
        names = ["y"]
    columns = [_numbers(name, part) for name, (_, part) in zip(names, parts, strict=True)]
    if not columns or not len(columns[0]):
        raise ValueError(f"{argument} is empty. Pass at least one column with some rows.")
    if len({len(column) for column in columns}) > 1:
        raise ValueError(f"The columns of {argument} differ in length. Give each the same rows.")
    return Columns(names, np.stack(columns, 1), named)


def read_blocks(source: Any, n: int) -> Columns:
    """A block length, or labels of any kind, as a column of block numbers."""
    labels = _array(source)
    if labels.ndim == 0:
        found = np.arange(n) // checks.integer("blocks", source) * 1.0
    elif labels.ndim > 1:
        raise ValueError(f"blocks has shape {labels.shape}. Pass a length, or one label a row.")
    else:
        missing = np.array([*map(_is_missing, labels)], bool)
        present, found = labels[~missing], np.full(len(labels), np.nan)
        try:
            found[~missing] = np.unique(present, return_inverse=True)[1]
        except TypeError:  # Labels of several types have no order.
            found[~missing] = np.unique(present.astype(str), return_inverse=True)[1]
    return Columns([str(getattr(source, "name", None) or "blocks")], found[:, None], True)
