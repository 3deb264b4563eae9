"""Lists, arrays, mappings and any library's frames, as named columns."""

import datetime
import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError

from ...support import cells as text_cells
from ...support import checks
from ...support.labels import row_index

Parts = list[tuple[str, Any]]  # Each column's name, and the column as it was given.


class Columns(NamedTuple):
    """An (n, d) array in which NaN is a missing value. `named` is whether the names were given."""

    names: list[str]
    values: np.ndarray
    named: bool = True

    def holding(self, values: np.ndarray) -> Self:
        return self._replace(values=values)


def row_name(source: Any, position: int) -> str:
    """A row, for a message."""
    index = row_index(source)
    label = "" if index is None else f", index {index[position]}"
    return f"row {position} (counting from 0{label})"


def _wrapped(source: Any) -> Any:
    """A Narwhals frame or series, or else `source` itself."""
    if isinstance(source, np.ndarray):
        return source
    arrow = nw.dependencies.get_pyarrow()
    if arrow and hasattr(getattr(source, "dtype", None), "pyarrow_dtype"):  # Arrow inside pandas.
        source = arrow.array(source)
    if arrow and isinstance(source, arrow.Array):
        source = arrow.chunked_array([source])
    elif arrow and isinstance(source, arrow.RecordBatch):
        source = arrow.table(source)
    found = nw.from_native(source, allow_series=True, pass_through=True)
    return found.collect() if isinstance(found, nw.LazyFrame) else found


def levels_of(source: Any) -> list[Any] | None:
    """A categorical column's levels, if they have an order, or else []. None for other columns."""
    series = _wrapped(source)
    if not isinstance(series, nw.Series) or series.dtype not in (nw.Categorical, nw.Enum):
        return None
    if isinstance(series.dtype, nw.Enum):
        return list(series.dtype.categories)
    kind = series.implementation
    has_order = kind.is_pandas_like() or (kind.is_pyarrow() and nw.is_ordered_categorical(series))
    return series.cat.get_categories().to_list() if has_order else []


def cells_of(source: Any) -> np.ndarray:
    """The values of a column, or of an array without names. Text and levels are objects."""
    if checks.is_traced(source):
        raise TypeError("fit works on concrete data. Under jit or vmap, use interval or region.")
    source = _wrapped(source)
    if isinstance(source, nw.Series):
        has_gaps_in_integers = source.dtype.is_integer() and source.null_count()
        if has_gaps_in_integers or source.dtype in (nw.Categorical, nw.Enum):
            return np.array(source.to_list(), object)
        source = source.to_numpy()
    elif hasattr(source, "toarray"):
        size = 8 * int(np.prod(source.shape))
        checks.fits("This sparse matrix, made dense,", size, checks.MAX_BYTES)
        source = source.toarray()
    if isinstance(source, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(source), np.array(None), source.data)
    try:
        array = np.asarray(source.to_numpy() if hasattr(source, "to_numpy") else source)
    except ValueError:
        raise ValueError("The rows have different lengths. Give each the same columns.") from None
    were_integers = getattr(getattr(source, "dtype", None), "kind", "i") in "iu"
    may_have_merged = were_integers and array.dtype.kind == "f" and (abs(array) >= 2.0**53).any()
    return np.asarray(source, object) if may_have_merged or array.dtype.kind in "SU" else array


def is_missing(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind != "O":
        return cells != cells
    return np.array([x is None or type(x).__name__ == "NAType" or x != x for x in cells], bool)


def named_parts(source: Any) -> Parts | None:
    """The columns of a table that names them; None for anything else."""
    parts: Any
    if isinstance(source, Mapping):
        parts = source.items()
    elif names := getattr(getattr(source, "dtype", None), "names", None):  # A record array.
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


def pick(parts: Parts, name: str, argument: str, hint: str = "") -> Any:
    """The one part with this name."""
    found = [part for each, part in parts if each == name]
    if len(found) > 1:
        raise ValueError(f"{argument} has several columns called {name!r}. Rename all but one.")
    if not found:
        hint = hint or f"Its columns are {[each for each, _ in parts[:30]]}."
        raise ValueError(f"{argument} has no column {name!r}. {hint}")
    return found[0]


def refuse_date(name: str, cell: Any) -> None:
    """Refuse a point or a length of time as a number. The command line's are always text."""
    fault, reason = f"Column {name!r} holds dates or times", "which have no unit as numbers"
    if isinstance(cell, str) and text_cells.is_date(cell):
        remedy = text_cells.date_remedy(name, cell)
        raise ValueError(f"{fault}, such as {cell!r}, {reason}. {remedy}.") from None
    if isinstance(cell, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        raise ValueError(
            f"{fault} (datetime), {reason}. {text_cells.date_remedy(name)}. For a pandas column t, "
            "pass (t - t.min()) / np.timedelta64(1, 'D')."
        ) from None


def is_real(cell: Any) -> bool:
    """Whether a cell is a real number."""
    is_number = isinstance(cell, numbers.Real | decimal.Decimal | np.bool_)
    return is_number and not isinstance(cell, np.timedelta64)


def to_numbers(name: str, source: Any, may_be_complex: bool = False) -> np.ndarray:
    """One column in double precision, with NaN where a value is missing."""
    cells = cells_of(source)
    if cells.ndim != 1:
        raise ValueError(f"Column {name!r} has shape {cells.shape}. Give one number for each row.")
    if cells.dtype.kind in "biuf":
        return cells.astype(float)
    if cells.dtype.kind == "c" and may_be_complex:
        return cells.astype(complex)
    if levels_of(source) is not None:
        raise ValueError(f"Column {name!r} holds categories. Use a formula, or make dummies of it.")
    missing = is_missing(cells)
    for position in np.flatnonzero(~missing).tolist():
        if not is_real(cell := cells[position]):
            refuse_date(name, cell)
            kind = "complex" if np.iscomplexobj(cell) else "text or otherwise not a number"
            raise ValueError(
                f"Column {name!r} has {cell!r} in {row_name(source, position)}, which is {kind}. "
                "Convert the column to real numbers, or use a formula."
            )
    return np.where(missing, np.nan, cells.astype(object)).astype(float)


def read_columns(argument: str, source: Any, stem: str, may_be_complex: bool = False) -> Columns:
    """The columns of `source`. Those without a name are called stem1, stem2, ..."""
    parts = named_parts(source)
    if parts is None:
        cells, name = cells_of(source), getattr(source, "name", None)
        if cells.ndim not in (1, 2):
            raise ValueError(f"{argument} has shape {cells.shape}. Pass a column or a table.")
        single = [("" if name is None else str(name), source)]
        parts = single if cells.ndim == 1 else [("", column) for column in cells.T]
    is_alone = argument == stem and len(parts) == 1
    names = [name or (stem if is_alone else f"{stem}{i}") for i, (name, _) in enumerate(parts, 1)]
    found = [to_numbers(x, part, may_be_complex) for x, (_, part) in zip(names, parts, strict=True)]
    check_lengths(argument, found)
    if not found[0].size:
        raise ValueError(f"{argument} is empty. Pass some rows.")
    return Columns(names, np.stack(found, 1), named=all(name for name, _ in parts))


def check_lengths(argument: str, cells: list[Any]) -> None:
    if len({column.shape for column in cells}) != 1 or cells[0].ndim != 1:
        raise ValueError(f"{argument} must have columns of one length, with one value in each row.")


def read_labels(argument: str, source: Any, n: int) -> Columns:
    """A block length, or labels of any kind, as a column of numbers from 0."""
    labels = cells_of(source)
    if labels.ndim > 1:
        raise ValueError(f"{argument} has shape {labels.shape}. Pass one label for each row.")
    if labels.ndim == 0:
        labels = np.arange(n) // checks.integer(argument, source)
    present, found = ~is_missing(labels), np.full(len(labels), np.nan)
    try:
        found[present] = np.unique(labels[present], return_inverse=True)[1]
    except TypeError:  # Labels of several types have no order.
        found[present] = np.unique(labels[present].astype(str), return_inverse=True)[1]
    return Columns([str(getattr(source, "name", None) or argument)], found[:, None])
