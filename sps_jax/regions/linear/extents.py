"""From the running sums of d parameters to the region's extent along each axis.

Let s be the plus half's sum at the estimate θ̂, and H = R₊⁻¹ + R₋⁻¹. The halves' estimates are
θ̂ + R₊⁻¹s and θ̂ - R₋⁻¹s, and the sign vector accepts the ellipsoid of shape H that has them at the
ends of a diameter. Along c it reaches √(cᵀHc · sᵀHs)/2 from its centre. With a singular half that
still holds for each c in the span of both halves' rows; along any other, the set is unbounded.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...kernels.cholesky import eliminate, inner, times_vector
from ...kernels.floats import contract, ratio, root
from ...kernels.hints import kernel
from ...kernels.selection import kth_smallest, kth_smallest_of_each
from ...kernels.sums import Products, as_matrix
from ...method.endpoints import Endpoints
from . import doubts, quadrics
from .doubts import Conditioning

_SUM, _AXES = 0, 1  # The blocks of columns that each half eliminates.


class _Whole(NamedTuple):
    """What all rows together give. θ is measured from θ*, and L Lᵀ = ΦᵀΦ.

    A pivot that is not above its `least` counts as zero. `noise` is the root mean square of w.
    """

    sums: Float[Array, "d d+1 *lanes"]
    inverse_factor: Float[Array, "d d *lanes"]
    estimate: Float[Array, "d *lanes"]
    rank: Array
    least: Float[Array, "d *lanes"]
    rounding: Array
    noise: Array

    def whitened(self, vectors: Float[Array, "d *lanes rows"]) -> Array:
        return times_vector(self.inverse_factor[..., None], vectors)


def _in_every_lane(matrix: Float[Array, "d d"], lanes: tuple[int, ...]) -> Array:
    return jnp.broadcast_to(matrix.reshape(*matrix.shape, *[1] * len(lanes)), matrix.shape + lanes)


def _solve_all(totals: Float[Array, "packed *lanes"], d: int, conditioning: Conditioning) -> _Whole:
    sums, count = as_matrix(totals, d), totals[-2]
    rounding = jnp.finfo(totals.dtype).eps * (8 + jnp.sqrt(jnp.sqrt(count)))
    energies = sums[np.arange(d), np.arange(d)]
    if conditioning in (Conditioning.WHITENED, Conditioning.RESAMPLED):
        # A column far below the others is only rounding.
        energies = jnp.maximum(energies, functools.reduce(jnp.add, energies)[None] / d)
    least = 4 * rounding[None] * energies
    identity = _in_every_lane(jnp.eye(d, dtype=totals.dtype), count.shape)
    steps = eliminate(sums[:, :d], [identity], least, most_rank=count)
    inverse = root(jnp.stack(steps.weights))[:, None] * jnp.stack(steps.blocks[0])
    estimate = times_vector(inverse.swapaxes(0, 1), times_vector(inverse, sums[:, d]))
    return _Whole(
        sums, inverse, estimate, steps.rank, least, rounding, root(ratio(totals[-1], count))
    )


class _Half(NamedTuple):
    """cᵀR⁻¹c, which is inf where the half says nothing along c; cᵀR⁻¹s; sᵀR⁻¹s; and R's rank."""

    variance: Array
    shift: Array
    size: Array
    rank: Array
    doubtful: Array


def _solve_half(gram: Array, count: Array, s: Array, axes: Array, whole: _Whole) -> _Half:
    least = whole.least[..., None]
    steps = eliminate(gram, [s[:, None], _in_every_lane(axes, count.shape)], least, most_rank=count)
    variance = steps.form(_AXES, _AXES)
    # What is left of an axis at a dropped pivot is either rounding, or outside the span.
    floors = jnp.maximum(least, jnp.finfo(least.dtype).tiny ** 0.5)
    dropped = [
        jnp.where(w > 0, 0, 1 / floor) for w, floor in zip(steps.weights, floors, strict=True)
    ]
    outside = steps._replace(weights=dropped).form(_AXES, _AXES)
    leans = doubts.leans(outside / variance, 4 * whole.rounding[None, ..., None])
    variance = jnp.where(outside <= variance, variance, jnp.inf)
    left_of_s = [x[0] for x in steps.blocks[_SUM]]
    typical_sums = root(whole.least / (4 * whole.rounding[None])) * whole.noise[None]
    doubtful = doubts.is_doubtful(steps.weights, left_of_s, least, typical_sums[..., None]) | leans
    return _Half(variance, steps.form(_AXES, _SUM), steps.form(_SUM, _SUM), steps.rank, doubtful)


def _accepts_truth(moments: Array, whole: _Whole, blur: Array, tied: Array, wins: Array) -> Array:
    """Whether each sign vector's sum beats the reference at θ*. |S₀|² - |Sᵢ|² is 4 plus·minus."""
    d = len(moments)
    plus = whole.whitened(moments)
    minus = whole.whitened(whole.sums[:, -1, ..., None]) - plus
    product, sizes = inner(plus, minus), jnp.sqrt(sum(plus**2 + minus**2))
    of_data = (blur * jnp.sqrt(whole.sums[np.arange(d), np.arange(d)])).sum(0)
    slack = whole.rounding[..., None] * (d**0.5 * whole.noise[..., None] + sizes)
    slack += of_data[..., None]
    return jnp.where(tied | (jnp.abs(product) <= slack * sizes), wins, product < 0)


def _outer_reach(gram: Array, s: Array, whole: _Whole, wins: Array) -> Array:
    """The largest |Lᵀ(θ - θ̂)| in each row's set, as `Region.ellipsoid` finds it."""
    d, rows = len(s), s.shape[-1]
    inverse = whole.inverse_factor.reshape(d, d, -1)
    slope = contract("ikl,kjlr->lrij", inverse, gram.reshape(d, d, -1, rows))
    slope = contract("lrik,jkl->lrij", slope, inverse)
    offset = jnp.moveaxis(whole.whitened(s), 0, -1).reshape(-1, rows, d)

    def reach(offset: Array, slope: Array, rounding: Array, wins: Array) -> Array:
        slopes = jnp.stack([slope, jnp.eye(d, dtype=slope.dtype)[None] - slope])
        blur = jnp.zeros((2, rows), slope.dtype)
        halves = quadrics.Halves(jnp.stack([offset, -offset]), slopes, blur, rounding)
        return quadrics.farthest(quadrics.quadrics(halves, wins))

    found = jax.vmap(reach)(offset, slope, whole.rounding.ravel(), wins.reshape(-1, rows))
    return found.reshape(s.shape[1:])


@kernel  # Fused with what comes before it, the transposition would keep that from vectorising.
def _vectors_first(values: Array) -> Array:
    return jnp.moveaxis(values, -1, 0)


def extents_of(
    sums: Products,
    axes: Float[Array, "d d"],
    wins: Bool[Array, "series vectors"],
    qs: tuple[int, ...],
    blur: Float[Array, "d series"],
    *,
    outer: bool,
    conditioning: Conditioning,
) -> tuple[Endpoints, ...]:
    """For each q, the extent along each column of `axes`, as (..., d, series) arrays.

    `radius` is the outer ellipsoid's half-extent, if `outer`. Where the columns are dependent, the
    estimate is NaN along any axis that they leave open, and the extent there is unbounded. All is
    NaN where the sums have too few digits. `blur` is how far the rounding of the data may have
    moved each parameter, which decides what is a tie.
    """
    d = len(axes)
    whole, own = _solve_all(sums.totals, d, conditioning), as_matrix(sums.plus, d)
    gram, moments, count = own[:, :d], own[:, d], sums.plus[-1]
    s = moments - times_vector(gram, whole.estimate[..., None])
    plus = _solve_half(gram, count, s, axes, whole)
    rest, remaining = whole.sums[:, :d, ..., None] - gram, sums.totals[-2][..., None] - count
    minus = _solve_half(rest, remaining, s, axes, whole)

    # If the halves' spans meet only at zero, the two sums are equal at every θ.
    tied = plus.rank + minus.rank <= whole.rank[..., None]
    wins = jnp.broadcast_to(wins.reshape(*[1] * (tied.ndim - 2), *wins.shape), tied.shape)
    nowhere, variance = tied & ~wins, plus.variance + minus.variance
    bounded = (variance < jnp.inf) & ~tied[None]
    # A half that is singular to float64's rounding reaches so far that inf stands for it.
    is_chance = conditioning is Conditioning.RESAMPLED and gram.dtype == jnp.float64
    if is_chance:
        bounded &= ~(plus.doubtful | minus.doubtful)[None]
    half_width = root(jnp.where(bounded, variance, 0) * (plus.size + minus.size)) / 2
    half_width = jnp.where(nowhere[None], -jnp.inf, jnp.where(bounded, half_width, jnp.inf))
    centre = (plus.shift - minus.shift) / 2
    negated = [centre - half_width, -centre - half_width]  # The reaches below and above θ̂.

    estimate = times_vector(_in_every_lane(axes.T, whole.rank.shape), whole.estimate)
    blur = jnp.broadcast_to(jnp.expand_dims(blur, range(1, whole.rank.ndim)), estimate.shape)
    accepting = _accepts_truth(moments, whole, blur, tied, wins).sum(-1, dtype=jnp.int32)
    if outer:
        reach = _outer_reach(gram, s, whole, wins)
        singular = plus.rank + minus.rank < 2 * d
        reach = jnp.where(nowhere, -jnp.inf, jnp.where(singular | jnp.isnan(reach), jnp.inf, reach))
        turned = contract("kj...,ji->ki...", whole.inverse_factor, axes)
        stretch = jnp.linalg.norm(turned, axis=0)
        distance = jnp.linalg.norm(times_vector(whole.inverse_factor, whole.sums[:, d]), axis=0)

    def at_level(q: int, chosen: list[Array]) -> Endpoints:
        below, above = chosen
        determined = (whole.rank == d)[None] | jnp.isfinite(below)
        radius = outer_covered = directions = None
        if outer:
            longest = -kth_smallest(_vectors_first(-reach), q)[None]
            radius = jnp.where(jnp.isinf(longest), longest, longest * stretch)
            outer_covered = distance[..., None, :] <= longest[0][..., None, :]
            directions = jnp.moveaxis(turned / stretch[None], (0, 1), (-3, -2))
        valid = jnp.isfinite(sums.totals.sum(0))
        if conditioning is not Conditioning.SAFE and not is_chance:
            halves = [(plus.doubtful, count), (minus.doubtful, remaining)]
            valid &= ~doubts.seem_unbounded(halves, half_width == jnp.inf, q)
            for side, reaches in zip(chosen, negated, strict=True):
                valid &= ~doubts.could_move(side, reaches, plus.doubtful | minus.doubtful)

        def where_valid(values: Array) -> Array:
            return jnp.moveaxis(jnp.where(valid[None], values, jnp.nan), 0, -2)

        return Endpoints(
            lower=where_valid(estimate + below),
            upper=where_valid(estimate - above),
            estimate=where_valid(jnp.where(determined, estimate, jnp.nan)),
            radius=None if radius is None else where_valid(radius),
            covered=((accepting >= q) & valid)[..., None, :],
            outer_covered=outer_covered,
            directions=directions,
        )

    return tuple(map(at_level, qs, kth_smallest_of_each([*map(_vectors_first, negated)], qs)))
