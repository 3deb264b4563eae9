"""Point estimates of nonlinear models, by SciPy's least squares and checks of where it stopped."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..common.basis import orthonormal
from ..inputs.columns import Columns
from .deviations import least_deviations
from .functions import Smooth, with_jacobian

_RESTARTS = 30  # Each gains up to 16 digits, which is enough from any scale.
_NEGLIGIBLE = 1e-4  # A fall in the sum of squares, in noise variances: 0.01 standard errors.
_VANISHED = 1e-6  # A parameter that shrinks by this factor may be on its way to zero.
_TINY = 1e-4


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


class Limits(NamedTuple):
    """A row of lower and a row of upper `bounds`, and evaluations to allow beyond the default."""

    bounds: np.ndarray | None = None
    evaluations: int = 0


class _Objective:
    """The residuals in units of their largest at the start, so that their squares stay in range."""

    def __init__(self, residuals: Smooth, start: np.ndarray, limits: Limits) -> None:
        unbounded = np.array([[-np.inf], [np.inf]]) * np.ones(len(start))
        self.bounds = unbounded if limits.bounds is None else limits.bounds
        self._evaluations = max(500 * len(start), limits.evaluations)
        self._at = functools.lru_cache(2)(lambda x: with_jacobian(residuals, np.array(x)))
        self.take_unit_from(start)

    def take_unit_from(self, theta: np.ndarray) -> None:
        self._unit = float(np.abs(self._at(tuple(theta))[0]).max()) or 1.0

    def values(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._at(tuple(theta))[0] / self._unit)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._at(tuple(theta))[1] / self._unit)

    def squares(self, theta: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(self.values(theta) ** 2), nan=np.inf, posinf=np.inf))

    def minimum(self, theta: np.ndarray, *, converged: bool, smooth: bool = True) -> Minimum:
        return Minimum(theta, *self._at(tuple(theta)), converged, smooth)

    def _parameter_units(self, start: np.ndarray) -> np.ndarray:
        """Powers of two for tiny, bounded parameters. SciPy moves a start 1e-10 off its bound."""
        reach = 1 / np.abs(self.jacobian(start)).max(0)  # It moves a residual by its own size.
        sizes = np.where(start == 0, reach, np.abs(start))
        is_tiny = np.isfinite(self.bounds).any(0) & (sizes > 0) & (sizes < _TINY)
        return np.where(is_tiny, np.ldexp(1.0, np.frexp(sizes)[1]), 1.0)

    def solve(self, start: np.ndarray, **options: Any) -> Any:
        from scipy.optimize import OptimizeResult, least_squares

        tight = {"ftol": 1e-15, "xtol": 1e-14, "gtol": None, "max_nfev": self._evaluations}
        if not self.values(start).any():
            return OptimizeResult(x=start, success=True)
        units = self._parameter_units(start)
        found = least_squares(
            lambda x: self.values(x * units),
            start / units,
            lambda x: self.jacobian(x * units) * units,
            tuple(self.bounds / units),
            x_scale="jac",
            **tight | options,
        )
        found.x = found.x * units
        # SciPy stays strictly inside the bounds.
        nearest = np.where(found.x - self.bounds[0] < self.bounds[1] - found.x, *self.bounds)
        change = np.abs(nearest - found.x) * np.linalg.norm(self.jacobian(found.x), axis=0)
        on_bounds = np.where(change**2 < self.negligible(found.x) / 100, nearest, found.x)
        if self.squares(on_bounds) <= self.squares(found.x):
            found.x = on_bounds
        # Where y is zero, no rounding stops a parameter from shrinking until it underflows.
        vanished = np.abs(found.x) < _VANISHED * np.abs(start)
        at_zero = np.clip(np.where(vanished, 0, found.x), *self.bounds)
        if vanished.any() and not self.values(at_zero).any():
            return OptimizeResult(x=at_zero, success=True)
        return found

    def rounding(self, theta: np.ndarray) -> np.ndarray:
        """About the error of each residual."""
        return np.asarray(4 * np.finfo(float).eps * np.abs(self.jacobian(theta)) @ np.abs(theta))

    def negligible(self, theta: np.ndarray) -> float:
        """A change in the sum of squares that means nothing, or is within its rounding."""
        rounding = self.rounding(theta)
        return _NEGLIGIBLE * self.squares(theta) / len(rounding) + float(rounding @ rounding)

    def feasible_step(self, theta: np.ndarray, solver: Callable[..., np.ndarray]) -> np.ndarray:
        """The solver's step for the linearised model, holding what it would push past a bound."""
        free, step = np.ones(len(theta), bool), np.zeros(len(theta))
        while free.any():
            step[free] = solver(self.jacobian(theta)[:, free], -self.values(theta))
            blocked = np.where(step < 0, theta <= self.bounds[0], theta >= self.bounds[1]) & free
            if not blocked.any():
                break
            free, step[blocked] = free & ~blocked, 0
        return step

    def is_stationary(self, theta: np.ndarray) -> bool:
        """Whether a Gauss-Newton step promises no gain."""
        gain = self.jacobian(theta) @ self.feasible_step(theta, _linear_squares)
        return bool(gain @ gain <= self.negligible(theta))

    def along(self, theta: np.ndarray, step: np.ndarray, power: int) -> np.ndarray:
        """The first of ever shorter steps that lowers Σ|r|^power, or else `theta` itself."""
        loss = np.sum(np.abs(self.values(theta)) ** power)
        for share in 0.25 ** np.arange(8):
            moved = np.clip(theta + share * step, *self.bounds)
            if np.sum(np.abs(self.values(moved)) ** power) < loss:
                return np.asarray(moved)
        return theta

    def without_derivatives(self, theta: np.ndarray) -> np.ndarray:
        """The simplex method, from steps of about a standard error."""
        from scipy.optimize import minimize

        jacobian = self.jacobian(theta)
        scale = (self.squares(theta) / len(jacobian)) ** 0.5
        steps = scale * np.linalg.pinv(np.linalg.qr(jacobian, mode="r")).T
        options = {"initial_simplex": np.vstack([theta, theta + steps]), "xatol": np.inf}
        options["fatol"] = self.negligible(theta) / 10
        found = minimize(
            self.squares, theta, method="Nelder-Mead", bounds=self.bounds.T, options=options
        )
        return np.asarray(found.x)


def _linear_squares(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    peaks = np.where(columns.any(0), np.abs(columns).max(0), 1)
    return np.asarray(np.linalg.lstsq(columns / peaks, target, 1e-12)[0] / peaks)


def _linear_deviations(columns: np.ndarray, target: np.ndarray) -> np.ndarray:
    return least_deviations(target, orthonormal(Columns([""] * columns.shape[1], columns, False)))


def _least_squares(objective: _Objective, start: np.ndarray) -> Minimum:
    """SciPy also stops when its steps grow short: far from the scale of p0, or at a kink."""
    failures = 0
    for _ in range(_RESTARTS):
        found = objective.solve(start)
        objective.take_unit_from(found.x)
        if found.success and objective.is_stationary(found.x):
            return objective.minimum(found.x, converged=True)
        before = objective.squares(found.x)
        start = objective.along(found.x, objective.feasible_step(found.x, _linear_squares), power=2)
        if objective.squares(start) < before / 2:
            continue
        if not found.success or (failures := failures + 1) > 3:
            break
        start = objective.without_derivatives(start)
        if before - objective.squares(start) <= 100 * objective.negligible(found.x):
            return objective.minimum(start, converged=True, smooth=objective.is_stationary(start))
    return objective.minimum(start, converged=False)


def _by_linear_programs(objective: _Objective, theta: np.ndarray) -> Minimum:
    """Step to the least absolute deviations of the linearised model, until that promises little."""
    for _ in range(_RESTARTS):
        objective.take_unit_from(theta)
        values, jacobian = objective.values(theta), objective.jacobian(theta)
        try:
            step = objective.feasible_step(theta, _linear_deviations)
        except ValueError:  # The caller says which parameters are not determined.
            return objective.minimum(theta, converged=True)
        gain = np.abs(values).sum() - np.abs(values + jacobian @ step).sum()
        gain -= objective.rounding(theta).sum()
        typical = np.median(np.abs(values)) or np.abs(values).mean()
        earlier, theta = theta, objective.along(theta, step, power=1)
        if gain <= _NEGLIGIBLE * typical or theta is earlier:
            break
    return objective.minimum(theta, converged=bool(gain <= typical))


def _smoothed(
    objective: _Objective, start: np.ndarray, shares: tuple[float, ...], **options: Any
) -> np.ndarray:
    """Minimise smoothings of |r|, over these `shares` of a typical residual in turn."""
    for share in shares:
        objective.take_unit_from(start)
        sizes = np.abs(objective.values(start))
        typical = np.median(sizes) or sizes.mean()
        found = objective.solve(start, loss="soft_l1", f_scale=share * typical, **options)
        start = found.x
        if not found.success:
            break
    return start


@np.errstate(all="ignore")
def descend(residuals: Smooth, start: np.ndarray, loss: str, limits: Limits) -> np.ndarray:
    """A point near a local minimum, in few steps. A ValueError if the start is not finite."""
    objective = _Objective(residuals, start, limits)
    options: dict[str, Any] = {"ftol": 1e-8, "max_nfev": 20 + 10 * len(start)}
    if loss == "squared":
        return np.asarray(objective.solve(start, **options).x)
    return _smoothed(objective, start, (0.1, 0.1), **options)


@np.errstate(all="ignore")
def minimise(
    residuals: Smooth, start: np.ndarray, loss: str = "squared", limits: Limits | None = None
) -> Minimum:
    """A local minimum. An absolute loss does not start from least squares, which outliers ruin."""
    objective = _Objective(residuals, start, limits or Limits())
    try:
        if loss == "squared":
            return _least_squares(objective, start)
        near = _smoothed(objective, start, (1, 1, 0.1, 1e-2, 1e-4), ftol=1e-12)
        return _by_linear_programs(objective, near)
    except np.linalg.LinAlgError:  # The slopes overflowed, in units of the residuals.
        return objective.minimum(start, converged=False)
