"""The sample of a curve, whose x may come in any of the forms that SciPy takes."""

from typing import Any, Literal

import numpy as np

from ..core.labels import check_aligned
from . import columns
from .rows import kept_rows, read_tables, usable_rows
from .sample import Sample

# A vector, an array with a row for each variable, or the names of a table's columns.
Form = Literal["vector", "rows"] | tuple[str, ...]


def as_table(x: Any) -> tuple[Any, Form]:
    """x with a column for each variable, and the form in which it was given."""
    if (parts := columns.named_parts(x)) is not None:
        return x, tuple(name for name, _ in parts)
    if np.ndim(x) < 2:
        return x, "vector"
    rows = x if isinstance(x, list | tuple) else np.asarray(x)
    variables = {f"x{i}": row for i, row in enumerate(rows, 1)}
    check_aligned(x=variables)
    return variables, "rows"


def in_form(table: Any, form: Form) -> Any:
    """An (n, variables) array in the form that the caller's function expects."""
    if form == "vector":
        return table[:, 0]
    if form == "rows":
        return table.T
    return dict(zip(form, table.T, strict=True))


def curve_sample(x: Any, y: Any, *, sigma: Any, blocks: Any, missing: str) -> tuple[Sample, Form]:
    """The rows in use, with 1/sigma² for their weights, and the form of x."""
    table, form = as_table(x)
    if form == "rows" and len(table) == np.size(y) != len(table["x1"]):
        raise ValueError(f"x has shape {np.shape(x)}, but needs a row for each variable. Pass x.T.")
    sources = {"y": y, "x": table, "sigma": sigma, "blocks": blocks}
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    tables = kept_rows(tables, usable)
    if sigma is not None:
        if not tables["sigma"].values.all():
            raise ValueError(
                "sigma has a zero, which would give a row infinite weight. Use positive values."
            )
        tables["weights"] = tables["sigma"]._replace(values=tables["sigma"].values ** -2.0)
    return Sample.of(tables | {"phi": tables["x"]}, len(usable)), form
