"""Small matrices by elementwise steps, which fuse. Under `vmap`, LAPACK takes them one by one."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .floats import contract


def product(first: Array, second: Array) -> Array:
    """A matrix times a matrix or a vector."""
    return contract("ij,j...->i...", first, second)


def congruent(matrix: Array, change: Array) -> Array:
    """changeᵀ · matrix · change."""
    return product(change.T, product(matrix, change))


def inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the log det of a positive definite matrix, by sweeps; or else NaN."""
    log_det = jnp.zeros_like(matrix[0, 0])
    for k, is_pivot in enumerate(np.eye(len(matrix), dtype=bool)):
        pivot = jnp.where(matrix[k, k] > 0, matrix[k, k], jnp.nan)
        row = jnp.where(is_pivot, -1, matrix[k])
        matrix = jnp.where(is_pivot[:, None] | is_pivot[None], 0, matrix) - jnp.outer(
            row, row / pivot
        )
        log_det += jnp.log(pivot)
    return -matrix, log_det


def largest_eigenvalue(matrix: Array) -> Array:
    """An upper bound from the mean and variance of real eigenvalues. It is exact for two."""
    d, mean = len(matrix), jnp.trace(matrix) / len(matrix)
    centred = matrix - mean * jnp.eye(d, dtype=matrix.dtype)
    return mean + jnp.sqrt(jnp.abs((centred * centred.T).sum()) * (d - 1) / d)
