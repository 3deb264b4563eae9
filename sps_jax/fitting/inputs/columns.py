"""Lists, arrays, mappings and any library's frames, as named columns."""

import datetime
import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from ...support import cells as text_cells
from ...support import checks
from ...support.labels import row_index


class Columns(NamedTuple):
    """An (n, d) array in which NaN is a missing value. `named` is whether the names were given."""

    names: list[str]
    values: np.ndarray
    named: bool


class Cells(NamedTuple):
    """One column as it is held. `categories` are its levels, if it is declared categorical."""

    values: np.ndarray
    categories: list[Any] | None = None

    @property
    def missing(self) -> np.ndarray:
        if self.values.dtype.kind == "O":
            return np.array([*map(_is_missing, self.values)], bool)
        return self.values != self.values


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell


def row_name(source: Any, position: int) -> str:
    """A row, for a message."""
    index = row_index(source)
    label = "" if index is None else f", index {index[position]}"
    return f"row {position} (counting from 0{label})"


def _wrapped(source: Any) -> Any:
    """A Narwhals frame or series, or else `source` itself."""
    arrow = nw.dependencies.get_pyarrow()
    if arrow and hasattr(getattr(source, "dtype", None), "pyarrow_dtype"):  # Arrow inside pandas.
        source = arrow.array(source)
    if arrow and isinstance(source, arrow.Array):
        source = arrow.chunked_array([source])
    elif arrow and isinstance(source, arrow.RecordBatch):
        source = arrow.table(source)
    found = nw.from_native(source, allow_series=True, pass_through=True)
    return found.collect() if isinstance(found, nw.LazyFrame) else found


def _rounds_integers(array: np.ndarray) -> bool:
    """Whether floats are so large that, if they were made from integers, some may have merged."""
    return array.dtype.kind == "f" and array.ndim == 1 and bool((np.abs(array) >= 2.0**53).any())


def cells_of(source: Any) -> Cells:
    """The values of a column, or of an array without names."""
    if checks.is_traced(source):
        raise TypeError("fit works on concrete data. Under jit or vmap, use interval or region.")
    source = _wrapped(source)
    if isinstance(source, nw.Series):
        if source.dtype in (nw.Categorical, nw.Enum):
            kind = source.implementation
            ordered = source.dtype == nw.Enum or kind.is_pandas_like()
            ordered |= kind.is_pyarrow() and nw.is_ordered_categorical(source)
            categories = source.cat.get_categories().to_list() if ordered else []
            return Cells(np.array(source.to_list(), object), categories)
        if source.dtype.is_integer() and _rounds_integers(source.to_numpy()):
            return Cells(np.array(source.to_list(), object))
        source = source.to_numpy()
    elif hasattr(source, "toarray"):  # A sparse matrix.
        checks.fits(
            "This sparse matrix, made dense,", 8 * int(np.prod(source.shape)), checks.MAX_BYTES
        )
        source = source.toarray()
    if isinstance(source, np.ma.MaskedArray):
        return Cells(np.where(np.ma.getmaskarray(source), np.array(None), source.data))
    try:
        array = np.asarray(source.to_numpy() if hasattr(source, "to_numpy") else source)
    except ValueError:
        raise ValueError("The rows have different lengths. Give each the same columns.") from None
    may_hold_integers = getattr(getattr(source, "dtype", None), "kind", "i") in "iu"
    if array.dtype.kind in "SU" or (may_hold_integers and _rounds_integers(array)):
        return Cells(np.asarray(source, dtype=object))
    return Cells(array)


def named_parts(source: Any) -> list[tuple[str, Any]] | None:
    """The columns of a table that names them; None for anything else."""
    names = getattr(getattr(source, "dtype", None), "names", None)
    parts: Any
    if isinstance(source, Mapping):
        parts = source.items()
    elif names:  # A record array.
        parts = ((name, source[name]) for name in names)
    elif hasattr(source, "design_info") and not hasattr(source, "columns"):  # From patsy.
        parts = zip(source.design_info.column_names, np.asarray(source).T, strict=True)
    elif hasattr(source, "coords") and source.ndim == 2 and source.dims[1] in source.indexes:
        parts = zip(source.indexes[source.dims[1]], source.T, strict=True)
    else:
        try:
            frame = _wrapped(source)
        except DuplicateError:  # Only pandas lets columns share a name.
            return [(str(name), part) for name, part in source.items()]
        if not isinstance(frame, nw.DataFrame):
            return None
        parts = ((name, frame.get_column(name).to_native()) for name in frame.columns)
    return [("" if name is None else str(name), part) for name, part in parts]


def pick(parts: list[tuple[str, Any]], name: str, argument: str, hint: str = "") -> Any:
    """The one part with this name."""
    found = [part for each, part in parts if each == name]
    if len(found) > 1:
        raise ValueError(
            f"{argument} has {len(found)} columns called {name!r}. Rename all but one."
        )
    if not found:
        there = [each for each, _ in parts[:30]]
        raise ValueError(
            f"{argument} has no column {name!r}. {hint or f'Its columns are {there}.'}"
        )
    return found[0]


def date_message(name: str, cell: Any) -> str:
    """What to say of dates like this `cell` that are used as numbers.

    The command line's dates are always text, so advice that needs Python is kept from those.
    """
    fault = f"Column {name!r} holds dates or times"
    if isinstance(cell, str):
        remedy = text_cells.date_remedy(name, cell)
        return f"{fault}, such as {cell!r}, which have no unit as numbers. {remedy}."
    return (
        f"{fault} (datetime), which have no unit as numbers. {text_cells.date_remedy(name)}. For a "
        "pandas column t, pass (t - t.min()) / np.timedelta64(1, 'D')."
    )


def is_date(cell: Any) -> bool:
    """Whether a cell is a point in time or a length of time, or is text that reads as one."""
    if isinstance(cell, str):
        return text_cells.is_date(cell)
    return isinstance(cell, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def is_real(cell: Any) -> bool:
    """Whether a cell is a real number."""
    return isinstance(cell, numbers.Real | decimal.Decimal | np.bool_) and not is_date(cell)


def to_numbers(name: str, source: Any) -> np.ndarray:
    """One column in float64, with NaN where a value is missing."""
    cells = cells_of(source)
    array = cells.values
    if array.ndim != 1:
        raise ValueError(f"Column {name!r} has shape {array.shape}. Give one number for each row.")
    if array.dtype.kind in "mM":
        raise ValueError(date_message(name, None))
    if cells.categories is not None:
        raise ValueError(
            f"Column {name!r} holds categories. Use a formula, or convert it to dummies."
        )
    if array.dtype.kind == "c":
        raise ValueError(f"Column {name!r} holds {array.dtype} values. Convert it to real numbers.")
    if array.dtype.kind != "O":
        return array.astype(np.float64)
    missing = cells.missing
    for position in np.flatnonzero(~missing).tolist():
        if is_date(cell := array[position]):
            raise ValueError(date_message(name, cell))
        if not is_real(cell):
            raise ValueError(
                f"Column {name!r} has {cell!r} in {row_name(source, position)}, which is text or "
                "otherwise not a number. Convert the column to numbers, or use a formula."
            )
    return np.where(missing, np.nan, array).astype(np.float64)


def read_columns(argument: str, source: Any, stem: str) -> Columns:
    """The columns of `source`. Those without a name are called stem1, stem2, ..."""
    parts = named_parts(source)
    if parts is None:
        array = cells_of(source).values
        if array.ndim not in (1, 2):
            raise ValueError(
                f"{argument} has shape {array.shape}. Pass a column or a table of columns."
            )
        name = getattr(source, "name", None)
        single = [("" if name is None else str(name), source)]
        parts = single if array.ndim == 1 else [("", column) for column in array.T]
    names = [name or f"{stem}{i}" for i, (name, _) in enumerate(parts, 1)]
    named = all(name for name, _ in parts)
    if argument == stem and not named and len(parts) == 1:
        names = [stem]
    columns = [to_numbers(name, part) for name, (_, part) in zip(names, parts, strict=True)]
    if not columns or not len(columns[0]):
        raise ValueError(f"{argument} is empty. Pass at least one column with some rows.")
    if len({len(column) for column in columns}) > 1:
        raise ValueError(f"The columns of {argument} differ in length. Give each the same rows.")
    return Columns(names, np.stack(columns, 1), named)


def read_labels(argument: str, source: Any, n: int) -> Columns:
    """A block length, or labels of any kind, as a column of numbers from 0."""
    cells = cells_of(source)
    labels = cells.values
    if labels.ndim == 0:
        found = np.arange(n) // checks.integer(argument, source) * 1.0
    elif labels.ndim > 1:
        raise ValueError(f"{argument} has shape {labels.shape}. Pass one label for each row.")
    else:
        missing = cells.missing
        present, found = labels[~missing], np.full(len(labels), np.nan)
        try:
            found[~missing] = np.unique(present, return_inverse=True)[1]
        except TypeError:  # Labels of several types have no order.
            found[~missing] = np.unique(present.astype(str), return_inverse=True)[1]
    return Columns([str(getattr(source, "name", None) or argument)], found[:, None], True)
