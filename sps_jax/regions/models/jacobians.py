"""A model's derivatives, and the span of its Jacobian."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...kernels.floats import exponent, rescale
from ...kernels.hints import shortcut
from ...kernels.sharding import varying


def orthonormal_span(jacobian: Float[Array, "d n"]) -> Float[Array, "d n"]:
    """A basis of the Jacobian's span, by Gram and Schmidt, twice over.

    A direction that is lost to rounding becomes zero. Any function of the Jacobian
    alone keeps the level exact, so this costs at most some power. If all are lost, as where the
    model underflows, every sum would be zero and tie, so the rows get equal weights instead.
    """
    scaled = rescale(jacobian, -exponent(jacobian, axis=1)[:, None])
    least, basis = 100 * jnp.finfo(scaled.dtype).eps, scaled[:0]
    for column in scaled:
        rest = column
        for _ in range(2 if len(basis) else 0):
            rest = rest - (basis * (basis * rest[None]).sum(1, keepdims=True)).sum(0)
        length = jnp.linalg.norm(rest)
        rest = jnp.where(length > least * jnp.linalg.norm(column), rest / length, 0)
        basis = jnp.concatenate([basis, rest[None]])
    return basis.at[0].set(jnp.where(basis.any(), basis[0], basis.shape[1] ** -0.5))


@jax.jit
def whiten(gram: Float[Array, "d d"], vectors: Float[Array, "k d"]) -> Float[Array, "k d"]:
    """L⁻¹ of each vector, where L Lᵀ = `gram`. A direction that is lost to rounding gives zero.

    That is faster than `orthonormal_span`, but tells directions apart only to the rounding's root.
    """
    least, parts = 100 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram), []
    for k in range(len(gram)):
        kept, root = gram[k, k] > least[k], jnp.sqrt(gram[k, k])
        column, part = jnp.where(kept, gram[k] / root, 0), jnp.where(kept, vectors[:, k] / root, 0)
        gram, vectors = (
            gram - column[:, None] * column[None],
            vectors - part[:, None] * column[None],
        )
        parts.append(part)
    return jnp.stack(parts, 1)


def _has_reverse_mode_only(function: Callable[[Array], Array], theta: Array) -> bool:
    return "custom_vjp_call" in str(jax.make_jaxpr(lambda x: function(x))(theta))


def with_slopes(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array]:
    """The value, and its derivative by each parameter in turn.

    Reverse mode would take a pass for each row, so a function with no other gets differences.
    """
    if _has_reverse_mode_only(function, theta):
        steps = jnp.finfo(theta.dtype).eps ** (1 / 3) * jnp.where(theta == 0, 1, theta)
        moves = jnp.concatenate([jnp.zeros_like(theta)[None], jnp.diag(steps), -jnp.diag(steps)])
        values = jax.vmap(function)(theta[None] + moves)
        above, below = jnp.split(values[1:], 2)
        return values[0], (above - below) / (2 * steps[:, None])
    along = jax.vmap(lambda v: jax.jvp(function, (theta,), (v,)), out_axes=(None, 0))
    return along(varying(jnp.eye(len(theta), dtype=theta.dtype), theta))


def _differences(function: Callable[[Array], Array], theta: Array, values: Array) -> Array:
    """Forward differences, with steps that lead away from zero."""
    steps = jnp.sqrt(jnp.finfo(theta.dtype).eps) * jnp.where(theta == 0, 1, theta)
    moved = theta[None] + jnp.diag(steps)
    return (jax.vmap(function)(moved) - values[None]) / (jnp.diagonal(moved) - theta)[:, None]


def values_and_jacobians(
    function: Callable[[Array], Array], points: Float[Array, "batch d"]
) -> tuple[Float[Array, "batch n"], Float[Array, "batch d n"]]:
    """`with_slopes` at each point, with differences where only the derivative is not finite.

    The chain rule can meet 0 · inf on the way to a finite slope, as (dose / half)**slope does at a
    dose of zero. A slope that is undefined either way counts as zero.
    """
    values, slopes = jax.vmap(functools.partial(with_slopes, function))(points)

    def repaired() -> Array:
        differences = jax.vmap(functools.partial(_differences, function))(points, values)
        found = jnp.where(jnp.isfinite(slopes), slopes, differences)
        return jnp.where(jnp.isfinite(found), found, 0)

    return values, shortcut(slopes, jnp.isfinite(slopes.sum()), repaired)
