"""The sample of a linear model, from columns or from a formula."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...callables import snapshot
from . import formulas
from .columns import Columns, cells_of, named_parts, pick
from .rows import read_tables, usable_rows
from .sample import Sample, check_defined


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
    if isinstance(y, str):
        if intercept or (phi is not None and data is not None):
            raise ValueError("A formula brings its own regressors and intercept. Pass neither.")
        return _from_formula(y, phi if data is None else data, scope, missing, others)
    sources = {"y": y, "phi": phi, **_looked_up(others, named_parts(data))}
    tables = read_tables(sources)
    constant = "intercept" if intercept else "mean" if phi is None else None
    return Sample.of(tables, usable_rows(tables, sources, missing), constant)


def _looked_up(sources: dict[str, Any], parts: Any) -> dict[str, Any]:
    """`blocks` and `weights` may name a column of the data."""
    names = {x: sources[x] for x in ("blocks", "weights") if isinstance(sources[x], str)}
    if names and parts is None:
        raise ValueError(f"{min(names)} names a column. Pass its table as data=.")
    return sources | {argument: pick(parts, name, "data") for argument, name in names.items()}


def _from_formula(
    text: str, data: Any, scope: Mapping[str, Any], missing: str, others: dict[str, Any]
) -> Sample:
    if not (parts := named_parts(data)):
        raise ValueError("A formula needs data=, which is a frame or a dict of named columns.")
    sources, present = {"data": data, **_looked_up(others, parts)}, [name for name, _ in parts]
    reserved = [x for x in others.values() if isinstance(x, str)]
    formula = formulas.parse(text, [name for name in present if name not in reserved])
    outside = formula.outside(scope, rows=cells_of(parts[0][1]).size)
    names = formula.variables(present, outside)
    series, gaps = formulas.as_series([(name, pick(parts, name, "data")) for name in names], "data")

    tables = read_tables(sources, data=Columns(names, np.where(gaps, np.nan, 0)))
    usable = usable_rows(tables, sources, missing)
    if not usable.any():
        raise ValueError("Too few rows: none is complete. Leave out any column that lacks values.")
    kept = {name: column[usable].reset_index(drop=True) for name, column in series.items()}
    encoder = formulas.Encoder.of(formula, kept, outside)
    y, phi = encoder.tables()
    if len(y.names) != 1:
        raise ValueError(f"The left side gives the columns {y.names}. Fit one numeric output.")
    for table in (y, phi):
        check_defined(table, data, np.flatnonzero(usable))

    intercept = None
    if phi.names[0] == "Intercept" and (phi.values[:, 0] == 1).all():
        intercept, phi = "Intercept", Columns(phi.names[1:], phi.values[:, 1:])
    sample = Sample.of(tables, usable, intercept, y=y, phi=phi)
    return sample._replace(formula=encoder._replace(scope=outside and snapshot(outside)))
