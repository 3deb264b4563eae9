"""One group of tilted trajectories, and the weights that undo the tilt.

docs/bounds.md derives it. The noise is in units of ε, so that a half strays upward when U >= A.
With the tilt λ, a row has x = λ(φw - φ²), and a half has z = exp(λ(U - A)).
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, UInt32

from ...kernels import streams
from ...kernels.half_sums import half_sums
from ...kernels.hints import stored
from ...kernels.loops import Leg
from ...kernels.packed_signs import WORD, pack
from ...kernels.sharding import varying
from ...kernels.streams import Purpose, Seed
from ...kernels.sums import Sums, Terms, added
from ...method.endpoints import accepted, tie_marks
from ...method.perturbations import wins_ties
from ..rounding import least_stray
from ..scenario import Scenario
from .survey import draw_candidates


class Problem(NamedTuple):
    """The scenario and the distance. `unit` is a size of φ, which keeps the sums in range."""

    scenario: Scenario
    epsilon: Array
    unit: Array


class Layout(NamedTuple):
    """What fixes a group's shapes."""

    m: int
    q: int
    trajectories: int
    candidates: int


class Group(NamedTuple):
    """A trajectory's *score* is its weight if it strays, and 0 if not."""

    log_mean: Array  # Of the scores: an unbiased estimate of the probability.
    log_mean_square: Array
    share: Array  # Of trajectories that would stray if they won every tie.
    unevenness: Array  # About the variance that the finite pools add to `log_mean`.


class _Walk(NamedTuple):
    """What the rows so far add up to. ψ is a row's mean weight over its pool of candidates."""

    sums: Sums
    log_psi: Array
    unevenness: Array


def _bits(seed: Seed, purpose: int, shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    return streams.bits(seed, int(purpose), jnp.arange(math.prod(shape)).reshape(shape))


def _uniform(seed: Seed, purpose: int, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    """On a grid in (0, 1) that is symmetric about 1/2."""
    steps = (_bits(seed, purpose, shape) >> 9).astype(jnp.int32)
    return (steps.astype(dtype) + 0.5) * 2.0**-23


@stored
def _log_mean_with_one(x: Array) -> Array:
    """log((1 + eˣ)/2), which keeps its digits near 0: they are added up over all rows."""
    return jnp.maximum(x, 0) + jnp.log1p(jnp.expm1(-jnp.abs(x)) / 2)


def _choose(weights: Float[Array, "32 pool"], uniform: Float[Array, "32 lanes"]) -> Array:
    """For each row and trajectory, a place in the row's pool, with chances as the weights."""
    running = jnp.cumsum(weights, 1)
    return jax.vmap(jnp.searchsorted)(running, uniform * running[:, -1:])


def _draw_signs(seed: Seed, x: Float[Array, "32 lanes"], layout: Layout) -> Array:
    """A word of each sign vector. The first q are plus with probability 1/(1 + e⁻ˣ)."""
    lanes, m, q = layout.trajectories, layout.m, layout.q
    uniform = _uniform(seed, Purpose.SIGNS, (WORD, q, lanes), x.dtype)
    tilted = pack(uniform < stored(jax.nn.sigmoid)(x)[:, None])
    return jnp.concatenate([tilted, _bits(seed, Purpose.SIGNS + 1, (m - 1 - q, lanes))])


def _word(
    seed: Seed, problem: Problem, n: Array, tilt: Array, layout: Layout, word: Array
) -> _Walk:
    """What rows 32 word .. 32 word + 31 add. Those from n on add nothing."""
    seed = streams.derive(seed, Purpose.SIGNS, word)
    phi, noise = draw_candidates(seed, problem.scenario, word, layout.candidates)
    in_use = (WORD * word + jnp.arange(WORD) < n)[:, None]
    phi = jnp.where(in_use, phi / problem.unit, 0)
    noise = jnp.where(in_use, noise / problem.unit / problem.epsilon, 0)
    pool = _with_mirror_images(phi, noise)

    log_weights = layout.q * _log_mean_with_one(tilt * (pool.moment - pool.energy))
    top = log_weights.max(1)
    shortfalls = stored(jnp.expm1)(log_weights - top[:, None])
    weights, mean_shortfall = 1 + shortfalls, shortfalls.mean(1)
    pairs = weights.reshape(WORD, 2, -1).mean(1)
    unevenness = pairs.var(1) / (1 + mean_shortfall) ** 2 / layout.candidates

    uniform = _uniform(seed, Purpose.PERMUTATIONS, (WORD, layout.trajectories), phi.dtype)
    chosen = _choose(weights, uniform)
    terms = Terms(*(jnp.take_along_axis(x, chosen, 1, mode="clip") for x in pool))
    signs = _draw_signs(seed, tilt * (terms.moment - terms.energy), layout)
    sums = jax.vmap(half_sums, -1, -1)(signs[None], terms)
    return _Walk(sums, (top + jnp.log1p(mean_shortfall)).sum(), unevenness.sum())


def _with_mirror_images(phi: Array, noise: Array) -> Terms:
    """The terms of each candidate (φ, w), and then of each (φ, -w)."""
    return Terms(jnp.concatenate([phi * noise, -phi * noise], 1), jnp.tile(phi**2, (1, 2)))


def _strays(sums: Sums, wins: Bool[Array, "m-1 lanes"], q: int) -> Bool[Array, " lanes"]:
    """Whether the interval reaches ε, which is 1 here: whether q sign vectors do on one side."""
    lows, highs = accepted(sums, tie_marks(wins, sums.energy.dtype))
    reached = float(least_stray(1.0, sums.energy.dtype))
    return ((highs >= reached).sum(0) >= q) | ((lows <= -reached).sum(0) >= q)


def log_elementary(logs: Float[Array, "count ..."], q: int) -> Array:
    """The logarithm of the sum, over all subsets of q values, of their product."""

    def include(by_degree: Array, log: Array) -> tuple[Array, None]:
        one_lower = jnp.concatenate([jnp.zeros_like(log)[None], by_degree[:-1]])
        return jnp.logaddexp(by_degree, one_lower + log[None]), None

    nothing = varying(jnp.full((q, *logs.shape[1:]), -jnp.inf, logs.dtype), logs)
    return lax.scan(include, nothing, logs)[0][-1]


def _log_density(walk: _Walk, tilt: Array, layout: Layout) -> Float[Array, " lanes"]:
    """That of tilting q random halves, up or down, relative to the scenario's own."""
    moment, energy = walk.sums
    plus, minus = tilt * jnp.stack([moment - energy, -moment - energy], 2)
    up, down = log_elementary(jnp.logaddexp(plus, minus) - math.log(2), layout.q)
    choices = math.log(2 * math.comb(layout.m - 1, layout.q))
    return jnp.logaddexp(up, down) - choices - walk.log_psi


def no_rows(layout: Layout, dtype: Any, xp: Any = jnp) -> _Walk:
    """The walk of a group before its first row."""
    zeros, zero = xp.zeros((2, layout.m - 1, layout.trajectories), dtype), xp.zeros((), dtype)
    return _Walk(Sums(zeros, zeros), zero, zero)


def add_words(
    seed: Seed, problem: Problem, n: Array, tilt: Array, layout: Layout, leg: Leg
) -> _Walk:
    """Draw a leg of trajectories of n rows, from one pool of candidates for each row."""
    word = functools.partial(_word, seed, problem, n, tilt, layout)
    return lax.fori_loop(
        leg.start,
        leg.stop,
        lambda index, walk: added(walk, word(index)),
        varying(leg.carried, seed, problem, n, tilt),
    )


def score(seed: Seed, walk: _Walk, tilt: Array, layout: Layout) -> Group:
    """Weight the trajectories that stray."""
    lanes, m, q = layout.trajectories, layout.m, layout.q
    wins = wins_ties(_bits(seed, Purpose.ORDER, (m, lanes)))
    log_weights = jnp.where(tilt > 0, -_log_density(walk, tilt, layout), 0)
    log_scores = jnp.where(_strays(walk.sums, wins, q), log_weights, -jnp.inf)
    overflowed = ~jnp.isfinite(walk.sums.moment + walk.sums.energy).all()
    return Group(
        log_mean=jnp.where(overflowed, jnp.nan, jax.nn.logsumexp(log_scores) - math.log(lanes)),
        log_mean_square=jax.nn.logsumexp(2 * log_scores) - math.log(lanes),
        share=_strays(walk.sums, jnp.ones_like(wins), q).astype(tilt.dtype).mean(),
        unevenness=walk.unevenness,
    )
