"""The paper, written literally. It is slow, and the fast code is tested against it.

The arguments are the paper's: outputs `y` (Yₜ) and regressors `phi` (φₜ) of n rows, `signs` (αᵢₜ)
of shape (m - 1, n), the permutation `order` (π), and `m` and `q` for the level 1 - q/m. The others
are those of `sps_jax.sweep`, whose draws these are. θ is a scalar. Nothing here guards against
rounding or overflow, so use float64.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from .method import perturbations
from .simulation.draws import draw
from .simulation.scenario import Scenario
from .simulation.sweep import Sweep

__all__ = ["endpoints", "indicator", "initialize", "sweep", "trajectory"]


def initialize(key: Array, n: int, m: int) -> tuple[Array, Array]:
    """Table 1: the `signs`, each ±1 with probability 1/2, and a random `order` of 0..m-1."""
    drawn = perturbations.initialize(key, n, m=m, q=1)
    return drawn.signs, drawn.order


def indicator(theta: Array, y: Array, phi: Array, signs: Array, order: Array, q: int) -> Array:
    """Table 2: whether `theta` is in the confidence region."""
    terms = phi * (y - phi * theta)
    # The factor that the paper puts before every sum changes no rank.
    reference, perturbed = terms.sum() ** 2, (signs * terms[None]).sum(1) ** 2
    beaten = (reference > perturbed) | ((reference == perturbed) & (order[0] > order[1:]))
    rank = 1 + beaten.sum()
    return rank <= len(order) - q


def endpoints(y: Array, phi: Array, signs: Array, order: Array, q: int) -> tuple[Array, ...]:
    """The lower and the upper endpoint of the region, and the radius of its outer approximation.

    S₀² = Sᵢ² at the least-squares estimates from the rows with αᵢₜ = +1 and from those with -1, and
    S₀² is the smaller between them. θ is in the region if that holds for at least q of the i.
    """

    def estimate(rows: Array) -> Array:
        return (rows * (phi * y)[None]).sum(1) / (rows * (phi * phi)[None]).sum(1)

    plus, minus, whole = estimate(signs > 0), estimate(signs < 0), estimate(signs[:1] != 0)
    # If a half has no regressor but 0, the sums are equal at every θ, and the order decides.
    tied, tie = jnp.isnan(plus + minus), jnp.where(order[1:] > order[0], jnp.inf, -jnp.inf)
    lows = jnp.where(tied, -tie, jnp.minimum(plus, minus))
    highs = jnp.where(tied, tie, jnp.maximum(plus, minus))
    reaches = jnp.where(tied, tie, jnp.maximum(whole - lows, highs - whole))
    return jnp.sort(lows)[q - 1], jnp.sort(highs)[-q], jnp.sort(reaches)[-q]


def trajectory(key: Array, scenario: Scenario, sizes: Sequence[int], m: int, q: int) -> Array:
    """For each size: sup|θ - θ*|, the width, the outer width, and whether θ* is in the region."""
    signs, order = initialize(key, max(sizes), m)
    _, y, phi = draw(key, scenario, max(sizes), m=m, q=q)
    truth = jnp.asarray(scenario.theta)

    def at_size(n: Array) -> Array:
        prefix = jnp.where(jnp.arange(len(y)) < n, phi, 0)  # A row with φ = 0 adds to no sum.
        lower, upper, radius = endpoints(y, prefix, signs, order, q)
        deviation = jnp.maximum(upper - truth, truth - lower)
        covered = indicator(truth, y, prefix, signs, order, q)
        # An empty region has the size 0.
        return jnp.maximum(jnp.stack([deviation, upper - lower, 2 * radius, covered]), 0)

    return jax.vmap(at_size)(jnp.asarray(sizes))


def sweep(
    key: Array,
    scenario: Scenario,
    sample_sizes: Sequence[int],
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float = 0.1,
) -> Sweep:
    """Section 4: the 1 - δ quantiles of the region's size, and its coverage, at each size."""
    one = functools.partial(trajectory, scenario=scenario, sizes=sample_sizes, m=m, q=q)
    rank = math.ceil(round((1 - delta) * trajectories, 6))

    @jax.jit
    def run(key: Array) -> Sweep:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(trajectories))
        found = jax.vmap(one)(keys)
        deviation, width, outer, _ = jnp.sort(found, axis=0)[rank - 1].T
        return Sweep(jnp.asarray(sample_sizes), deviation, width, outer, found[..., 3].mean(0))

    return run(key)
