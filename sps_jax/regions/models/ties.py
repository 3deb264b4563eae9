"""The absolute loss where residuals are zero, as they are for ratings, counts and rounded data.

If θ* gives a median, the zero residuals can be given random signs that make every sign fair, and
with those the test is exact. They are not known, so each comparison takes the signs that favour θ.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt32

from ...kernels.floats import contract, ratio
from ...kernels.half_sums.products import plus_sums
from ...kernels.sharding import varying

FEW = 12  # Up to so many zeros, letting each sign vector choose their signs costs little width.
_STEPS = 40


def _by_each_row(words: Array, basis: Array, signs: Array, zero: Array) -> Array:
    """A lower bound, over the free signs, on each row's |S₀|² - |Sᵢ|², which is 4 plus·minus."""
    plus, total = plus_sums(words, jnp.concatenate([basis * signs, jnp.abs(basis) * zero]))
    (plus, plus_room), (minus, minus_room) = (
        jnp.split(x, 2) for x in (plus, total[:, None] - plus)
    )
    corners = [(plus + a * plus_room) * (minus + b * minus_room) for a in (-1, 1) for b in (-1, 1)]
    return 4 * functools.reduce(jnp.minimum, corners).sum(0)


def _least_length(fixed: Array, free: Float[Array, "d n"], energies: Array) -> Array:
    """A lower bound on |fixed + free @ u| over |u| <= 1, by accelerated projected gradients.

    Every direction v gives one, v·fixed - Σ|v·free|, so stopping early only errs towards members.
    """
    rate = 1 / jnp.maximum(energies.max(), jnp.finfo(fixed.dtype).tiny)

    def improve(step: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        choice, earlier, best = state
        ahead = choice + (step / (step + 3)).astype(choice.dtype) * (choice - earlier)
        total = fixed + (free * ahead[None]).sum(1)
        slopes = (free * total[:, None]).sum(0)
        bound = ratio((total * fixed).sum() - jnp.abs(slopes).sum(), jnp.linalg.norm(total))
        return jnp.clip(ahead - rate * slopes, -1, 1), choice, jnp.maximum(best, bound)

    start = (jnp.zeros_like(free[0]), jnp.zeros_like(free[0]), jnp.zeros_like(rate))
    return lax.fori_loop(0, _STEPS, improve, varying(start, fixed, free))[2]


def _by_reference_alone(
    words: Array, basis: Array, signs: Array, zero: Array, energies: Array
) -> Array:
    """The least |S₀|², less each |Sᵢ|² with the zeros counted as positive.

    If each observation has a random sign of its own, Sᵢ has one distribution whatever signs the
    residuals have. So only the reference sum needs the choice, and many zeros cost no width.
    """
    shortest = _least_length((basis * signs).sum(1), basis * zero, energies)
    plus, total = plus_sums(words, basis * (signs + zero))
    return shortest**2 - ((2 * plus - total[:, None]) ** 2).sum(0)


def least_excess(
    words: UInt32[Array, "words rows"],
    basis: Float[Array, "d n"],
    signs: Float[Array, " n"],
    *,
    independent: bool,
) -> Float[Array, " rows"]:
    """What stands for |S₀|² - |Sᵢ|² where some `signs` are 0. `independent` is without blocks."""
    signs = signs[None]
    zero = ((signs == 0) & (basis != 0).any(0, keepdims=True)).astype(basis.dtype)
    # Along these axes the zeros' terms are as nearly apart as they can be, as in separate groups.
    energies, axes = jnp.linalg.eigh(contract("in,jn->ij", basis * zero, basis))
    basis = contract("ij,in->jn", axes, basis)
    by_row = _by_each_row(words, basis, signs, zero)
    if not independent:
        return by_row
    by_reference = _by_reference_alone(words, basis, signs, zero, energies)
    return jnp.where(zero.sum() > FEW, by_reference, by_row)
