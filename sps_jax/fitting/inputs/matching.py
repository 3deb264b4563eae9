"""New rows and parameter vectors, matched to a fit's columns by name wherever they have names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...support.labels import check_aligned, row_index
from .columns import Columns, cells_of, named_parts, pick, read_columns, to_numbers


def labelled_parts(source: Any) -> list[tuple[str, Any]] | None:
    """The columns of a table, or the entries of a vector with names, like a frame's row."""
    parts, index = named_parts(source), row_index(source)
    if parts is None and index is not None and np.ndim(source) == 1:
        return [(str(name), x) for name, x in zip(index, np.asarray(source), strict=True)]
    return parts


def as_column(part: Any) -> Any:
    """A column, from a column or from one cell."""
    return part if cells_of(part).values.ndim else [cells_of(part).values[()]]


def _is_numbered(parts: list[tuple[str, Any]]) -> bool:
    return [name for name, _ in parts] == [str(i) for i in range(len(parts))]


def new_rows(source: Any, fitted: Columns, argument: str) -> np.ndarray:
    """`source` as finite rows of the columns that were `fitted`."""
    wanted, source = fitted.names, [source] if np.isscalar(source) else source
    if isinstance(source, Mapping):
        check_aligned(**{argument: source})
    parts = labelled_parts(source)
    if parts is not None and wanted:
        is_table = named_parts(source) is not None
        promised = fitted.named and (is_table or len(wanted) > 1)
        if promised or set(wanted) <= {name for name, _ in parts}:
            hint = f"It needs {wanted}."
            source = {x: as_column(pick(parts, x, argument, hint)) for x in wanted}
    rows = read_columns(argument, source, "x").values
    if rows.shape == (len(wanted), 1):
        rows = rows.T
    if rows.shape[1] != max(len(wanted), 1):
        raise ValueError(
            f"{argument} has {rows.shape[1]} column(s), but the fit has {wanted}. "
            "Pass those columns, without one for the intercept."
        )
    if not np.isfinite(rows).all():
        row = np.argwhere(~np.isfinite(rows))[0, 0]
        raise ValueError(f"{argument} has NaN or inf in row {row}. Correct or remove that row.")
    return rows


def parameter_points(source: Any, names: list[str], argument: str, fill: Any = None) -> np.ndarray:
    """`source` as finite points of shape (..., d). A name that is left out is worth `fill`."""
    parts = labelled_parts(source)
    is_series = parts is not None and named_parts(source) is None
    if is_series and len(names) == 1 and not isinstance(row_index(source)[0], str):
        parts = None  # Several values of the one parameter.
    if parts is not None and (not _is_numbered(parts) or {x for x, _ in parts} == set(names)):
        if unknown := [name for name, _ in parts if name not in names]:
            raise ValueError(f"{argument} names {unknown[0]!r}, but the parameters are {names}.")
        if twice := [name for name, _ in parts if names.count(name) > 1]:
            raise ValueError(f"Several parameters are called {twice[0]!r}. Pass a plain vector.")
        if fill is not None:
            parts += [(name, fill) for name in set(names) - {x for x, _ in parts}]
        hint = f"Give a value for each of {names}."
        entries = [cells_of(pick(parts, name, argument, hint)).values for name in names]
        cells = np.stack(np.broadcast_arrays(*entries), -1)
    else:
        cells = cells_of(source).values
        if len(names) == 1 and cells.shape[-1:] != (1,):
            cells = cells[..., None]
    if cells.shape[-1:] != (len(names),):
        raise ValueError(
            f"{argument} has shape {cells.shape}, but there are {len(names)} parameters: {names}. "
            "Give a value for each."
        )
    flat = cells.reshape(-1, len(names))
    points = np.stack([to_numbers(name, x) for name, x in zip(names, flat.T, strict=True)], -1)
    if not np.isfinite(points).all():
        name = names[np.argwhere(~np.isfinite(points))[0, 1]]
        raise ValueError(
            f"{argument} has None, NaN or inf for {name!r}. Give a number for every parameter; "
            "to test one alone, use test(name, value)."
        )
    return points.reshape(cells.shape)


def contrast(c: Any, names: list[str]) -> np.ndarray:
    """One vector of weights, from a name, {name: weight} or a vector."""
    weights = parameter_points({c: 1} if isinstance(c, str) else c, names, "c", fill=0)
    if weights.ndim != 1 or not weights.any():
        raise ValueError("c must be a name, {name: weight} or one vector, and not all zeros.")
    return weights
