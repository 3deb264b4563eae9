"""The sample of a curve, whose x may come in any of the forms that SciPy takes."""

import contextlib
from typing import Any, Literal, NamedTuple

import numpy as np

from ..support import checks
from ..support.labels import check_aligned
from . import columns
from .rows import kept_rows, read_tables, usable_rows
from .sample import Sample

# A vector, a complex one, an array with a row for each variable, or the names of a table's columns.
Form = Literal["vector", "complex", "rows"] | tuple[str, ...]


def _parts(values: Any) -> tuple[Any, Any]:
    """The real and the imaginary parts, with any labels that the rows have."""
    if hasattr(values, "iloc"):
        return values.map(np.real).astype(float), values.map(np.imag).astype(float)
    return np.real(values), np.imag(values)


def as_table(x: Any) -> tuple[Any, Form]:
    """x with a column for each variable, and the form in which it was given."""
    if (parts := columns.named_parts(x)) is not None:
        return x, tuple(name for name, _ in parts)
    if np.ndim(x) < 2 and np.iscomplexobj(x):
        return dict(zip(("real", "imaginary"), _parts(np.atleast_1d(x)), strict=True)), "complex"
    if np.ndim(x) < 2:
        return x, "vector"
    rows = x if isinstance(x, list | tuple) else np.asarray(x)
    variables = {  # Those from `meshgrid` are flattened, as y must be.
        f"x{i}": np.ravel(row) if np.ndim(row) > 1 else row for i, row in enumerate(rows, 1)
    }
    check_aligned(x=variables)
    return variables, "rows"


def in_form(table: Any, form: Form) -> Any:
    """An (n, variables) array in the form that the caller's function expects."""
    if form == "vector":
        return table[:, 0]
    if form == "complex":
        return table[:, 0] + 1j * table[:, 1]
    if form == "rows":
        return table.T
    return dict(zip(form, table.T, strict=True))


class CurveSample(NamedTuple):
    """The rows in use, the form of x, and what makes the noise alike: a vector or a matrix."""

    sample: Sample
    form: Form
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


def curve_sample(x: Any, y: Any, *, sigma: Any, blocks: Any, missing: str) -> CurveSample:
    """The sample's weights are 1/sigma²."""
    table, form = as_table(x)
    if form == "rows" and len(table) == np.size(y) != len(table["x1"]):
        raise ValueError(f"x has shape {np.shape(x)}, but needs a row for each variable. Pass x.T.")
    is_complex = columns.named_parts(y) is None and np.iscomplexobj(y)
    y, imaginary = _parts(y) if is_complex else (y, None)
    sigma, covariance = _split_sigma(sigma, np.size(y))
    if covariance is not None and (is_complex or blocks is not None):
        raise ValueError(
            "Whitening by a covariance matrix mixes the rows, so they can no longer share signs "
            "as blocks or complex values must. Pass one sigma for each row."
        )
    sources = {"y": y, "x": table, "sigma": sigma, "blocks": blocks, "imaginary": imaginary}
    tables = read_tables(sources)
    usable = usable_rows(tables, sources, missing)
    tables = kept_rows(tables, usable)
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
    return CurveSample(Sample.of(tables | {"phi": tables["x"]}, len(usable)), form, scales)
