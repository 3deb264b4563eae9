"""From the running sums of d parameters to the region's extent along each axis.

Let s be the plus half's sum at the estimate θ̂, and H = R₊⁻¹ + R₋⁻¹. The halves' estimates are
θ̂ + R₊⁻¹s and θ̂ - R₋⁻¹s, and the sign row accepts the ellipsoid of shape H that has them at the
ends of a diameter. Along c it reaches √(cᵀHc · sᵀHs)/2 from its centre. With a singular half that
still holds for each c in the span of both halves' rows; along any other, the set is unbounded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.elimination import Eliminated, eliminate
from ..kernels.floats import contract, ratio, root
from ..kernels.products import Products, packed_row
from ..kernels.selection import kth_smallest_of_each
from . import quadrics
from .ends import Ends


class _Whole(NamedTuple):
    """The elimination of all rows together, and what follows from it. θ is measured from θ*."""

    steps: Eliminated
    estimate: list[Array]
    least: list[Array]
    rounding: Array


def _solve_all(totals: Float[Array, "packed *lanes"], axes: Array) -> _Whole:
    d, count = len(axes), totals[-1]
    rounding = jnp.finfo(totals.dtype).eps * (8 + jnp.sqrt(jnp.sqrt(count)))
    rows = [packed_row(totals, k, d) for k in range(d)]
    least = [4 * rounding * row[0] for row in rows]
    steps = eliminate([_with_axes(row, axes[k]) for k, row in enumerate(rows)], least, count)
    estimate: list[Array] = []
    for k in reversed(range(d)):
        known = sum(steps.upper[k][i] * x for i, x in enumerate(estimate, 1))
        estimate.insert(0, (steps.columns[k][0] - known) * steps.weights[k])
    return _Whole(steps, estimate, least, rounding)


def _with_axes(row: Array, entries: Float[Array, " d"]) -> Array:
    shaped = entries.reshape(-1, *[1] * (row.ndim - 1))
    return jnp.concatenate([row, jnp.broadcast_to(shaped, (len(entries), *row.shape[1:]))])


def _entry(packed: Array, i: int, j: int, d: int) -> Array:
    return packed_row(packed, min(i, j), d)[abs(i - j)]


def _sum_at(plus: Array, theta: list[Array]) -> list[Array]:
    """The plus half's Σφ(w - φᵀθ)."""
    d = len(theta)
    return [
        packed_row(plus, k, d)[-1]
        - sum(_entry(plus, k, j, d) * theta[j][..., None] for j in range(d))
        for k in range(d)
    ]


class _Half(NamedTuple):
    """cᵀR⁻¹c, which is inf where the half says nothing along c; cᵀR⁻¹s; sᵀR⁻¹s; and R's rank."""

    variance: Array
    shift: Array
    size: Array
    rank: Array


def _solve_half(half: Array, s: list[Array], axes: Array, whole: _Whole) -> _Half:
    d = len(axes)
    rows = [
        _with_axes(jnp.concatenate([packed_row(half, k, d)[:-1], s[k][None]]), axes[k])
        for k in range(d)
    ]
    least = [x[..., None] for x in whole.least]
    steps = eliminate(rows, least, most_rank=half[-1])
    sums, directions = [x[:1] for x in steps.columns], [x[1:] for x in steps.columns]
    variance = steps.form(directions, directions)
    # What is left of a direction at a dropped pivot is either rounding, or outside the span.
    outside = sum(
        jnp.where(weight > 0, 0, 1 / jnp.maximum(floor, jnp.finfo(floor.dtype).tiny ** 0.5))[None]
        * x**2
        for weight, floor, x in zip(steps.weights, least, directions, strict=True)
    )
    variance = jnp.where(outside <= variance, variance, jnp.inf)
    return _Half(variance, steps.form(directions, sums), steps.form(sums, sums), steps.rank)


def _forward(whole: _Whole, vector: list[Array]) -> list[Array]:
    """L⁻¹ of a vector for each sign row, where L Lᵀ = ΦᵀΦ."""
    upper, weights = whole.steps.upper, whole.steps.weights
    done: list[Array] = []
    for k, entry in enumerate(vector):
        earlier = ((upper[i][k - i] * weights[i])[..., None] * x for i, x in enumerate(done))
        done.append(entry - sum(earlier))
    return [jnp.sqrt(weight)[..., None] * x for weight, x in zip(weights, done, strict=True)]


def _accepts_truth(sums: Products, whole: _Whole, tied: Array, wins: Array) -> Array:
    """Whether each row's sum beats the reference at θ*. |S₀|² - |Sᵢ|² is 4 plus·minus."""
    d, (plus, totals) = len(whole.estimate), sums
    moments = [packed_row(plus, k, d)[-1] for k in range(d)]
    others = [packed_row(totals, k, d)[-1][..., None] - x for k, x in enumerate(moments)]
    first, second = _forward(whole, moments), _forward(whole, others)
    product = sum(a * b for a, b in zip(first, second, strict=True))
    sizes = jnp.sqrt(sum(a * a + b * b for a, b in zip(first, second, strict=True)))
    slack = (whole.rounding * jnp.sqrt(d * ratio(totals[-2], totals[-1])))[..., None]
    slack = slack + whole.rounding[..., None] * sizes
    return jnp.where(tied | (jnp.abs(product) <= slack * sizes), wins, product < 0)


def _outer_reach(sums: Products, s: list[Array], whole: _Whole, wins: Array) -> Array:
    """The largest |Lᵀ(θ - θ̂)| in each row's set, as `Region.ellipsoid` finds it."""
    d = len(s)
    identity = jnp.eye(d, dtype=s[0].dtype).reshape(d, d, *[1] * s[0].ndim)
    ones = jnp.ones_like(s[0][..., :1])
    inverse = jnp.stack(
        [jnp.stack(_forward(whole, [x * ones for x in column])) for column in identity], 1
    )[..., 0].reshape(d, d, -1)
    gram = jnp.stack([jnp.stack([_entry(sums.plus, i, j, d) for j in range(d)]) for i in range(d)])
    rows = gram.shape[-1]
    slope = contract("ikl,kjlr->lrij", inverse, gram.reshape(d, d, -1, rows))
    slope = contract("lrik,jkl->lrij", slope, inverse)
    offset = jnp.stack(_forward(whole, s), -1).reshape(-1, rows, d)

    def reach(offset: Array, slope: Array, rounding: Array, wins: Array) -> Array:
        slopes = jnp.stack([slope, jnp.eye(d, dtype=slope.dtype)[None] - slope])
        blur = jnp.zeros((2, rows), slope.dtype)
        halves = quadrics.Halves(jnp.stack([offset, -offset]), slopes, blur, rounding)
        return quadrics.farthest(quadrics.quadrics(halves, wins))

    found = jax.vmap(reach)(offset, slope, whole.rounding.ravel(), wins.reshape(-1, rows))
    return found.reshape(s[0].shape)


def _qth_smallest(arrays: list[Array], q: int) -> list[Array]:
    return kth_smallest_of_each([jnp.moveaxis(x, -1, 0) for x in arrays], q)


def box_of(
    sums: Products, axes: Float[Array, "d d"], wins: Bool[Array, "series rows"], q: int, outer: bool
) -> Ends:
    """The extent along each column of `axes`, as (..., d, series) arrays.

    `radius` is the outer ellipsoid's half-extent, if `outer`. Where the columns are dependent, the
    estimate is NaN along any axis that they leave open, and the extent there is unbounded.
    """
    whole = _solve_all(sums.totals, axes)
    s = _sum_at(sums.plus, whole.estimate)
    plus = _solve_half(sums.plus, s, axes, whole)
    minus = _solve_half(sums.totals[..., None] - sums.plus, s, axes, whole)

    # If the halves' spans meet only at zero, the two sums are equal at every θ.
    tied = plus.rank + minus.rank <= whole.steps.rank[..., None]
    wins = jnp.broadcast_to(wins.reshape(*[1] * (tied.ndim - 2), *wins.shape), tied.shape)
    nowhere, variance = tied & ~wins, plus.variance + minus.variance
    bounded = (variance < jnp.inf) & ~tied[None]
    half_width = root(jnp.where(bounded, variance, 0) * (plus.size + minus.size)) / 2
    half_width = jnp.where(nowhere[None], -jnp.inf, jnp.where(bounded, half_width, jnp.inf))
    centre = (plus.shift - minus.shift) / 2
    below, above = _qth_smallest([centre - half_width, -centre - half_width], q)

    directions = [x[1:] for x in whole.steps.columns]
    estimate = whole.steps.form(directions, [x[:1] for x in whole.steps.columns])
    radius = None
    if outer:
        reach = _outer_reach(sums, s, whole, wins)
        singular = plus.rank + minus.rank < 2 * len(axes)
        reach = jnp.where(nowhere, -jnp.inf, jnp.where(singular | jnp.isnan(reach), jnp.inf, reach))
        longest = -_qth_smallest([-reach], q)[0][None]
        stretch = jnp.sqrt(whole.steps.form(directions, directions))
        radius = jnp.where(jnp.isinf(longest), longest, longest * stretch)

    valid = jnp.isfinite(sums.totals.sum(0))
    covered = _accepts_truth(sums, whole, tied, wins).sum(-1, dtype=jnp.int32) >= q
    determined = (whole.steps.rank == len(axes))[None] | jnp.isfinite(below)
    found = (estimate + below, estimate - above, jnp.where(determined, estimate, jnp.nan), radius)
    lower, upper, estimate, radius = jax.tree.map(
        lambda x: jnp.moveaxis(jnp.where(valid[None], x, jnp.nan), 0, -2), found
    )
    return Ends(lower, upper, estimate, radius, covered & valid)
