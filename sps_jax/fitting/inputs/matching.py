"""New rows and parameter vectors, matched to a fit's columns by name wherever they have names."""

from typing import Any

import numpy as np

from ...support.labels import check_aligned, row_index
from .columns import Columns, Parts, cells_of, named_parts, pick, read_columns, to_numbers


def labelled_parts(source: Any) -> Parts | None:
    """The columns of a table, or the entries of a vector with names, like a frame's row."""
    parts, index = named_parts(source), row_index(source)
    if parts is None and index is not None and np.ndim(source) == 1:
        return [(str(name), x) for name, x in zip(index, np.asarray(source), strict=True)]
    return parts


def as_columns(source: Any) -> Parts:
    """`labelled_parts`, with a single cell as a column of one row."""
    parts = labelled_parts(source) or ()
    return [(name, x if cells_of(x).ndim else [cells_of(x)[()]]) for name, x in parts]


def new_rows(source: Any, fitted: Columns, argument: str) -> np.ndarray:
    """`source` as finite rows of the columns that were `fitted`."""
    wanted, source = fitted.names, [source] if np.isscalar(source) else source
    check_aligned(**{argument: source})
    if wanted and (parts := labelled_parts(source)):
        promised = fitted.named and (len(wanted) > 1 or named_parts(source) is not None)
        if promised or set(wanted) <= {name for name, _ in parts}:
            parts = as_columns(source)
            source = {x: pick(parts, x, argument, f"It needs {wanted}.") for x in wanted}
    rows = read_columns(argument, source, "x", np.iscomplexobj(fitted.values)).values
    if rows.shape == (len(wanted), 1):
        rows = rows.T
    if rows.shape[1] != max(len(wanted), 1):
        raise ValueError(
            f"{argument} has {rows.shape[1]} column(s), but the fit has {wanted}. "
            "Pass those columns, without one for the intercept."
        )
    if not np.isfinite(rows).all():
        row = np.isfinite(rows).all(1).argmin()
        raise ValueError(f"{argument} has NaN or inf in row {row}. Correct or remove that row.")
    return rows


def parameter_points(source: Any, names: list[str], argument: str, fill: Any = None) -> np.ndarray:
    """`source` as finite points of shape (..., d). A name that is left out is worth `fill`."""
    parts = labelled_parts(source)
    labels = [name for name, _ in parts or ()]
    is_numbered = labels == [*map(str, range(len(labels)))] and set(labels) != set(names)
    if parts and len(names) == 1 and named_parts(source) is None:
        is_numbered |= not isinstance(row_index(source)[0], str)  # Several values of the one.
    if parts is not None and not is_numbered:
        if unknown := [name for name in labels if name not in names]:
            raise ValueError(f"{argument} names {unknown[0]!r}, but the parameters are {names}.")
        if twice := [name for name in labels if names.count(name) > 1]:
            raise ValueError(f"Several parameters are called {twice[0]!r}. Pass a plain vector.")
        if fill is not None:
            parts += [(name, fill) for name in set(names) - set(labels)]
        hint = f"Give a value for each of {names}."
        entries = [cells_of(pick(parts, name, argument, hint)) for name in names]
        cells = np.stack(np.broadcast_arrays(*entries), -1)
    else:
        cells = cells_of(source)
        if len(names) == 1 and cells.shape[-1:] != (1,):
            cells = cells[..., None]
    if cells.shape[-1:] != (len(names),):
        raise ValueError(
            f"{argument} has shape {cells.shape}, but there are {len(names)} parameters: {names}. "
            "Give a value for each."
        )
    flat = cells.reshape(-1, len(names))
    points = np.stack([to_numbers(name, x) for name, x in zip(names, flat.T, strict=True)], -1)
    if not (is_finite := np.isfinite(points).all(0)).all():
        raise ValueError(
            f"{argument} has None, NaN or inf for {names[is_finite.argmin()]!r}. Give a number for "
            "every parameter; to test one alone, use test(name, value)."
        )
    return points.reshape(cells.shape)


def contrast(c: Any, names: list[str]) -> np.ndarray:
    """One vector of weights, from a name, {name: weight} or a vector."""
    weights = parameter_points({c: 1} if isinstance(c, str) else c, names, "c", fill=0)
    if weights.ndim != 1 or not weights.any():
        raise ValueError("c must be a name, {name: weight} or one vector, and not all zeros.")
    return weights
