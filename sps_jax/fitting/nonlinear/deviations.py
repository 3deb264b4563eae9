"""The estimate of least absolute deviations, by its dual linear program."""

import numpy as np

from ..common.basis import Basis

_ROWS_AT_FIRST = 10_000  # The solver cannot be interrupted, so it gets few rows at a time.


def _step(columns: np.ndarray, residuals: np.ndarray, free: np.ndarray) -> np.ndarray | None:
    """max rᵀs with Φᵀs = 0 and |s| <= 1, where the rows that are not `free` keep their signs."""
    from scipy.optimize import linprog

    unit = np.median(np.abs(residuals)) or np.abs(residuals).mean() or 1.0
    found = linprog(
        -np.clip(residuals[free] / unit, -1e9, 1e9),
        A_eq=columns[free].T,
        b_eq=-columns[~free].T @ np.sign(residuals[~free]),
        bounds=(-1, 1),
        method="highs-ipm",
    )
    if found.success:
        return np.asarray(-unit * found.eqlin.marginals)
    if free.all():
        raise RuntimeError(
            f"The median fit failed ({found.message}). Centre or rescale the columns."
        )
    return None


def _optimal_step(columns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Only rows near the fit can change sign (Portnoy and Koenker, 1997)."""
    distances = np.abs(residuals) / np.maximum(np.linalg.norm(columns, axis=1), 1e-150)
    ranks, count = np.argsort(np.argsort(distances)), _ROWS_AT_FIRST
    while True:
        free = ranks < count
        step = _step(columns, residuals, free)
        if step is not None:
            before = residuals[~free]
            if (np.sign(before - columns[~free] @ step) == np.sign(before)).all():
                return step
        count *= 2


def least_deviations(y: np.ndarray, basis: Basis) -> np.ndarray:
    """The θ that minimises Σ|y - Φθ|, found in units that suit the solver."""
    columns = basis.columns * len(y) ** 0.5
    estimate = columns.T @ y / len(y)
    if len(y) > _ROWS_AT_FIRST:
        some = np.random.default_rng(0).choice(len(y), _ROWS_AT_FIRST, replace=False)
        estimate += _optimal_step(columns[some], (y - columns @ estimate)[some])
    for _ in range(2):  # The second pass has residuals that no outlier has inflated.
        estimate += _optimal_step(columns, y - columns @ estimate)
    return np.asarray(basis.whiten @ estimate * len(y) ** 0.5)
