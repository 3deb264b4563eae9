"""What every bound offers, and the steps that they share."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.floats import from_ordinal, to_ordinal
from ..support import checks
from ..support.checks import Data


class Bound:
    """A tail bound and its two inverses. Make one with the functions of `sps_jax.bounds`.

    The methods broadcast, and work under `jit` and `vmap`; `tail` and `radius` under `grad` too.
    """

    def tail(self, epsilon: Data, n: Data) -> Array:
        """A bound on P(size >= epsilon) with n rows, at most 1."""
        raise NotImplementedError

    def radius(self, delta: Data, n: Data) -> Array:
        """The smallest epsilon whose tail is at most `delta`; inf where there is none."""
        raise NotImplementedError

    def sample_size(self, epsilon: Data, delta: Data) -> Array:
        """The smallest n whose tail is at most `delta`, as a float; inf where there is none."""
        raise NotImplementedError


def check_arguments(epsilon: Data = 0, n: Data = 1, delta: Data = 0.5) -> None:
    """Refuse concrete arguments of a bound's methods that are out of range."""
    checks.values("epsilon", epsilon, lambda x: x >= 0, "at least 0")
    checks.values("n", n, lambda x: x >= 1, "a sample size of at least 1")
    checks.probability("delta", delta)


def first_root(excess: Callable[[Array], Array], largest: Array) -> Array:
    """The least float up to `largest` at which the falling function `excess` is not positive."""

    def bisect(function: Callable[[Array], Array], high: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] + (ends[1] - ends[0]) // 2
            holds = function(from_ordinal(middle)) <= 0
            return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

        top = to_ordinal(high)
        start = (jnp.zeros_like(top), top)
        return from_ordinal(lax.fori_loop(0, 8 * high.itemsize - 1, halve, start)[1])

    return lax.custom_root(excess, largest, bisect, lambda g, y: y / g(jnp.ones_like(y)))


def log_probability(delta: Array) -> Array:
    """NaN for a traced `delta` that is no probability."""
    return jnp.where((delta > 0) & (delta < 1), jnp.log(delta), jnp.nan)


def noise_to_signal(sigma: Data, **magnitude: Data) -> Array:
    """σ in units of the regressor's size, which is all that a bound needs of the two."""
    checks.values("sigma", sigma, lambda x: x >= 0, "at least 0 (the root of the variance proxy)")
    for name, value in magnitude.items():
        checks.values(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    arrays = jnp.broadcast_arrays(*checks.floats(sigma=sigma, **magnitude))
    return arrays[0] / arrays[1] if magnitude else arrays[0]
