"""The statistic λ|S|² + (1 - λ)(cᵀS)², for an interval on one quantity.

c is the quantity's whitened gradient. If neither it nor λ depends on the noise, the region is still
exact for θ. It is thin along c and long elsewhere, so its extent along c is a narrower interval,
which holds alone and conservatively.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from ...kernels.floats import contract, exponent, ratio, rescale


def unit_vector(vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """Zero if `vector` is zero or not finite, which leaves the plain statistic."""
    scaled = rescale(vector, -exponent(vector))
    length = jnp.linalg.norm(scaled)
    return jnp.where(jnp.isfinite(length), ratio(scaled, length), 0)


def focusing(c: Float[Array, " d"], weight: Array) -> Float[Array, "d d"]:
    """M, such that |MS|² is the statistic for the unit vector `c` and λ = `weight`."""
    scale = jnp.sqrt(weight)
    return scale * jnp.eye(len(c), dtype=c.dtype) + (1 - scale) * c[:, None] * c[None]


def weight_for(leverage: Any) -> Any:
    """λ, for rows whose mean `leverage` is d/n. A smaller one would risk an unbounded interval."""
    return jnp.minimum(1.3 * jnp.sqrt(leverage) + leverage, 1)


def focused_basis(
    basis: Float[Array, "d n"],
    jacobian: Float[Array, "d n"],
    gradient: Float[Array, " d"],
    least_leverage: Array,
    *,
    permuted: bool,
    signs_only: bool,
) -> Float[Array, "d n"]:
    """M times an orthonormal `basis` of the Jacobian. λ follows the leverage at this θ alone."""
    powers = exponent(jacobian, axis=1)
    factor = contract("in,jn->ij", basis, rescale(jacobian, -powers[:, None]))
    lost = jnp.diag(jnp.diagonal(factor) == 0)
    factor = jnp.where(lost, jnp.finfo(basis.dtype).eps, factor)
    c = unit_vector(solve_triangular(factor, rescale(gradient, -powers), trans="T"))
    leverage = least_leverage
    if not permuted:  # That of the rows which bear on the quantity. Permutations even it out.
        shares = contract("i,in->n", c, basis) ** 2
        leverage = jnp.maximum(leverage, (shares * (basis**2).sum(0)).sum())
    if signs_only:  # Their sums level off far from θ*, so the other directions need more weight.
        leverage *= 3
    return contract("ij,jn->in", focusing(c, weight_for(leverage)), basis)
