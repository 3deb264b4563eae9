"""A curve that JAX cannot trace. It runs on the host, and only its test is compiled."""

import copy
import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels.devices import is_eager
from ...kernels.loops import interruptible
from ...regions.models.curves import Statistic
from ...regions.models.region import Cost, Focus, ModelRegion
from ...support.checks import Data
from ...support.pickling import PickledByValue
from ..inputs.variables import Variables, Way
from ..nonlinear.differences import Differenced
from ..nonlinear.functions import Smooth
from .function import CHANGED, Curve, quietly, scaled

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

    def _accepting(self, theta: Data) -> Array:
        if not is_eager(theta):
            raise TypeError("This fit's f runs on the host, and so not under jit or vmap.")
        points = np.asarray(theta, float)
        flat, count = points.reshape(-1, points.shape[-1]), lambda x: self.count_focused(x, None)
        size = 1 if len(flat) == 1 else min(_BATCH, self.points_at_once(flat.shape[1]))
        return jnp.asarray(interruptible(count, size, flat).reshape(points.shape[:-1]))


class HostCurve(PickledByValue):
    """A curve, with what it gave on the fitted rows `x` at the `start`."""

    _callers_part = "its model f"

    def __init__(
        self, curve: Curve, way: Way, x: Variables, start: np.ndarray, bounds: Any
    ) -> None:
        self._curve, self.way, self._x, self._start, self._bounds = curve, way, x, start, bounds
        with quietly():
            self._first = self._at_start(x)

    def _at_start(self, x: Variables) -> np.ndarray:
        curve = dataclasses.replace(self._curve, rows=x.outputs)
        return np.array(curve.unscaled(copy.deepcopy(x.argument(self.way)), self._start))

    def _values(self, x: Variables, rows: int, scales: Any, points: np.ndarray) -> np.ndarray:
        """NaN outside the bounds, and where f fails."""
        curve = dataclasses.replace(self._curve, rows=rows)
        found = np.full((len(points), rows), np.nan, complex if curve.is_complex else float)
        allowed = np.isfinite(points).all(1)
        if self._bounds is not None:
            allowed &= ((self._bounds[0] <= points) & (points <= self._bounds[1])).all(1)
        with quietly():
            if not np.allclose(self._at_start(self._x), self._first, 1e-12, 0, equal_nan=True):
                raise RuntimeError(CHANGED)
            argument = x.argument(self.way)  # Each call gets a copy: a model may write to its x.
            fresh = np.ndarray.copy if type(argument) is np.ndarray else copy.deepcopy
            for row in np.flatnonzero(allowed).tolist():
                try:
                    found[row] = curve.unscaled(fresh(argument), points[row])
                except (ArithmeticError, ValueError, RuntimeError, AssertionError, LookupError):
                    continue
            return np.asarray(scaled(scales, found, curve.is_complex))

    def for_rows(self, x: Variables) -> Self:
        """Nothing here depends on the rows."""
        return self

    def on(self, x: Variables, scales: Any) -> Differenced:
        """Its values on these rows, as a function of θ."""
        with quietly():
            rows = len(self._at_start(x))  # If the rows are at fault, f's own error says how.
        values = functools.partial(self._values, x, rows, scales)
        rounding = np.finfo(np.result_type(self._first, 1.0)).eps
        return Differenced(values, rows, self._bounds, float(rounding))

    def __deepcopy__(self, _: Any) -> Self:
        return self
