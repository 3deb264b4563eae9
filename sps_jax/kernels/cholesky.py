"""Cholesky's elimination of many small matrices, whose entries are the first axes."""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .hints import kernel
from .sharding import varying

# Up to this size every step fuses with the next, which halves a GPU's launches. Beyond it,
# compiling is slow.
_WRITTEN_OUT = 4


def times_vector(matrix: Float[Array, "k d *lanes"], vector: Float[Array, "d *lanes"]) -> Array:
    """The product, unrolled so that it is one vectorised kernel."""
    return functools.reduce(jnp.add, (matrix[:, j] * vector[j][None] for j in range(len(vector))))


def inner(first: Float[Array, "d *lanes"], second: Float[Array, "d *lanes"]) -> Array:
    """Likewise the inner product. As a reduction, it would double the time of a curve's test."""
    return functools.reduce(jnp.add, map(jnp.multiply, first, second))


class Eliminated(NamedTuple):
    """Blocks of columns after the steps that make A triangular, each a list over A's rows.

    `weights` are the pivots' inverses, and 0 for one that was dropped as zero. So xᵀA⁻¹y, with any
    generalised inverse, is the sum over k of weights[k] · x[k] · y[k], for eliminated x and y.
    """

    weights: list[Array]
    blocks: list[list[Array]]

    @property
    def rank(self) -> Array:
        return functools.reduce(jnp.add, ((x > 0).astype(x.dtype) for x in self.weights))

    def form(self, first: int, second: int) -> Array:
        """xᵀA⁻¹y, for the columns x and y of the blocks with these numbers."""
        rows = zip(self.weights, self.blocks[first], self.blocks[second], strict=True)
        return functools.reduce(jnp.add, (w[None] * x * y for w, x, y in rows))


def _weight(pivot: Array, least: Array, room: Array) -> tuple[Array, Array]:
    """The pivot's weight, and how many more pivots may be kept after it."""
    kept = (pivot > least) & (room > 0)
    return jnp.where(kept, 1 / jnp.where(kept, pivot, 1), 0), room - kept.astype(room.dtype)


def _written_out(matrix: Array, blocks: list[Array], least: Array, room: Array) -> Eliminated:
    """Each entry is an array of its own, so that nothing need be stored between the steps."""
    d, weights = len(matrix), []
    upper = {(i, j): matrix[i, j] for i in range(d) for j in range(i, d)}
    rows = [list(block) for block in blocks]
    for k in range(d):
        weight, room = _weight(upper[k, k], least[k], room)
        weights.append(weight)
        for i in range(k + 1, d):
            factor = upper[k, i] * weight
            for j in range(i, d):
                upper[i, j] = upper[i, j] - factor * upper[k, j]
            for block in rows:
                block[i] = block[i] - factor[None] * block[k]
    return Eliminated(weights, rows)


@kernel
def _less_earlier(row: Array, rows: Array, factors: Array) -> Array:
    """`times_vector` would do, but XLA would store the transposed rows at each step."""
    multiples = (rows[i] * factors[i][None] for i in range(len(rows)))
    return row - functools.reduce(jnp.add, multiples)


def _in_a_loop(matrix: Array, blocks: list[Array], least: Array, room: Array) -> Eliminated:
    """Rows that are not yet done have a weight of 0, so every step is the same."""

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, weights, room = state
        row = _less_earlier(rows[k], rows, rows[:, k] * weights)
        weight, room = _weight(row[k], least[k], room)
        put = functools.partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
        return put(rows, row), put(weights, weight), room

    rows = jnp.concatenate([matrix, *blocks], 1)
    start = varying((rows, jnp.zeros_like(matrix[0]), room), rows, least, room)
    rows, weights, _ = lax.fori_loop(0, len(matrix), step, start)
    edges = np.cumsum([len(matrix), *(block.shape[1] for block in blocks)])
    return Eliminated(list(weights), [list(rows[:, i:j]) for i, j in itertools.pairwise(edges)])


def eliminate(
    matrix: Float[Array, "d d *lanes"],
    blocks: list[Float[Array, "d k *lanes"]],
    least: Float[Array, "d *lanes"],
    most_rank: Float[Array, "*lanes"],
) -> Eliminated:
    """A pivot is dropped if it is not above its `least`, or if the rank has reached `most_rank`."""
    method = _written_out if len(matrix) <= _WRITTEN_OUT else _in_a_loop
    return method(matrix, blocks, least, most_rank)
