"""The sample of a curve, whose x may come in any of the forms that SciPy takes."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from ...support import checks
from . import columns
from .columns import Columns
from .rows import kept_rows, read_tables, usable_rows
from .sample import Sample
from .variables import Variables, as_table, complex_parts


class CurveSample(NamedTuple):
    """The rows in use, their x, and what makes the noise alike: a vector or a matrix."""

    sample: Sample
    x: Variables
    scales: np.ndarray


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """L⁻¹, where L Lᵀ is the covariance."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if np.allclose(covariance, covariance.T, rtol=1e-8, atol=1e-12 * covariance.max()):
            return np.linalg.inv(np.linalg.cholesky(covariance))
    raise ValueError(
        "sigma is a matrix, but not a symmetric and positive definite one. Correct it."
    )


def _split_sigma(sigma: Any, n: int) -> tuple[Any, np.ndarray | None]:
    """Each row's noise level, and any full covariance. One level for all changes nothing."""
    if sigma is None or np.size(sigma) == 1:
        checks.values("sigma", 1 if sigma is None else sigma, lambda x: x > 0, "positive")
        return None, None
    if np.shape(sigma) != (n, n):
        return sigma, None
    matrix = np.asarray(sigma, float)
    if np.count_nonzero(matrix) > np.count_nonzero(np.diag(matrix)):
        return None, matrix
    checks.values("sigma's diagonal", np.diag(matrix), lambda x: ~(x < 0), "positive")
    return np.sqrt(np.diag(matrix)), None


def _shared_rows(numbers: Columns, source: Any, usable: np.ndarray) -> np.ndarray:
    """All rows of an x that has another length than y, as when several curves share it."""
    if not usable.all():
        raise ValueError(
            f"y has {len(usable)} rows, but x has {len(numbers.values)}, so a missing value has no "
            "row of x to drop with it. Give x one row for each value of y."
        )
    return usable_rows({"x": numbers}, {"x": source}, missing=None)


def curve_sample(x: Any, y: Any, *, sigma: Any, blocks: Any, missing: str) -> CurveSample:
    """The sample's weights are 1/sigma²."""
    table, form = as_table(x)
    if form == "rows" and len(table) == np.size(y) != len(table["x1"]):
        raise ValueError(f"x has shape {np.shape(x)}, but needs a row for each variable. Pass x.T.")
    is_complex = columns.named_parts(y) is None and np.iscomplexobj(y)
    y, imaginary = complex_parts(y) if is_complex else (y, None)
    sigma, covariance = _split_sigma(sigma, np.size(y))
    if covariance is not None and (is_complex or blocks is not None):
        raise ValueError(
            "Whitening by a covariance matrix mixes the rows, so they can no longer share signs "
            "as blocks or complex values must. Pass one sigma for each row."
        )
    numbers = columns.read_columns("x", table, "x")
    is_paired = len(numbers.values) == len(columns.read_columns("y", y, "y").values)
    paired = table if is_paired else None
    sources = {"y": y, "x": paired, "sigma": sigma, "blocks": blocks, "imaginary": imaginary}
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    tables = kept_rows(tables, usable)
    if is_paired:
        tables["phi"] = tables["x"]
        variables = Variables.of(x, form, tables["x"], usable, outputs=int(usable.sum()))
    else:
        variables = Variables.of(
            x, form, numbers, _shared_rows(numbers, table, usable), len(usable)
        )
    if is_complex:
        tables["y"] = tables["y"]._replace(
            values=tables["y"].values + 1j * tables["imaginary"].values
        )
    scales = np.ones(usable.sum())
    if sigma is not None:
        if not tables["sigma"].values.all():
            raise ValueError(
                "sigma has a zero, which would give a row infinite weight. Use positive values."
            )
        tables["weights"] = tables["sigma"]._replace(values=tables["sigma"].values ** -2.0)
        scales = 1 / tables["sigma"].values[:, 0]
    if covariance is not None:
        scales = _whitening(covariance[np.ix_(usable, usable)])
    return CurveSample(Sample.of(tables, len(usable)), variables, scales)
