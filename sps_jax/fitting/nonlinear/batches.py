"""Functions of θ at many points from the host, in batches of one size, so each compiles once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...kernels.loops import map_points
from ...kernels.platform import true_float64


def in_batches(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """`function` of the rows of `arrays`, always `size` at a time, in float64."""
    count = len(arrays[0])
    batches = (np.minimum(start + np.arange(size), count - 1) for start in range(0, count, size))
    with true_float64():
        parts = [function(*(x[rows] for x in arrays)) for rows in batches]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


@jax.jit
def _linearised(residuals: Partial, bases: Array, points: Array) -> tuple[Array, Array]:
    def at(pair: Array) -> tuple[Array, Array]:
        base, point = jnp.split(pair, 2)
        start, change = jax.jvp(residuals, (base,), (point - base,))
        jacobian = jax.jacfwd(residuals)(point)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        return jacobian.T @ jacobian, jacobian.T @ (residuals(point) - start - change)

    rows = jax.eval_shape(residuals, points[0]).size
    return map_points(at, jnp.hstack([bases, points]), cost=rows * points.shape[1])


@jax.jit
def _evaluate(function: Partial, points: Array) -> Array:
    return jax.vmap(function)(points)


def evaluate(function: Partial, points: np.ndarray) -> np.ndarray:
    """`function` at each of `points`."""
    return in_batches(functools.partial(_evaluate, function), 64, points)


def linearise(residuals: Partial, bases: np.ndarray, points: np.ndarray) -> Any:
    """What a search's `Problem` asks of its metric, for the metric of the residuals."""
    return in_batches(functools.partial(_linearised, residuals), 64, bases, points)
