"""Typical values of a scenario's regressors and noise, which set the units of its sums."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..callables import Fingerprint
from ..distributions import BoundedAway, Constant, Design, Empirical, Heteroscedastic, TimeVarying
from ..kernels.packed_signs import WORD
from ..kernels.sharding import bounded_program, varying
from .scenario import Scenario, parameter_count, rows_from

_FIRST_WORDS, _MAX_WORDS = 2, 2**15


class Typical(NamedTuple):
    """Rows of regressors, and a size of the noise. What was only ever seen as 0 is 0."""

    phi: Float[Array, "rows d"]
    noise: Float[Array, ""]


def _size_of(law: Any, phi: Any = None) -> Array:
    if isinstance(law, TimeVarying):
        return _size_of(law.base, phi)
    if isinstance(law, Heteroscedastic):
        return phi**law.power * _size_of(law.base, phi)
    fields = {Constant: "value", BoundedAway: "high", Empirical: "values", Design: "phi"}
    return jnp.abs(getattr(law, fields.get(type(law), "scale"))).max()


def from_parameters(scenario: Scenario) -> Typical:
    """For the built-in distributions, whose parameters say how large their values are."""
    laws, d = scenario.regressor, parameter_count(scenario) or 1
    phi = jnp.stack([*map(_size_of, laws)] if isinstance(laws, tuple) else [_size_of(laws)] * d)
    return Typical(phi[None], _size_of(scenario.noise, phi.max()))


@bounded_program
def from_draws(scenario: Scenario, _: Fingerprint) -> Typical:
    """For a caller's distributions: fixed draws, which go on while any column has been all zero.

    The rows are those of the first words, and of the word in which each sparse column first shows.
    """
    d, dtype = parameter_count(scenario) or 1, jnp.asarray(scenario.theta).dtype

    def is_unseen(words: Array) -> Array:
        return (words == 0).all((0, 1))

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        number, words, noise = state
        is_wanting = (number < _FIRST_WORDS) | is_unseen(words).any() | (noise == 0)
        return is_wanting & (number < _MAX_WORDS)

    def draw_word(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, words, noise = state
        seeds = [jnp.stack([jnp.int32(i), i + number]).astype(jnp.uint32) for i in range(2)]
        phi, values = lax.stop_gradient(rows_from(seeds, scenario, number))
        is_first = jnp.arange(_FIRST_WORDS) == number
        is_kept = jnp.concatenate([is_first, is_unseen(words) & ~is_first.any()])
        words = jnp.where(is_kept[:, None, None], phi.reshape(1, WORD, d), words)
        return number + 1, words, jnp.where(noise == 0, jnp.abs(values).max(), noise)

    start = (jnp.int32(0), jnp.zeros((_FIRST_WORDS + d, WORD, d), dtype), jnp.zeros((), dtype))
    _number, words, noise = lax.while_loop(goes_on, draw_word, varying(start, scenario))
    return Typical(words.reshape(-1, d), noise)


def unless_out_of_range(phi: Float[Array, "32 d series"], typical: Typical) -> Array:
    """NaN for a tiny value of a column that is too sparse to have set its units."""
    is_unseen = (typical.phi == 0).all(0)[None, :, None]
    is_tiny = (phi != 0) & (jnp.abs(phi) < jnp.finfo(phi.dtype).tiny ** 0.25)
    return jnp.where(is_unseen & is_tiny, jnp.nan, phi)
