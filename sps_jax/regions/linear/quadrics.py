"""How far the set that one sign vector accepts can reach, with no semidefinite solver.

In coordinates z in which the reference sum is -z, row i accepts zᵀAz + 2bᵀz <= k. Everything here
works in the eigenbasis of A, for all rows at once, and errs outward.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ...kernels.floats import contract, root
from ...kernels.sharding import varying


class Halves(NamedTuple):
    """Each sign vector's plus and minus sums, as the affine maps offset - slope @ z.

    `blur` is the rounding error of an offset, and `rounding` the relative one of a slope. With
    `hides_rows`, a far value has pushed other rows below that, so a slope that seems 0 may not be.
    """

    offset: Float[Array, "2 rows d"]
    slope: Float[Array, "2 rows d d"]
    blur: Float[Array, "2 rows"]
    rounding: Float[Array, ""]
    hides_rows: Bool[Array, ""] | bool = False

    @property
    def gain(self) -> Float[Array, "2 rows"]:
        return jnp.sqrt((lax.stop_gradient(self.slope) ** 2).sum((-2, -1)))


def accepts(halves: Halves, wins: Bool[Array, " rows"], z: Array) -> Bool[Array, " rows"]:
    """Whether each row's sum beats the reference at z. |S₀|² - |Sᵢ|² is 4 plus·minus."""
    sums = halves.offset - contract("srij,j->sri", halves.slope, z)
    size = jnp.linalg.norm(sums, axis=-1)
    error = halves.blur + halves.rounding * halves.gain * jnp.linalg.norm(z)
    product = (sums[0] * sums[1]).sum(-1)
    tied = jnp.abs(product) <= error[0] * size[1] + error[1] * size[0] + error[0] * error[1]
    return jnp.where(tied, wins, product < 0)


class Quadrics(NamedTuple):
    """The rows' sets. Along a `flat` axis a set is a cylinder; `a` is then 1 and `b` 0.

    Derivatives hold `axes` still, since equal eigenvalues leave them undefined. They come in by
    `change`, which is zero in value: A is diag(a) + change.
    """

    axes: Float[Array, "rows d d"]
    a: Float[Array, "rows d"]
    b: Float[Array, "rows d"]
    k: Float[Array, " rows"]
    flat: Bool[Array, "rows d"]
    everywhere: Bool[Array, " rows"]
    nowhere: Bool[Array, " rows"]
    blur: Float[Array, " rows"]
    rounding: Float[Array, ""]
    change: Float[Array, "rows d d"]

    def solve(self, vectors: Float[Array, "rows d"], diagonal: Float[Array, "rows d"]) -> Array:
        """(diag(diagonal) + change)⁻¹ vectors."""

        def product(x: Array) -> Array:
            return diagonal * x + contract("rij,rj->ri", self.change, x)

        vectors = varying(vectors, diagonal, self.change)
        fixed = lax.stop_gradient(diagonal)
        return lax.custom_linear_solve(product, vectors, lambda _, x: x / fixed, symmetric=True)


@jax.custom_jvp
def _zero_with_slope(values: Array) -> Array:
    # Plain zeros would lack the batch axis that their slope has under `vmap`.
    return jnp.where(False, values, 0)


_zero_with_slope.defjvp(lambda primals, tangents: (_zero_with_slope(*primals), tangents[0]))


def quadrics(halves: Halves, wins: Bool[Array, " rows"]) -> Quadrics:
    """Diagonalise each row's set. A = I - BᵀB is formed as a product, which does not cancel."""
    (first, second), (plus, minus), gain = halves.offset, halves.slope, halves.gain
    matrix = 4 * contract("rki,rkj->rij", plus, minus)
    matrix = (matrix + matrix.mT) / 2
    a, axes = jnp.linalg.eigh(lax.stop_gradient(matrix), symmetrize_input=False)
    change = _zero_with_slope(
        contract("rki,rkj->rij", axes, contract("rkl,rlj->rkj", matrix, axes))
    )
    b = -2 * (contract("rki,rk->ri", plus, second) + contract("rki,rk->ri", minus, first))
    b = contract("rij,ri->rj", axes, b)
    k = jnp.maximum(-4 * (first * second).sum(-1), 0)

    doubt = (8 * halves.rounding * gain[0] * gain[1])[:, None]
    errors = halves.blur + halves.rounding * jnp.linalg.norm(
        lax.stop_gradient(halves.offset), axis=-1
    )
    blur = 4 * (errors[0] * gain[1] + errors[1] * gain[0])
    flat = a <= 2 * doubt
    # With negative curvature, or a slope along a flat axis, a set reaches out in all directions.
    opens = ((a < -2 * doubt) | (flat & (jnp.abs(b) > blur[:, None]))).any(-1)
    tied = flat.all(-1) & ~opens & (k <= 4 * errors[0] * errors[1] + blur**2)
    # A set that only seems a cylinder leans, and so reaches farther across its axis than one.
    opens |= flat.any(-1) & ~tied & halves.hides_rows
    a, b = jnp.where(flat, 1, a - doubt), jnp.where(flat, 0, b)
    change = jnp.where(flat[:, :, None] | flat[:, None], 0, change)
    return Quadrics(axes, a, b, k, flat, opens, tied & ~wins, blur, halves.rounding, change)


def _reach(sets: Quadrics, unbounded: Array, distance: Array) -> Array:
    return jnp.where(sets.nowhere, -jnp.inf, jnp.where(unbounded, jnp.inf, distance))


def farthest(sets: Quadrics) -> Float[Array, " rows"]:
    """The largest |z| in each set.

    By the S-lemma its square is the least of (k + Σ b²/(a - μ)) / μ over 0 < μ < min a. Every μ
    gives an upper bound, and the slope changes sign once, above min a / 2. In the hard case the
    least value is at min a itself, so the search is over the gap min a - μ.
    """
    least = sets.a.min(-1)
    excess = sets.a - least[:, None]
    b, k = lax.stop_gradient((sets.b, sets.k))

    def halve(_: Array, ends: Array) -> Array:
        gap = (ends[0] + ends[1]) / 2
        distance = excess.T + gap[None]
        rising = (b.T**2 * ((least - gap)[None] - distance) / distance**2).sum(0) > k
        return jnp.where(rising[None], jnp.stack([gap, ends[1]]), jnp.stack([ends[0], gap]))

    start = varying(jnp.stack([jnp.zeros_like(least), least / 2]), b, k)
    low, gap = lax.fori_loop(0, jnp.finfo(b.dtype).nmant, halve, start)
    distance = excess + gap[:, None]

    # How μ moves with the data: as min a in the hard case, and otherwise by a Newton step.
    point = sets.solve(sets.b, distance)
    slope = (least - gap) * (point**2).sum(-1) - (sets.b * point).sum(-1) - sets.k
    curvature = jnp.where(low > 0, 2 * (least - gap) * (b**2 / distance**3).sum(-1), 1)
    is_least = jnp.arange(b.shape[-1])[None] == sets.a.argmin(-1)[:, None]
    with_least = jnp.where(is_least, jnp.diagonal(sets.change, 0, -2, -1), 0).sum(-1)
    move = _zero_with_slope(jnp.where(low > 0, -slope / curvature, with_least))

    point = sets.solve(sets.b, distance - move[:, None])
    square = (sets.k + (sets.b * point).sum(-1)) / (least - gap + move)
    return _reach(sets, sets.flat.any(-1) | sets.everywhere, root(square) + sets.blur / least)


def support(sets: Quadrics, direction: Float[Array, " d"]) -> Float[Array, "rows 2"]:
    """The largest -cᵀz and the largest cᵀz in each set, for a direction c of length 1."""
    c = contract("rij,i->rj", sets.axes, direction)
    least = sets.a.min(-1)
    # Rounding turns a flat axis by about this angle, and a larger part along it is real.
    angle = jnp.minimum(8 * sets.rounding / least, jnp.sqrt(sets.rounding))
    unbounded = sets.everywhere | (sets.flat & (jnp.abs(c) > angle[:, None])).any(-1)
    middle = sets.solve(sets.b, sets.a)
    centre, stretch = -(c * middle).sum(-1), root((c * sets.solve(c, sets.a)).sum(-1))
    half = stretch * (root(sets.k + (sets.b * middle).sum(-1)) + sets.blur / jnp.sqrt(least))
    return jnp.stack([_reach(sets, unbounded, half + sign * centre) for sign in (-1, 1)], 1)
