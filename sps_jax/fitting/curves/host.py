"""A curve that JAX cannot trace. It runs on the host, and only its test is compiled."""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.devices import is_eager
from ...kernels.loops import interruptible
from ...regions.models.curves import Statistic
from ...regions.models.region import Cost, Focus, ModelRegion
from ...support.checks import Data
from ..inputs.curves import Variables
from ..nonlinear.differences import Differenced
from ..nonlinear.functions import Smooth
from .function import CHANGED, Curve, quietly

_BATCH = 32


@jax.jit
def _count(statistic: Statistic, *arguments: Any) -> Array:
    return statistic.count_accepting(*arguments)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HostRegion(ModelRegion):
    """`CurveRegion`'s test, on values and derivatives that come from the host."""

    _statistic: Statistic
    _predictor: Smooth = dataclasses.field(metadata={"static": True})

    def _cost(self, d: int) -> Cost:
        return self._statistic.cost(self._p, d)

    def count_focused(self, points: Any, focus: Focus | None) -> Array:
        distinct, places = np.unique(points, axis=0, return_inverse=True)  # A batch is padded.
        found = [x[places.ravel()] for x in self._predictor.linear_parts(distinct)]
        return _count(self._statistic, self._p, self._y, points, *found, focus)

    def sums_at(self, theta: np.ndarray, focus: Focus | None) -> Array:
        values, jacobians = self._predictor.linear_parts(theta[None])
        return self._statistic.sums(self._p, self._y[None] - values, jacobians, focus)

    def _accepting(self, theta: Data) -> Array:
        if not is_eager(theta):
            raise TypeError("This fit's f runs on the host, and so not under jit or vmap.")
        points = np.asarray(theta, float)
        flat, count = points.reshape(-1, points.shape[-1]), lambda x: self.count_focused(x, None)
        size = 1 if len(flat) == 1 else min(_BATCH, self.points_at_once(flat.shape[1]))
        return jnp.asarray(interruptible(count, size, flat).reshape(points.shape[:-1]))


class HostCurve:
    """A `curve`, with what it gave on the fitted rows x at the `start`."""

    def __init__(self, curve: Curve, x: Variables, start: np.ndarray, bounds: Any) -> None:
        self.curve, self._x, self._start, self._bounds = curve, x, start, bounds
        self._first = 1.0 * curve.at(x, start)

    def _values(self, x: Variables, rows: int, scales: Any, points: np.ndarray) -> np.ndarray:
        """NaN outside the bounds, and where f fails."""
        curve, argument = self.curve, x.argument(self.curve.way)
        fresh = np.ndarray.copy if type(argument) is np.ndarray else copy.deepcopy
        found = np.full((len(points), rows), np.nan, complex if curve.is_complex else float)
        allowed = np.isfinite(points).all(1)
        if self._bounds is not None:
            allowed &= ((self._bounds[0] <= points) & (points <= self._bounds[1])).all(1)
        with quietly():
            again = curve(fresh(self._x.argument(curve.way)), self._start, len(self._first))
            if not (np.abs(again - self._first) <= 1e-12 * np.abs(self._first)).all():
                raise RuntimeError(CHANGED)
            for row in np.flatnonzero(allowed).tolist():
                try:
                    found[row] = curve(fresh(argument), points[row], rows)
                except (ArithmeticError, ValueError, RuntimeError, AssertionError, LookupError):
                    continue
            return np.asarray(curve.scaled(found, scales))

    def on(self, x: Variables, scales: Any) -> Differenced:
        """Its values on these rows, as a function of θ."""
        rows = len(self.curve.at(x, self._start))  # If the rows are at fault, f's error says how.
        values = functools.partial(self._values, x, rows, scales)
        return Differenced(values, rows, self._bounds, float(np.finfo(self._first.dtype).eps))
