"""Cholesky's elimination, written out over many small matrices whose entries are the first axis."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .platform import kernel


class Eliminated(NamedTuple):
    """A = UᵀD⁻¹U with the pivots D on U's diagonal, and further columns after the same steps.

    `weights` are 1/D, and 0 for a pivot that was dropped as zero. So a form xᵀA⁻¹y, with any
    generalised inverse, is the sum over k of weights[k] · x[k] · y[k], for eliminated x and y.
    """

    upper: list[Array]
    weights: list[Array]
    columns: list[Array]

    @property
    def rank(self) -> Array:
        return functools.reduce(jnp.add, ((x > 0).astype(x.dtype) for x in self.weights))

    def form(self, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """xᵀA⁻¹y for eliminated x and y, whose entries have a first axis of columns."""
        terms = (w[None] * x * y for w, x, y in zip(self.weights, first, second, strict=True))
        return functools.reduce(jnp.add, terms)


@functools.partial(kernel, static_argnums=3)
def _next_row(row: Array, above: list[Array], weights: list[Array], k: int) -> Array:
    for i, (earlier, weight) in enumerate(zip(above, weights, strict=True)):
        row = row - (earlier[k - i] * weight)[None] * earlier[k - i :]
    return row


def eliminate(rows: Sequence[Array], least: Sequence[Array], most_rank: Array) -> Eliminated:
    """`rows[k]` is row k of a matrix from its diagonal on, and then of some further columns.

    A pivot is dropped if it is not above `least[k]`, or if the rank has reached `most_rank`.
    """
    d = len(rows)
    done: list[Array] = []
    weights: list[Array] = []
    rank = jnp.zeros_like(most_rank)
    for k, row in enumerate(rows):
        row = _next_row(row, done, weights, k)
        kept = (row[0] > least[k]) & (rank < most_rank)
        done, rank = [*done, row], rank + kept.astype(rank.dtype)
        weights = [*weights, jnp.where(kept, 1 / jnp.where(kept, row[0], 1), 0)]
    return Eliminated(
        upper=[row[: d - k] for k, row in enumerate(done)],
        weights=weights,
        columns=[row[d - k :] for k, row in enumerate(done)],
    )
