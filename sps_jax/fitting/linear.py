"""`fit`: from a user's data to a checked answer, in float64."""

import math
from typing import Any, Literal

import numpy as np

from ..core import checks
from ..core.levels import level_for
from ..core.perturbations import check_signs_fit, key_from
from ..core.regions import check_size
from ..kernels.platform import true_float64
from ..tables import columns
from ..tables.columns import Columns
from .programs import solve
from .result import Fit, Float64Region


def _usable_rows(tables: dict[str, Columns], sources: dict[str, Any], missing: str) -> np.ndarray:
    usable = np.ones(len(tables["y"].values), bool)
    for argument, table in tables.items():
        if len(table.values) != len(usable):
            raise ValueError(
                f"y has {len(usable)} rows, but {argument} has {len(table.values)}. "
                "Give both one row for each observation."
            )
        absent = np.isnan(table.values)
        faults = [(np.isinf(table.values), "inf", "Correct or remove that row")]
        if missing == "raise":
            faults.append((absent, "a missing value (NaN)", 'Fill it in, or pass missing="drop"'))
        for found, what, remedy in faults:
            if found.any():
                row, column = np.argwhere(found)[0]
                where = columns.row_name(sources[argument], row)
                raise ValueError(f"Column {table.names[column]!r} has {what} in {where}. {remedy}.")
        usable &= ~absent.any(1)
    return usable


def _dependent(names: list[str], values: np.ndarray) -> tuple[float, str]:
    """How nearly the columns are dependent, from 0 to 1, and a sentence on those involved."""
    peaks = np.abs(values).max(0)
    if not peaks.all():
        return 0, f"Column {names[peaks.argmin()]!r} is zero in every row. Leave it out."
    scaled = values / peaks
    _, singular, axes = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0), full_matrices=False)
    involved = ", ".join(repr(x) for x, w in zip(names, axes[-1], strict=True) if abs(w) > 1e-6)
    return singular[-1], (
        f"Columns {involved} are collinear: one is a combination of the others, to rounding. "
        "Leave one of them out."
    )


def _why_undefined(phi: Columns, psi: Columns | None) -> str:
    size, sentence = min(_dependent(x.names, x.values) for x in (phi, psi) if x is not None)
    if size < 1e-9:
        return sentence
    if psi is None:
        return "The estimate is beyond the range of float64. Rescale y or the columns."
    return "The instruments are uncorrelated with a combination of the regressors. Choose others."


def _units_needed(d: int, miss: float) -> int:
    """The fewest rows at which sign rows with under d rows on a side are safely rarer than q/m."""
    n = 2 * d
    while 2 * sum(math.comb(n, k) for k in range(d)) / 2**n > 0.8 * miss:
        n += 1
    return n


def _explain(
    names: list[str], ends: np.ndarray, miss: float, rows: int, blocks: int | None, weak: bool
) -> list[str]:
    """A sentence on an empty or unbounded result."""
    if np.isfinite(ends).all():
        return []
    if (ends[0] > ends[1]).any():
        what = "The region is empty: too many sign patterns tie with the data, and lost the draw"
    else:
        open_ended = (repr(x) for x, end in zip(names, ends.T, strict=True) if np.isinf(end).any())
        what = f"The interval is unbounded for {', '.join(open_ended)}"
    needed, needed_blocks = _units_needed(len(names), miss), _units_needed(1, miss)
    level = f"{100 * (1 - miss):.10g} % confidence"
    if rows < needed:
        why = f"{level} needs at least {needed} rows here, and there are {rows}. Add rows"
    elif blocks is not None and blocks < needed_blocks:
        why = f"{level} needs at least {needed_blocks} blocks, and there are {blocks}. Add blocks"
    elif weak:
        why = "The instruments say too little about the regressors. Find stronger ones, add rows"
    else:
        why = (
            f"At {level} a column must be nonzero in at least {needed_blocks} rows or blocks, "
            "and vary apart from the others. Add such rows"
        )
    return [f"{what}. {why}, or lower the confidence."]


def _with_intercept(table: Columns) -> Columns:
    values = np.column_stack([np.ones(len(table.values)), table.values])
    return table._replace(names=["intercept", *table.names], values=values)


def fit(
    y: Any,
    phi: Any = None,
    *,
    confidence: float = 0.95,
    key: Any = 0,
    m: int | None = None,
    intercept: bool = False,
    blocks: Any = None,
    instruments: Any = None,
    missing: Literal["raise", "drop"] = "raise",
    max_bytes: float = checks.MAX_BYTES,
) -> Fit:
    """SPS confidence intervals for θ in y = φθ + noise, for independent, symmetric noise.

    Data may be lists, arrays, dicts of columns, or pandas or Polars objects. Without `phi` the
    parameter is y's centre. `key` is an integer or a JAX key, and m is by default the smallest
    valid one from 1,000 up. `blocks` is a length or one label a row. `instruments` has a column
    for each of `phi`; the intercept is its own. A region beyond `max_bytes` (4 GiB) is refused.

    >>> fit([10.2, 9.7, 10.4, 9.9, 10.1, 10.3, 9.8, 10.0]).estimate.round(2)
    array([10.05])
    """
    if missing not in ("raise", "drop"):
        raise ValueError(f'missing is {missing!r}. Use "raise" or "drop".')
    m, q = level_for(confidence, m, at_least=1000)
    sources = {"y": y, "phi": phi, "instruments": instruments, "blocks": blocks}
    columns.check_indexes(**sources)
    tables = {
        argument: columns.read_columns(argument, sources[argument], stem)
        for argument, stem in [("y", "y"), ("phi", "x"), ("instruments", "z")]
        if argument == "y" or sources[argument] is not None
    }
    total, width = tables["y"].values.shape
    if width != 1:
        raise ValueError(f"y has {width} columns. Fit one output at a time.")
    if blocks is not None:
        tables["blocks"] = columns.read_blocks(blocks, total)
    usable = _usable_rows(tables, sources, missing)
    tables = {name: table._replace(values=table.values[usable]) for name, table in tables.items()}

    outputs, n = tables["y"].values[:, 0], int(usable.sum())
    given = tables.get("phi", Columns([], np.empty((n, 0)), False))
    design, psi = given, tables.get("instruments")
    if psi is not None and len(psi.names) != len(given.names):
        raise ValueError(
            f"instruments has {len(psi.names)} columns and phi has {len(given.names)}. Pass one "
            "for each; a regressor that is independent of the noise is its own instrument."
        )
    if intercept or phi is None:
        design, psi = _with_intercept(given), psi and _with_intercept(psi)
    names = design.names if intercept or phi is not None else ["mean"]
    if n <= len(names):
        dropped = f" after dropping {total - n}" if n < total else ""
        raise ValueError(
            f"Too few rows: {n}{dropped}, for {len(names)} parameter(s). A bounded result at this "
            f"confidence needs at least {_units_needed(len(names), q / m)} rows."
        )

    labels = tables["blocks"].values[:, 0].astype(int) if blocks is not None else None
    check_size(m, len(names), 8, max_bytes)
    check_signs_fit(n, m, max_bytes)
    with true_float64():
        found, box = solve(key_from(key), outputs, design.values, psi and psi.values, labels, m, q)
    lower, upper, estimate = box
    if not np.isfinite(estimate).all():
        raise ValueError(_why_undefined(design, psi))

    count = None if labels is None else len(np.unique(labels))
    notes = _explain(names, np.array([lower, upper]), q / m, n, count, psi is not None)
    rounding = np.finfo(float).eps * (np.abs(outputs) + np.abs(design.values) @ np.abs(estimate))
    if np.abs(outputs - design.values @ estimate).max() <= 2 * rounding.max():
        lower, upper = (np.where(np.isfinite(x), estimate, x) for x in (lower, upper))
        notes.append("The model fits every row exactly, so a bounded interval is a point.")
    if n < total:
        notes.append(f"Dropped {total - n} of {total} rows for missing values.")
    return Fit(
        names=names,
        estimate=estimate,
        lower=lower,
        upper=upper,
        region=Float64Region(**vars(found)),
        m=m,
        q=q,
        n=n,
        dropped=total - n,
        notes=notes,
        _y=tables["y"],
        _phi=given,
        _blocks=count,
        _instrumented=psi is not None,
    )
