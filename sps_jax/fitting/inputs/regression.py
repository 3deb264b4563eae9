"""The sample of a linear model, from columns or from a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import columns, formulas
from .columns import Cells, Columns
from .rows import check_defined, kept_rows, read_tables, usable_rows
from .sample import Sample


def regression_sample(
    y: Any,
    phi: Any,
    *,
    data: Any,
    scope: Mapping[str, Any],
    intercept: bool,
    missing: str,
    **others: Any,
) -> Sample:
    """`others` are the instruments, blocks and weights. `scope` has the caller's names."""
    if not isinstance(y, str):
        return _from_columns({"y": y, "phi": phi, **others}, data, intercept, missing)
    if intercept or (phi is not None and data is not None):
        raise ValueError("A formula brings its own regressors and intercept. Pass neither.")
    return _from_formula(y, phi if data is None else data, scope, missing, others)


def _look_up(sources: dict[str, Any], parts: list[tuple[str, Any]] | None) -> dict[str, Any]:
    """`blocks` and `weights` may name a column of the data."""
    found = dict(sources)
    for name in ("blocks", "weights"):
        if isinstance(sources[name], str):
            if parts is None:
                raise ValueError(
                    f"{name} names a column, {sources[name]!r}. Pass its table as data=."
                )
            found[name] = columns.pick(parts, sources[name], "data")
    return found


def _from_columns(given: dict[str, Any], data: Any, intercept: bool, missing: str) -> Sample:
    sources = _look_up(given, columns.named_parts(data))
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    if intercept:
        constant = "intercept"
    elif given["phi"] is None:
        constant = "mean"
    else:
        constant = None
    return Sample.of(kept_rows(tables, usable), len(usable), constant)


def _check_columns(cells: dict[str, Cells]) -> None:
    shapes = {column.values.shape for column in cells.values()}
    if len(shapes) != 1 or any(len(shape) != 1 or shape == (0,) for shape in shapes):
        raise ValueError("The formula's columns must be equally long, with one value for each row.")


def _from_formula(
    text: str, data: Any, scope: Mapping[str, Any], missing: str, others: dict[str, Any]
) -> Sample:
    parts = columns.named_parts(data)
    if not parts:
        raise ValueError("A formula needs data=, which is a frame or a dict of named columns.")
    sources, present = _look_up({"data": data, **others}, parts), [name for name, _ in parts]
    reserved = [x for x in others.values() if isinstance(x, str)]
    formula = formulas.parse(text, [name for name in present if name not in reserved])
    known = formula.outside(scope, rows=columns.cells_of(parts[0][1]).values.size)
    cells = {
        name: columns.cells_of(columns.pick(parts, name, "data"))
        for name in formula.variables(present, known)
    }
    _check_columns(cells)

    gaps = np.stack([np.where(x.missing, np.nan, 0) for x in cells.values()], 1)
    tables = {"data": Columns(list(cells), gaps, named=True), **read_tables(sources, len(gaps))}
    usable = usable_rows(tables, sources, missing)
    if not usable.any():
        raise ValueError(
            "Too few rows: every one has a missing value. Leave out the column that lacks them."
        )

    kept = {name: Cells(x.values[usable], x.categories) for name, x in cells.items()}
    design = formulas.Encoder(formula, kept, known)
    y, phi = design.tables()
    if len(y.names) != 1:
        raise ValueError(
            f"The formula's left side gives the columns {y.names}. Fit one numeric output."
        )
    for table in (y, phi):
        check_defined(table, data, np.flatnonzero(usable))

    design, intercept = design.frozen(phi), None
    if phi.names[0] == "Intercept" and (phi.values[:, 0] == 1).all():
        intercept, phi = "Intercept", Columns(phi.names[1:], phi.values[:, 1:], named=True)
    tables = kept_rows(tables, usable) | {"y": y, "phi": phi}
    return Sample.of(tables, len(usable), intercept)._replace(formula=design)
