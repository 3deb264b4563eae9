"""Vector functions of θ and their Jacobians, at many points from the host, in float64."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...kernels.devices import true_float64
from ...kernels.loops import interruptible
from ...kernels.sharding import bounded_program
from ...regions.models.jacobians import values_and_jacobians


class Smooth(Protocol):
    """A function of θ with about `size` values."""

    @property
    def size(self) -> int: ...

    def values(self, points: np.ndarray) -> np.ndarray:
        """From (points, d) to (points, n). They are NaN where the function is undefined."""

    def linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the (points, d, n) derivatives, which are all finite."""


def points_at_once(function: Smooth, d: int) -> int:
    """How many Jacobians take little memory and time."""
    return int(np.clip(2**22 // (function.size * d), 1, 64))


def with_jacobian(function: Smooth, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values at one point, and their (n, d) Jacobian."""
    values, slopes = function.linear_parts(theta[None])
    return values[0], slopes[0].T


@bounded_program
def _values(function: Partial, points: Array) -> Array:
    return jax.vmap(function)(points)


@bounded_program
def _linear_parts(function: Partial, points: Array) -> tuple[Array, Array]:
    return values_and_jacobians(function, points)


@dataclasses.dataclass(frozen=True, eq=False)
class Compiled:
    """A `Smooth` function that JAX traces. Its batches have one size, so each compiles once.

    If it has `rows`, only those of its values count.
    """

    function: Partial
    rows: np.ndarray | None = None

    @property
    def size(self) -> int:
        return max(np.size(x) for x in jax.tree.leaves(self.function))

    def _run(self, program: Callable[..., Any], batch: int, points: np.ndarray) -> Any:
        with true_float64():
            found = interruptible(functools.partial(program, self.function), batch, points)
        return found if self.rows is None else jax.tree.map(lambda x: x.take(self.rows, -1), found)

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._run(_values, points_at_once(self, 1), points))

    def linear_parts(self, points: np.ndarray) -> Any:
        batch = 1 if len(points) == 1 else min(32, points_at_once(self, points.shape[1]))
        return self._run(_linear_parts, batch, points)


def value_at(function: Smooth, theta: np.ndarray) -> np.ndarray:
    """The values at one point. A compiled function reuses the optimiser's program for them."""
    if isinstance(function, Misfit):
        return np.asarray(function.outputs - value_at(function.predictor, theta))
    if isinstance(function, Compiled):
        return with_jacobian(function, theta)[0]
    return np.asarray(function.values(theta[None])[0])


@dataclasses.dataclass(frozen=True, eq=False)
class Misfit:
    """The `Smooth` residuals of a curve."""

    outputs: np.ndarray
    predictor: Smooth

    @property
    def size(self) -> int:
        return self.predictor.size

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.outputs - self.predictor.values(points))

    def linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self.predictor.linear_parts(points)
        return self.outputs - values, -slopes
