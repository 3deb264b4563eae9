"""The checks on a given matrix of regressors."""

from typing import Any

import numpy as np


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
    factor = np.linalg.qr(rows, mode="r")
    lengths = np.hypot.reduce(factor, axis=0, initial=0)  # Elimination does not mind their units.
    _, singular, axes = np.linalg.svd(factor / np.where(lengths, lengths, 1))
    if singular[-1] <= 1e-12 * singular[0]:
        involved = np.flatnonzero(np.abs(axes[-1]) > 1e-6).tolist()
        raise ValueError(
            f"The design's columns {involved} (counting from 0) are collinear, or zero. Leave one "
            "of them out."
        )
    return rows
