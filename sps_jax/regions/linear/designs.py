"""The checks on a given matrix of regressors."""

from typing import Any

import numpy as np

_DEPENDENT = 1e12


def checked_design(phi: Any) -> np.ndarray:
    """Concrete rows in float64, with independent columns."""
    try:
        rows = np.array(phi.to_numpy() if hasattr(phi, "to_numpy") else phi, np.float64)
    except (TypeError, ValueError):
        raise TypeError("A design must hold numbers. Convert categories to dummies.") from None
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not 0 < rows.shape[1] <= len(rows):
        raise ValueError(
            f"A design has shape {rows.shape}. Pass a row for each observation, and at least as "
            "many rows as columns."
        )
    if not np.isfinite(rows).all():
        row, column = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(
            f"The design has {rows[row, column]} in row {row}, column {column} (counting from 0). "
            "Correct or remove that row."
        )
    if _condition(_factor(rows)) > _DEPENDENT:
        peaks = np.abs(rows).max(0)
        combination = np.linalg.svd(_factor(rows / np.where(peaks, peaks, 1)))[2][-1]
        involved = np.flatnonzero(np.abs(combination) > 1e-6).tolist()
        raise ValueError(
            f"The design's columns {involved} (counting from 0) are collinear, or zero. Leave one "
            "of them out."
        )
    return rows


def _factor(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _condition(factor: np.ndarray) -> float:
    """The condition number with columns of length 1: elimination does not mind their units."""
    lengths = np.hypot.reduce(factor, axis=0, initial=0)
    return float(np.linalg.cond(factor / lengths)) if lengths.all() else np.inf
