"""Functions of θ at many points from the host, in float64, and in batches of one size."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ...core.jacobians import values_and_jacobians
from ...kernels.loops import interruptible
from ...kernels.platform import true_float64
from ...kernels.sharding import bounded_program


def in_batches(program: Callable[..., Any], function: Partial, *arrays: np.ndarray) -> Any:
    """`program(function, *arrays)`, with fewer points at a time the more data `function` holds."""
    numbers = max(np.size(x) for x in jax.tree.leaves(function))
    size = int(np.clip(2**22 // (numbers * arrays[0].shape[1]), 1, 64))
    with true_float64():
        return interruptible(functools.partial(program, jax.device_put(function)), size, *arrays)


@bounded_program
def _evaluate(function: Partial, points: Array) -> Array:
    return jax.vmap(function)(points)


def evaluate(function: Partial, points: np.ndarray) -> np.ndarray:
    """`function` at each of `points`."""
    return in_batches(_evaluate, function, points)


@bounded_program
def _with_jacobian(function: Partial, theta: Array) -> tuple[Array, Array]:
    values, jacobians = values_and_jacobians(function, theta[None])
    return values[0], jacobians[0].T


def with_jacobian(function: Partial, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`function` at one point, and its (n, d) Jacobian."""
    with true_float64():
        values, jacobian = _with_jacobian(function, theta)
    return np.asarray(values), np.asarray(jacobian)


@bounded_program
def _linearise(residuals: Partial, bases: Array, points: Array) -> tuple[Array, Array]:
    values, jacobians = values_and_jacobians(residuals, jnp.concatenate([bases, points]))
    (start, end), (tangents, slopes) = jnp.split(values, 2), jnp.split(jacobians, 2)
    curvature = end - start - (tangents * (points - bases)[..., None]).sum(1)
    return slopes @ slopes.mT, (slopes * curvature[:, None]).sum(2)


def linearise(residuals: Partial, bases: np.ndarray, points: np.ndarray) -> Any:
    """What a search's `Problem` asks of its metric, for the metric of the residuals."""
    return in_batches(_linearise, residuals, bases, points)
