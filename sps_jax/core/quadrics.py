"""How far the set that one sign row accepts can reach, with no semidefinite solver.

In coordinates z in which the reference sum is -z, row i accepts zᵀAz + 2bᵀz <= k. Everything here
works in the eigenbasis of A, for all rows at once, and errs outward.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..kernels.floats import contract


class Halves(NamedTuple):
    """Each sign row's plus and minus sums, as the affine maps offset - slope @ z.

    `blur` is the rounding error of an offset, and `rounding` the relative one of a slope.
    """

    offset: Float[Array, "2 rows d"]
    slope: Float[Array, "2 rows d d"]
    blur: Float[Array, "2 rows"]
    rounding: Float[Array, ""]

    @property
    def gain(self) -> Float[Array, "2 rows"]:
        return jnp.sqrt((self.slope**2).sum((-2, -1)))


def accepts(halves: Halves, wins: Bool[Array, " rows"], z: Array) -> Bool[Array, " rows"]:
    """Whether each row's sum beats the reference at z. |S₀|² - |Sᵢ|² is 4 plus·minus."""
    sums = halves.offset - contract("srij,j->sri", halves.slope, z)
    size = jnp.linalg.norm(sums, axis=-1)
    error = halves.blur + halves.rounding * halves.gain * jnp.linalg.norm(z)
    product = (sums[0] * sums[1]).sum(-1)
    tied = jnp.abs(product) <= error[0] * size[1] + error[1] * size[0] + error[0] * error[1]
    return jnp.where(tied, wins, product < 0)


class Quadrics(NamedTuple):
    """The rows' sets. Along a `flat` axis a set is a cylinder; `a` is then 1 and `b` 0."""

    axes: Float[Array, "rows d d"]
    a: Float[Array, "rows d"]
    b: Float[Array, "rows d"]
    k: Float[Array, " rows"]
    flat: Bool[Array, "rows d"]
    everywhere: Bool[Array, " rows"]
    nowhere: Bool[Array, " rows"]
    blur: Float[Array, " rows"]
    rounding: Float[Array, ""]


def quadrics(halves: Halves, wins: Bool[Array, " rows"]) -> Quadrics:
    """Diagonalise each row's set. A = I - BᵀB is formed as a product, which does not cancel."""
    (first, second), (plus, minus), gain = halves.offset, halves.slope, halves.gain
    a, axes = jnp.linalg.eigh(4 * contract("rki,rkj->rij", plus, minus))  # eigh symmetrises.
    b = -2 * (contract("rki,rk->ri", plus, second) + contract("rki,rk->ri", minus, first))
    b = contract("rij,ri->rj", axes, b)
    k = jnp.maximum(-4 * (first * second).sum(-1), 0)

    doubt = (8 * halves.rounding * gain[0] * gain[1])[:, None]
    errors = halves.blur + halves.rounding * jnp.linalg.norm(halves.offset, axis=-1)
    blur = 4 * (errors[0] * gain[1] + errors[1] * gain[0])
    flat = a <= 2 * doubt
    # With negative curvature, or a slope along a flat axis, a set reaches out in all directions.
    opens = ((a < -2 * doubt) | (flat & (jnp.abs(b) > blur[:, None]))).any(-1)
    tied = flat.all(-1) & ~opens & (k <= 4 * errors[0] * errors[1] + blur**2)
    a, b = jnp.where(flat, 1, a - doubt), jnp.where(flat, 0, b)
    return Quadrics(axes, a, b, k, flat, opens, tied & ~wins, blur, halves.rounding)


def _reach(sets: Quadrics, unbounded: Array, distance: Array) -> Array:
    return jnp.where(sets.nowhere, -jnp.inf, jnp.where(unbounded, jnp.inf, distance))


def farthest(sets: Quadrics) -> Float[Array, " rows"]:
    """The largest |z| in each set.

    By the S-lemma its square is the least of (k + Σ b²/(a - μ)) / μ over 0 < μ < min a. Every μ
    gives an upper bound, and the slope changes sign once, above min a / 2. In the hard case the
    least value is at min a itself, so the search is over the gap min a - μ.
    """
    a, squares = sets.a.T, sets.b.T**2
    least = a.min(0)
    excess = a - least[None]

    def halve(_: Array, ends: Array) -> Array:
        gap = (ends[0] + ends[1]) / 2
        distance = excess + gap[None]
        rising = (squares * ((least - gap)[None] - distance) / distance**2).sum(0) > sets.k
        return jnp.where(rising[None], jnp.stack([gap, ends[1]]), jnp.stack([ends[0], gap]))

    start = jnp.stack([0 * least, least / 2])
    gap = lax.fori_loop(0, jnp.finfo(a.dtype).nmant, halve, start)[1]
    square = (sets.k + (squares / (excess + gap[None])).sum(0)) / (least - gap)
    return _reach(sets, sets.flat.any(-1) | sets.everywhere, jnp.sqrt(square) + sets.blur / least)


def support(sets: Quadrics, direction: Float[Array, " d"]) -> Float[Array, "rows 2"]:
    """The largest -cᵀz and the largest cᵀz in each set, for a direction c of length 1."""
    c = contract("rij,i->rj", sets.axes, direction)
    least = sets.a.min(-1)
    # Rounding turns a flat axis by about this angle, and a larger part along it is real.
    angle = jnp.minimum(8 * sets.rounding / least, jnp.sqrt(sets.rounding))
    unbounded = sets.everywhere | (sets.flat & (jnp.abs(c) > angle[:, None])).any(-1)
    centre = -(c * sets.b / sets.a).sum(-1)
    stretch = jnp.sqrt((c**2 / sets.a).sum(-1))
    half = stretch * (jnp.sqrt(sets.k + (sets.b**2 / sets.a).sum(-1)) + sets.blur / jnp.sqrt(least))
    return jnp.stack([_reach(sets, unbounded, half + sign * centre) for sign in (-1, 1)], 1)
