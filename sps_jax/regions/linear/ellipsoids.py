"""An ellipsoid's size, from its half-width along each parameter and how those are correlated.

`directions` has a column of length 1 for each parameter. The ellipsoid is the image of the unit
ball under diag(half-widths) · directionsᵀ. In that form the parameters may have any units.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ...kernels.floats import contract
from ...method.endpoints import Endpoints
from .region import MAX_ROUNDING, Ellipsoid


def diameter_and_mean_radius(
    directions: Float[Array, "... d d"], half_widths: Float[Array, "... d"]
) -> tuple[Array, Array]:
    """The longest chord, and the radius of a ball of the same volume.

    The volume itself would underflow for many parameters. What cannot be computed is inf.
    """
    widest = half_widths.max(-1)
    is_proper = (widest > 0) & (widest < jnp.inf)
    shares = jnp.where(is_proper[..., None], half_widths / widest[..., None], 1)
    stretched = directions * shares[..., None, :]
    longest = jnp.linalg.eigvalsh(contract("...ki,...kj->...ij", stretched, stretched))[..., -1]
    logarithm = jnp.log(shares).sum(-1) + jnp.linalg.slogdet(directions).logabsdet

    def scaled(size: Array) -> Array:
        size = jnp.where(is_proper, size * widest, widest)
        return jnp.where(jnp.isnan(size), jnp.inf, size).astype(half_widths.dtype)

    return scaled(2 * jnp.sqrt(longest)), scaled(jnp.exp(logarithm / shares.shape[-1]))


def endpoints_of_ellipsoid(ellipsoid: Ellipsoid) -> Endpoints:
    """The box about an ellipsoid, and whether the ellipsoid itself holds 0.

    All is NaN unless `shape` is positive definite by more than its rounding.
    """
    center, shape, radius = ellipsoid
    scales = jnp.sqrt(jnp.diag(shape))
    factor = jnp.linalg.cholesky(shape / scales[:, None] / scales[None])
    inverse = solve_triangular(factor, jnp.eye(len(shape), dtype=shape.dtype), lower=True)
    lengths = jnp.linalg.norm(inverse, axis=0)
    rounding = jnp.finfo(shape.dtype).eps * (lengths**2).max()
    is_valid = (rounding < MAX_ROUNDING) & jnp.isfinite(center).all() & ~jnp.isnan(radius)

    half_widths = jnp.where(radius < 0, -jnp.inf, jnp.sqrt(jnp.abs(radius)) * lengths / scales)
    half_widths = jnp.where(is_valid, half_widths, jnp.nan)
    distance = jnp.linalg.norm(contract("ik,i->k", factor, scales * center))
    covered = ((distance <= jnp.sqrt(radius)) & is_valid)[None]
    lower, upper = center - half_widths, center + half_widths
    return Endpoints(lower, upper, center, half_widths, covered, covered, inverse / lengths[None])
