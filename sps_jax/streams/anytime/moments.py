"""The second and fourth moments of rows z = (φ, y), in a frame in which they keep their digits.

A frame whitens the rows so far, and so takes out their units, their correlation and a rough θ.
Each change of frame rounds the sums, so it changes only when the rows double or outgrow it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ...kernels.sharding import varying
from ...kernels.small_matrices import congruent, largest_eigenvalue, product
from ...kernels.sums import add_compensated

_FLOOR = 16  # A frame's pivots are at least so many roundings, lest it magnify the rows' own.
_OUTGROWN = 16  # A frame changes at once if the rows' mean square in it passes this.


class Frame(NamedTuple):
    """An upper triangular R and its inverse. In this frame, a row z is z R⁻¹."""

    factor: Float[Array, "d+1 d+1"]
    inverse: Float[Array, "d+1 d+1"]

    @classmethod
    def of(cls, *rows: Array) -> "Frame":
        """That in which the `rows` have orthonormal columns."""
        factor = jnp.linalg.qr(jnp.vstack(rows), mode="r")
        return cls(factor, solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype)))


class Moments(NamedTuple):
    """Σzzᵀ and Σ(φ⊗φ)(z⊗z)ᵀ in the `frame`, and what rounding has lost of them."""

    rows: Array
    frame: Frame
    sums: list[Array]
    lost: list[Array]

    @classmethod
    def empty(cls, frame: Frame) -> "Moments":
        d = len(frame.factor) - 1
        shapes = (d + 1, d + 1), (d**2, (d + 1) ** 2)
        sums, lost = ([jnp.zeros(x, frame.factor.dtype) for x in shapes] for _ in range(2))
        return cls(jnp.int32(0), frame, sums, lost)

    def with_rows(self, z: Float[Array, "rows d+1"]) -> "Moments":
        """With more rows, of which those that are all zero do not count."""
        rows = self.rows + (z != 0).any(1).sum(dtype=jnp.int32)
        has_doubled = lax.clz(rows) < lax.clz(self.rows)
        size = jnp.trace(self.sums[0]) + (product(z, self.frame.inverse) ** 2).sum()
        is_stale = has_doubled | ~(size < _OUTGROWN * z.shape[1])
        # Unlike a branch, a loop of no steps is free under `vmap`.
        first, steps = varying(jnp.int32(0), self), is_stale.astype(jnp.int32)
        moments = lax.fori_loop(first, steps, lambda _, x: x.in_frame_for(z), self)

        z = product(z, moments.frame.inverse)
        of_phi, of_z = (jax.vmap(jnp.kron)(x, x) for x in (z[:, :-1], z))
        grams = [product(z.T, z), product(of_phi.T, of_z)]
        return Moments(rows, moments.frame, *add_compensated(moments.sums, grams, moments.lost))

    def in_frame_for(self, z: Array) -> "Moments":
        """The same moments, in a frame that suits them, the old frame and the rows `z`."""
        second, fourth = self.sums
        root = jnp.linalg.cholesky(second + jnp.eye(len(second), dtype=z.dtype), upper=True)
        rows = jnp.vstack([product(root, self.frame.factor), z])
        frame = Frame.of(rows, jnp.diag(_FLOOR * jnp.finfo(z.dtype).eps * jnp.abs(rows).max(0)))
        change = product(self.frame.factor, frame.inverse)
        of_phi, of_z = (jnp.kron(x, x) for x in (change[:-1, :-1], change))
        sums = [congruent(second, change), product(of_phi.T, product(fourth, of_z))]
        return Moments(self.rows, frame, sums, jax.tree.map(jnp.zeros_like, self.lost))

    def weighted(self, form: Float[Array, "d+1 d+1"]) -> Float[Array, "d d"]:
        """Σφφᵀ (zᵀ·form·z) for a positive `form`, raised by what rounding may have taken."""
        d, fourth = len(form) - 1, self.sums[1]
        size = fourth[:: d + 1, :: d + 2].sum()  # Σ‖φ‖²‖z‖².
        slack = 8 * jnp.finfo(form.dtype).eps * size * jnp.trace(form)
        return product(fourth, form.ravel()).reshape(d, d) + slack * jnp.eye(d, dtype=form.dtype)

    def cubic(self, fit: Float[Array, " d+1"]) -> Float[Array, "d*d d"]:
        """Σ(φ⊗φ)φᵀ (zᵀ·fit)."""
        return product(self.sums[1].reshape(-1, len(fit)), fit).reshape(-1, len(fit))[:, :-1]

    def rounding(self, inverse: Float[Array, "d d"]) -> Float[Array, " d+1"]:
        """How far Σφz may be off in each column, in the norm of the `inverse` of Σφφᵀ."""
        second = self.sums[0]
        of_rows = product(jnp.abs(self.frame.inverse).T, jnp.abs(self.frame.factor).sum(0))
        of_sums = jnp.sqrt(jnp.trace(second) * jnp.trace(inverse))
        return (
            jnp.finfo(second.dtype).eps * jnp.sqrt(largest_eigenvalue(second)) * (of_rows + of_sums)
        )
