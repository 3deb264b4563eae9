"""One contrast of a linear model, reduced to the scalar case.

Write Φθ = xβ + Zγ with β = cᵀθ, and within each tile of rows let a be the residual of x on Z. A
tile's Σay is then βΣa² + Σaw: γ is gone, and the tiles' errors are independent and symmetric.
Spector and others (arXiv 2506.03599) call such tiles a mosaic.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...method.levels import confidence_fraction
from ...method.perturbations import key_from
from ..common.basis import Basis, orthonormal
from ..common.identification import units_needed
from ..common.level import random_numbers
from ..inputs.matching import contrast
from ..inputs.rows import read_tables, usable_rows

_GRID = 2.0**-24  # Far above rounding, while its square is far below the tile search's ridge.


class Tiles(NamedTuple):
    """The scalar regressor, each row's tile, and the expected half-width in standard errors."""

    regressor: np.ndarray
    labels: np.ndarray
    width: float


def _residual(rows: np.ndarray, rounding: float) -> np.ndarray:
    """The last column less its projection on the others; exactly 0 if only rounding is left."""
    left, singular, _ = np.linalg.svd(rows[:, :-1], full_matrices=False)
    size, left = np.linalg.norm(rows), left[:, singular > rounding * np.linalg.norm(rows)]
    residual = rows[:, -1] - left @ (left.T @ rows[:, -1])
    residual -= left @ (left.T @ residual)
    if np.linalg.norm(residual) > max(1e-6, 10 * rounding) * size:
        return residual
    return np.zeros_like(residual)


def _free_of_units(columns: np.ndarray) -> np.ndarray:
    """The same bits, in whatever units or order the regressors came.

    Repeated rows make many tilings equally good, and rounding would choose among them. So the other
    columns get a basis that depends only on their span, and all lose the digits that units touch.
    """
    others = columns[:, :-1]
    reference = np.random.default_rng(0).normal(size=others.shape)
    rotation, triangle = np.linalg.qr(others.T @ reference)
    canonical = np.column_stack([others @ rotation * np.sign(np.diag(triangle)), columns[:, -1]])
    return np.round(canonical / _GRID) * _GRID


def cut_tiles(basis: Basis, c: np.ndarray, key: jax.Array, blocks: Any, miss: float) -> Tiles:
    """The tiles for cᵀθ, at a confidence of 1 - `miss`. Nothing here has seen y."""
    from .balance import Units, balanced_tiles, expected_width

    (n, d), least = basis.columns.shape, units_needed(1, miss)
    unit = np.arange(n) if blocks is None else np.unique(blocks, return_inverse=True)[1]
    direction = c @ basis.whiten
    length = np.hypot.reduce(direction, initial=0)
    others = np.linalg.qr(direction[:, None] / length, mode="complete")[0][:, 1:]
    columns = basis.columns @ np.column_stack([others, direction / length])
    labels, regressor = unit, columns[:, -1].copy()
    if d > 1:
        starts = np.r_[0, np.bincount(unit).cumsum()]
        units = Units(_free_of_units(columns)[np.argsort(unit, kind="stable")], starts)
        labels = balanced_tiles(units, miss, least, random_numbers(key))[unit]
        for rows in np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum()[:-1]):
            regressor[rows] = _residual(columns[rows], basis.rounding)
    return Tiles(
        regressor / length, labels, expected_width(np.bincount(labels, regressor**2), miss, least)
    )


def isolate(
    phi: Any, c: Any, *, key: Any = 0, blocks: Any = None, confidence: float = 0.95
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce one contrast cᵀθ of a linear model to a scalar problem. This goes beyond the paper.

    The `interval` of y on `a`, with `blocks=tiles` in `initialize`, is exact for cᵀθ alone. With
    too few rows, or a rare dummy, it is unbounded. This call is eager and sees no y, so one serves
    any number of outputs. The other terms of y cancel only to rounding, so `interval` refuses
    float64 data for which float32 would not do. Subtract any rough fit of those terms first.

    Args:
        phi: The regressors: a matrix, a dict of columns or a frame, with more rows than columns.
            No intercept is added.
        c: The contrast: a vector, a column's name, or {name: weight}.
        key: An integer or a JAX key, for dealing the rows into tiles.
        blocks: A block length, or one label for each row. Each tile is then a union of blocks.
        confidence: The level for which the tiles are tuned. The interval is exact at any.

    Returns:
        (a, tiles): the scalar regressor and an integer label, for each row.

    Example:
        >>> import numpy as np
        >>> import sps_jax as sps
        >>> a, tiles = sps.isolate({"one": np.ones(40), "x": np.linspace(0, 1, 40)}, "x")
        >>> bool(abs(np.bincount(tiles, a)).max() < 1e-12)  # No tile sees the intercept.
        True
    """
    sources = {"phi": phi, "blocks": blocks}
    tables = read_tables(sources)
    usable_rows(tables, sources, None)
    design = tables["phi"]
    weights = contrast(c, design.names)
    if len(design.values) <= len(design.names):
        raise ValueError(f"phi has shape {design.values.shape}. Pass more rows than columns.")
    labels = tables["blocks"].values[:, 0] if blocks is not None else None
    miss = float(1 - confidence_fraction(confidence))
    return cut_tiles(orthonormal(design), weights, key_from(key), labels, miss)[:2]
