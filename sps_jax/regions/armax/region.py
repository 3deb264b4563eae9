"""The region of a polynomial model. It is `system_region`'s, without simulating whole series.

The model is linear in its noise. So a sign vector's Jacobian is the data's, plus the change in
the noise after one filter for each of A, C and D. The sign vectors are the innermost axis of those.

In an ARX model, noise that a gap hides keeps its sign. The change in the outputs then crosses the
gap through 1/A alone, whatever the missing values were, and the level stays exact.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from ...kernels.filters import delayed
from ...kernels.floats import contract, ratio
from ...kernels.grams import Lagged, lagged_gram
from ...kernels.loops import map_batches
from ...kernels.packed_signs import unpack, with_reference_row
from ...kernels.sharding import bounded_program
from ..linear.focus import focusing, unit_vector, weight_for
from ..models.jacobians import whiten
from ..models.region import Cost, Focus, ModelRegion, rows_accepting
from .model import Experiments, Explained, System, is_stable, jacobian_change


class _WhitenedSums(NamedTuple):
    """Some rows' whitened sums, the reference's first, and the rounding error of their lengths."""

    vectors: Float[Array, "rows d"]
    slack: Float[Array, ""]

    def count_longer(self, wins: Bool[Array, " rows-1"]) -> Int[Array, ""]:
        """How many rows accept the point; -1 where the model is undefined."""
        lengths = jnp.linalg.norm(self.vectors, axis=1)
        count = rows_accepting(wins, lengths[0] - lengths[1:], self.slack)
        return jnp.where(jnp.isfinite(lengths.sum() + self.slack), count, -1)


def _at(focus: Focus | None, i: Array) -> Focus | None:
    return None if focus is None else focus._replace(gradients=focus.gradients[i])


def _where_counted(column: Lagged, batch: Experiments) -> Lagged:
    """Zero at the steps that have no residual."""
    return Lagged(jnp.where(batch.rows[..., None] >= 0, delayed(*column), 0), lag=0)


def _whitened(gram: Float[Array, "d+1 d+1"], focus: Focus | None) -> Float[Array, " d"]:
    """One row's sum. λ ignores the actual leverages, which depend on the noise through past y."""
    if focus is None:
        return whiten(gram[:-1, :-1], gram[-1:, :-1])[0]
    total, gradient = whiten(gram[:-1, :-1], jnp.stack([gram[-1, :-1], focus.gradients]))
    matrix = focusing(unit_vector(gradient), weight_for(2 * focus.leverage))
    return (matrix * total[None]).sum(1)


def _centred(
    explained: list[Explained], focus: Focus | None
) -> tuple[list[Explained], Focus | None]:
    """With the intercept's column projected out of the others, which changes no whitened sum.

    A Gram matrix keeps half of the digits, and would lose a signal that lies far from zero.
    """
    by_batch = (contract("te,ted->d", x.jacobian[..., 0], x.jacobian) for x in explained)
    products = functools.reduce(jnp.add, by_batch)
    multiples = ratio(products, products[0]).at[0].set(0)

    def project(columns: Array) -> Array:
        return columns - columns[..., :1] * jnp.broadcast_to(multiples, columns.shape)

    if focus is not None:
        focus = focus._replace(gradients=project(focus.gradients))
    return [x._replace(jacobian=project(x.jacobian)) for x in explained], focus


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PolynomialRegion(ModelRegion):
    """The region behind `fit_system` (after Csáji, Campi and Weyer, 2012; beyond the paper).

    It is made from the perturbations, all the outputs and a `System`. With an unknown start the
    transient is projected out, and the level is approximate.
    """

    _system: System

    def _cost(self, d: int) -> Cost:
        numbers = (d + 1) * sum(x.y.size for x in self._system.batches) * self._p.m
        return Cost(memory=numbers, work=30 * numbers)

    def _gram(self, theta: Array, batch: Experiments, found: Explained, minus: Array) -> Array:
        """For each sign vector, the Gram matrix of its Jacobian's columns and its noise."""
        rows_are_in_order = batch.y.size == self._p.n == len(batch.y)
        flipped = minus[:, None] if rows_are_in_order else minus[batch.rows]
        change = jnp.where(flipped, -2 * found.residuals[..., None], 0)
        own = [*jacobian_change(theta, change, self._system.orders), Lagged(change, 0)]
        if self._system.has_gaps:
            own = [None if x is None else _where_counted(x, batch) for x in own]
        shared = jnp.concatenate([found.jacobian, found.residuals[..., None], found.transients], -1)
        count, states = len(own), found.transients.shape[-1]
        grams = lagged_gram(jnp.moveaxis(shared, -1, 0), own + [None] * states)
        along = grams[count:, :count]  # The parts that lie in each experiment's transients.
        projected = grams[:count, :count] - (along[:, :, None] * along[:, None]).sum(0)
        return jnp.moveaxis(projected.sum(2), -1, 0)

    def _sums(
        self, theta: Array, words: UInt32[Array, "words rows"], focus: Focus | None
    ) -> _WhitenedSums:
        """For these sign vectors. A `focus` has this one point's gradient."""
        batches, explained = self._system.batches, self._system.explain(theta)
        peak = jnp.abs(self._y).max()
        if self._system.orders.intercept:
            explained, focus = _centred(explained, focus)
        if focus is not None:  # At an unstable θ the last few rows have all the leverage.
            stable = is_stable(theta, self._system.orders)
            focus = focus._replace(leverage=jnp.where(stable, focus.leverage, 1))

        def whitened_sums(words: Array) -> Array:
            minus = ~unpack(words.T).swapaxes(0, 1).reshape(-1, len(words))[: self._p.n]
            pairs = zip(batches, explained, strict=True)
            grams = jnp.stack([self._gram(theta, *pair, minus) for pair in pairs]).sum(0)
            vectors = jax.vmap(functools.partial(_whitened, focus=focus))(grams)
            return jnp.where(jnp.isfinite(grams).all((1, 2))[:, None], vectors, jnp.nan)

        cost = self._cost(len(theta)).memory // self._p.m
        vectors = map_batches(whitened_sums, with_reference_row(words).T, cost)
        norm = jnp.sqrt(sum((x.residuals**2).sum() for x in explained))
        slack = 8 * jnp.finfo(theta.dtype).eps * (norm + peak) * len(theta) ** 0.5
        return _WhitenedSums(vectors, slack)

    def _count(self, points: Array, focus: Focus | None) -> Array:
        def count(i: Array) -> Array:
            return self._sums(points[i], self._p.words, _at(focus, i)).count_longer(self._p.wins)

        return jax.vmap(count)(jnp.arange(len(points)))

    @bounded_program
    def sums_at(self, points: Float[Array, "batch d"], focus: Focus | None) -> Array:
        """Every row's whitened sum at each point, as (batch, m, d)."""

        def sums(i: Array) -> Array:
            return self._sums(points[i], self._p.words, _at(focus, i)).vectors

        return lax.map(sums, jnp.arange(len(points)))
