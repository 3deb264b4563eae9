"""The region of a polynomial model. It is `system_region`'s, without simulating whole series.

The model is linear in its noise. So a sign vector's Jacobian is the data's, plus the change in
the noise after one filter for each of A, C and D. The sign vectors are the innermost axis of those.

In an ARX model, noise that a gap hides keeps its sign. The change in the outputs then crosses the
gap through 1/A alone, whatever the missing values were, and the level stays exact.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from ...kernels.filters import delayed, divide
from ...kernels.floats import ratio
from ...kernels.grams import Lagged, lagged_gram
from ...kernels.hints import barrier
from ...kernels.loops import map_batches
from ...kernels.packed_signs import WORD, with_reference_row
from ...kernels.sharding import bounded_program
from ..linear.focus import focusing, unit_vector, weight_for
from ..models.jacobians import whiten
from ..models.region import Focus, ModelRegion, rows_accepting
from .model import Coefficients, System, is_stable


def _whitened(gram: Float[Array, "d+1 d+1"], focus: Focus | None) -> Float[Array, " d"]:
    """One row's sum. λ ignores the actual leverages, which depend on the noise through past y."""
    if focus is None:
        return whiten(gram[:-1, :-1], gram[-1:, :-1])[0]
    total, gradient = whiten(gram[:-1, :-1], jnp.stack([gram[-1, :-1], focus.gradients]))
    matrix = focusing(unit_vector(gradient), weight_for(2 * focus.leverage))
    return (matrix * total[None]).sum(1)


def _added_columns(system: System, parts: Coefficients, change: Array) -> list[Lagged | None]:
    """What a `change` of the noise adds to each column of the Jacobian; None for nothing."""

    def lags(signal: Array, tail: Array) -> list[Lagged]:
        filtered = divide(signal, tail, system.live)
        return [Lagged(filtered, 1 + k) for k in range(len(tail))]

    orders, by_noise = system.orders, lags(-change, parts.c) + lags(change, parts.d)
    by_a = [*[None] * orders.intercept, *lags(change, parts.a)]
    return [*by_a, *[None] * sum(orders.nb), *by_noise, *[None] * sum(orders.nf)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PolynomialRegion(ModelRegion):
    """The region behind `fit_system` (after Csáji, Campi and Weyer, 2012; beyond the paper).

    It is made from signs for at least its residuals, the outputs and a `System`. With an unknown
    start the transient is projected out, and the level is approximate.
    """

    _system: System

    def _sums(self, theta: Array, focus: Focus | None) -> tuple[Float[Array, "m d"], Array]:
        """The whitened sums, the reference's first, and the rounding error of their lengths."""
        system, parts = self._system, Coefficients.of(theta, self._system.orders)
        along = jax.vmap(lambda v: jax.jvp(system.explain, (theta,), (v,)), out_axes=(None, 0))
        (residuals, transients), (jacobian, _) = along(jnp.eye(len(theta), dtype=theta.dtype))
        residuals, jacobian = barrier((residuals, jacobian))  # Or each row computes them again.
        # A Gram matrix keeps half of the digits, and would lose a signal that lies far from zero.
        # So the intercept's column is projected out of the others, which changes no whitened sum.
        products = (jacobian * jacobian[:1]).sum(1) * system.orders.intercept
        multiples = ratio(products, products[0]).at[0].set(0)
        shared = jnp.vstack([jacobian - multiples[:, None] * jacobian[:1], residuals])
        if focus is not None:  # At an unstable θ the last few rows have all the leverage.
            leverage = jnp.where(is_stable(parts.a, parts.c, parts.d, *parts.f), focus.leverage, 1)
            focus = Focus(focus.gradients - multiples * focus.gradients[0], leverage)

        def whitened_sums(words: UInt32[Array, "rows words"]) -> Array:
            bits = words.T[system.rows // WORD] >> (system.rows % WORD).astype("uint32")[:, None]
            change = jnp.where(bits & 1 == 0, -2 * residuals[:, None], 0)
            own = [*_added_columns(system, parts, change), Lagged(change, 0)]
            grams = lagged_gram(shared, own, (system.rows >= 0).astype(theta.dtype))
            if transients is not None:  # The shared columns are clear of them already.
                moved = np.flatnonzero([x is not None for x in own])
                lost = jnp.stack([system.products(transients, delayed(*x)) for x in own if x])
                grams = grams.at[np.ix_(moved, moved)].add(
                    -(lost[:, None] * lost[None]).sum((2, 3))
                )
            vectors = jax.vmap(_whitened, (2, None))(grams, focus)
            return jnp.where(jnp.isfinite(grams).all((0, 1))[:, None], vectors, jnp.nan)

        vectors = map_batches(whitened_sums, with_reference_row(self._p.words).T, shared.size)
        size = jnp.linalg.norm(residuals) + jnp.abs(self._y).max()
        return vectors, 8 * jnp.finfo(theta.dtype).eps * size * len(theta) ** 0.5

    def _count(self, points: Array, focus: Focus | None) -> Array:
        vectors, slack = jax.vmap(self._sums, (0, focus and Focus(0, None)))(points, focus)
        lengths = jnp.linalg.norm(vectors, axis=2)
        counts = rows_accepting(self._p.wins, lengths[:, :1] - lengths[:, 1:], slack[:, None])
        return jnp.where(jnp.isfinite(lengths.sum(1) + slack), counts, -1)

    @bounded_program
    def sums_at(self, theta: Array, focus: Focus | None) -> Float[Array, "m d"]:
        return self._sums(theta, focus and focus._replace(gradients=focus.gradients[0]))[0]
