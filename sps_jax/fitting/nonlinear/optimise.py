"""Point estimates of nonlinear models, by SciPy's least squares with JAX's derivatives."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from .batches import with_jacobian

_NEGLIGIBLE = 1e-4  # A fall in the sum of squares, in noise variances: 0.01 standard errors.


class Minimum(NamedTuple):
    """Where an optimiser stopped. At a kink or an edge of the model it need not be `smooth`."""

    theta: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    converged: bool
    smooth: bool = True

    @property
    def norm(self) -> float:
        return float(np.hypot.reduce(self.residuals))


class _Objective:
    """The residuals in units of their largest at the start, so that their squares stay in range."""

    def __init__(self, residuals: Partial, start: np.ndarray) -> None:
        self._at = functools.lru_cache(2)(lambda x: with_jacobian(residuals, np.array(x)))
        self._unit = float(np.abs(self._at(tuple(start))[0]).max()) or 1.0

    def values(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._at(tuple(theta))[0] / self._unit)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._at(tuple(theta))[1] / self._unit)

    def squares(self, theta: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(self.values(theta) ** 2), nan=np.inf, posinf=np.inf))

    def minimum(self, theta: np.ndarray, *, converged: bool, smooth: bool = True) -> Minimum:
        return Minimum(theta, *self._at(tuple(theta)), converged, smooth)

    def solve(self, start: np.ndarray, **options: Any) -> Any:
        from scipy.optimize import least_squares

        tight = {"ftol": 1e-15, "xtol": 1e-14, "gtol": None, "max_nfev": 500 * len(start)}
        return least_squares(self.values, start, self.jacobian, x_scale="jac", **tight | options)

    def negligible(self, theta: np.ndarray) -> float:
        """A change in the sum of squares that means nothing, or is within its rounding."""
        rounding = 1e3 * np.finfo(float).eps * np.abs(self.jacobian(theta)) @ np.abs(theta)
        return _NEGLIGIBLE * self.squares(theta) / len(rounding) + float(rounding @ rounding)

    def is_stationary(self, theta: np.ndarray) -> bool:
        """Whether a Gauss-Newton step promises no gain."""
        jacobian = self.jacobian(theta)
        lengths = np.linalg.norm(jacobian, axis=0)
        columns = jacobian / np.where(lengths, lengths, 1)
        gain = columns @ np.linalg.lstsq(columns, self.values(theta), rcond=1e-12)[0]
        return bool(gain @ gain <= self.negligible(theta))

    def without_derivatives(self, theta: np.ndarray) -> np.ndarray:
        """The simplex method, from steps of about a standard error."""
        from scipy.optimize import minimize

        jacobian = self.jacobian(theta)
        scale = (self.squares(theta) / len(jacobian)) ** 0.5
        steps = scale * np.linalg.pinv(np.linalg.qr(jacobian, mode="r")).T
        options = {"initial_simplex": np.vstack([theta, theta + steps]), "xatol": np.inf}
        options["fatol"] = self.negligible(theta) / 1e3
        return np.asarray(minimize(self.squares, theta, method="Nelder-Mead", options=options).x)


def _least_squares(objective: _Objective, start: np.ndarray) -> Minimum:
    """SciPy also stops when its steps grow short, which they do at a kink or on a wrong slope."""
    for _ in range(4):
        found = objective.solve(start)
        if not found.success or objective.is_stationary(found.x):
            return objective.minimum(found.x, converged=bool(found.success))
        start = objective.without_derivatives(found.x)
        if objective.squares(found.x) - objective.squares(start) <= objective.negligible(found.x):
            return objective.minimum(found.x, converged=True, smooth=False)
    return objective.minimum(start, converged=False)


def _least_deviations(objective: _Objective, start: np.ndarray) -> Minimum:
    """Ever closer smoothings of |r|, from the start itself: an outlier could ruin least squares."""
    converged = False
    for share in (1, 1, 0.1, 1e-2, 1e-4):
        sizes = np.abs(objective.values(start))
        typical = np.median(sizes) or sizes.mean()
        if converged and typical < 1e-15:
            break
        found = objective.solve(start, loss="soft_l1", f_scale=share * typical or 1e-8, ftol=1e-12)
        start = found.x
        if share < 1 and not found.success:  # The coarser smoothing has settled the matter.
            break
        converged = bool(found.success)
    return objective.minimum(start, converged=converged)


def minimise(residuals: Partial, start: np.ndarray, loss: str = "squared") -> Minimum:
    """A local minimum of the loss."""
    with np.errstate(all="ignore"):
        method = _least_squares if loss == "squared" else _least_deviations
        return method(_Objective(residuals, start), start)
