"""A first look at a scenario: its units, its symmetry, and how heavy its noise's tails may be."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...callables import Fingerprint
from ...distributions import Cauchy, Heteroscedastic, Laplace, Normal, StudentT, TimeVarying
from ...distributions.base import is_built_in
from ...kernels import streams
from ...kernels.floats import ratio
from ...kernels.hints import stored
from ...kernels.packed_signs import WORD
from ...kernels.sharding import bounded_program
from ...kernels.streams import Purpose, Seed
from ..scenario import Scenario, row_seeds, rows_from

_BLOCKS, _WORDS_IN_A_BLOCK, _BLOCKS_AT_ONCE = 256, 64, 32
# By Hoeffding's inequality, symmetric noise passes this in one sum with a chance below 1e-9.
_PLAINLY_SKEWED = 6.6
_POWER_LAW = 1e3  # It stands for inf, and keeps a product with 0 a number.
_HEAVINESS = {Normal: 0.5, Laplace: 1.0, StudentT: _POWER_LAW, Cauchy: _POWER_LAW}


class Survey(NamedTuple):
    """What half a million rows show. A row's *pull* is |φw|/ε - φ², in units of `unit`².

    A half strays when its rows' signed pulls add up to 0.
    """

    unit: Array  # The largest |φ|.
    energy: Array  # A typical φ², in units of `unit`².
    variance: Array  # The mean of (w/ε)², in units of `unit`².
    skewed: Array
    log_pull: Array  # About one row in a block has a pull whose logarithm passes this.
    decay: Array  # The power at which larger pulls become rare, around there.


def draw_candidates(seed: Seed, scenario: Scenario, word: Array, count: int) -> tuple[Array, Array]:
    """`count` independent draws of a word's regressors and noise, each as (32, count)."""
    seeds = row_seeds(seed, jnp.arange(count))
    return stored(lambda x: jax.vmap(rows_from, (1, None, None), 1)(x, scenario, word))(seeds)


class _Block(NamedTuple):
    """A block's statistics. All but `peak` are in units of it."""

    peak: Array
    energy: Array
    variance: Array
    pull: Array
    signed_sums: Float[Array, " tests"]
    squares: Float[Array, " tests"]


def _block(scenario: Scenario, epsilon: Array, words: Array, index: Array) -> _Block:
    seed = streams.derive(jnp.zeros(2, jnp.uint32), Purpose.ORDER, index)
    word = index * jnp.maximum(words // _BLOCKS, 1) % words
    phi, noise = draw_candidates(seed, scenario, word, _WORDS_IN_A_BLOCK)
    peak = jnp.abs(phi).max()
    size, loudness = ratio(jnp.abs(phi), peak), ratio(jnp.abs(noise) / epsilon, peak)
    loudness = jnp.where(peak > 0, loudness, 0)  # Without a unit, its square could overflow.

    # Given φ and |w|, the signs of symmetric noise are fair coins, however they are weighted.
    relative = ratio(jnp.abs(noise), jnp.abs(noise).max())
    weights = jnp.stack([jnp.ones_like(relative), relative, relative**3])
    terms = jnp.sign(noise)[None] * jnp.concatenate([weights, jnp.sign(phi)[None] * weights])
    return _Block(
        peak=peak,
        energy=(size[:, 0] ** 2).mean(),
        variance=(loudness**2).mean(),
        pull=(size * (loudness - size)).max(),
        signed_sums=terms.sum((1, 2)),
        squares=(terms**2).sum((1, 2)),
    )


@bounded_program
def survey(scenario: Scenario, _: Fingerprint, epsilon: Array, longest: Array) -> Survey:
    """Look at rows from all over the first `longest`. The draws are the same for every key."""
    block = functools.partial(_block, scenario, epsilon, (longest + WORD - 1) // WORD)
    blocks = lax.map(block, jnp.arange(_BLOCKS, dtype=jnp.int32), batch_size=_BLOCKS_AT_ONCE)
    unit = jnp.where(blocks.peak.max() > 0, blocks.peak.max(), 1)
    rescaled = (blocks.peak / unit) ** 2
    skewness = ratio(blocks.signed_sums.sum(0), jnp.sqrt(blocks.squares.sum(0)))
    # Under a power law the logarithms of the blocks' maxima have Gumbel's distribution.
    logs = jnp.log(jnp.maximum(rescaled * blocks.pull, jnp.finfo(unit.dtype).tiny))
    decay = math.pi / math.sqrt(6) / jnp.maximum(logs.std(), 1e-3)
    return Survey(
        unit=unit,
        energy=jnp.median(rescaled * blocks.energy),
        variance=(rescaled * blocks.variance).mean(),
        skewed=(jnp.abs(skewness) > _PLAINLY_SKEWED).any(),
        log_pull=logs.mean() - np.euler_gamma / decay,
        decay=decay,
    )


def _heaviness(law: Any) -> tuple[Any, Any]:
    """h and p, if `law` is |φ|^p times values whose tail falls as fast as exp(-x^(1/h))."""
    if type(law) in (TimeVarying, Heteroscedastic):
        heaviness, power = _heaviness(law.base)
        return heaviness, power + getattr(law, "power", 0)
    if is_built_in(law):
        return _HEAVINESS.get(type(law), 0.0), 0.0
    return jnp.where(law.variance_proxy < np.inf, _HEAVINESS[Normal], _POWER_LAW), 0.0


def has_light_tails(noise: Any, regressor: Any) -> Any:
    """Whether a row's pull is known to have a tail that falls exponentially, as a tilt needs.

    That is so if φw has such a tail, or if the largest pull that any φ gives a value has one.
    """
    (of_noise, power), (of_phi, _) = _heaviness(noise), _heaviness(regressor)
    by_product = (1 + power) * of_phi + of_noise <= 1
    by_largest = (2 * of_noise <= 1 - power) & (power < 1)
    return (by_product | by_largest) & (power >= 0)  # Otherwise a small φ makes heavy tails.


def chance_of_a_jump(found: Survey, n: Array) -> Array:
    """How likely one of n rows is to make a half stray alone, if the tails go on as a power.

    Its pull must outweigh half of the energy, less what the other rows give by chance.
    """
    needed = jnp.log(n * found.energy / 3)
    return n / (WORD * _WORDS_IN_A_BLOCK) * jnp.exp(found.decay * (found.log_pull - needed))
