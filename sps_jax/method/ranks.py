"""The rank of the reference sum at given θ (the paper's Table 2), from the halves' Σφ(y - φθ)."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ..kernels.centring import residuals, unit_power
from ..kernels.floats import TIE_ROUNDINGS, exponent, rescale
from ..kernels.half_sums import half_sums
from ..kernels.loops import map_points, map_unknown_points
from ..kernels.sharding import program
from ..kernels.sums import Terms
from .perturbations import Perturbations
from .sides import Side

ByHalf = Float[Array, "2 vectors"]


def _rank(p: Perturbations, sums: ByHalf, is_zero: Bool[Array, "2 vectors"], side: Side) -> Array:
    plus, minus = sums
    if side == "both":  # S₀² - Sᵢ² = 4 plus minus
        tied, rejects = is_zero[0] | is_zero[1], (plus > 0) == (minus > 0)
    else:  # S₀ - Sᵢ = 2 minus, which is positive where θ is too low.
        tied, rejects = is_zero[1], (minus > 0) == (side == "lower")
    return 1 + jnp.where(tied, ~p.wins, rejects).sum(dtype=jnp.int32)


@program
def ranks_of(
    p: Perturbations, theta: Array, y: Array, phi: Array, *, side: Side
) -> Int[Array, "..."]:
    """m where the data or θ are not finite."""
    info, phi_power = jnp.finfo(y.dtype), unit_power(phi)
    weights = rescale(phi, -phi_power)

    def sums_at(point: Array) -> tuple[ByHalf, ByHalf, Array]:
        """The sums, how near 0 is a tie, and the power of two that is the residuals' unit."""
        largest = jnp.maximum(exponent(y), exponent(phi) + exponent(point))
        excess = jnp.maximum(largest - (info.maxexp - 2), 0)  # y - φθ would overflow by this.
        misfits = residuals(rescale(y, -excess), phi, rescale(point[0], -excess))
        power = unit_power(misfits)
        terms = weights * rescale(misfits, -power)
        sums, magnitudes = half_sums(p.words, Terms(terms, jnp.abs(terms)))
        sums = jnp.where(jnp.isfinite(terms).all(), sums, jnp.nan)
        return sums, TIE_ROUNDINGS * info.eps * magnitudes, power + excess

    def rank_at(point: Array) -> Array:
        sums, rounding, _ = sums_at(point)
        return jnp.where(
            jnp.isnan(sums[0, 0]), p.m, _rank(p, sums, jnp.abs(sums) <= rounding, side)
        )

    def clear_ranks(points: Array) -> Array:
        """Each sum is a line in θ, so those at one point give all ranks; or 0 near a tie.

        For 1,000 points and as many rows, that is 40 times as fast as adding up each.
        """
        centre = points[len(points) // 2]
        sums, rounding, power = sums_at(centre)
        counts, energies = half_sums(p.words, Terms((phi != 0).astype(y.dtype), weights**2))
        is_empty, underflow = counts == 0, p.n * float(info.tiny) / float(info.eps)

        def along_lines(point: Array) -> Array:
            step, size = (rescale(x[0], phi_power - power) for x in (point - centre, abs(point)))
            moved = sums - step * energies
            # Sums of many φ² drift, and so the step counts for more than the rounding of φθ.
            doubt = 2 * rounding + info.eps * (4 * size + 256 * abs(step)) * (energies + underflow)
            is_clear = jnp.isfinite(moved) & (is_empty | (jnp.abs(moved) > doubt))
            return jnp.where(is_clear.all(), _rank(p, moved, is_empty, side), 0)

        return map_points(along_lines, points, cost=8 * p.m)

    return map_unknown_points(rank_at, clear_ranks, theta[..., None], cost=max(p.n, p.m))
