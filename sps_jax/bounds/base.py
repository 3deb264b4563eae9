"""What every bound offers, and the steps that they share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels.devices import is_eager, true_float64
from ..kernels.floats import from_ordinal, to_ordinal
from ..support import checks
from ..support.checks import Data
from ..support.precision import full_products


@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A tail bound and its two inverses. Make one with the functions of `sps_jax.bounds`.

    The size of an interval is sup|θ - θ*| over it or, for a bound made with `outer=True`, the
    outer interval's radius.

    The methods broadcast, and work under `jit` and `vmap`; `tail` and `radius` under `grad` too.
    Results have the arguments' floating type. An eager call computes in float64 whatever that is.
    A traced call computes in that type, and where it cannot, it guarantees less or gives NaN.

    Example:
        >>> from sps_jax import bounds
        >>> bound = bounds.constant(1.0, m=100, q=5)
        >>> int(bound.sample_size(epsilon=0.25, delta=0.1))
        533
    """

    _sigma: Array | np.ndarray
    _regressor: Any

    def tail(self, epsilon: Data, n: Data) -> Array:
        """Bound the probability that the interval is large.

        Args:
            epsilon: A size, in the units of θ.
            n: The number of rows.

        Returns:
            A bound on P(size >= epsilon), at most 1.
        """
        return self._evaluate("tail", epsilon=epsilon, n=n)

    def radius(self, delta: Data, n: Data) -> Array:
        """Find the size that n rows guarantee.

        Args:
            delta: The probability with which that size may be reached.
            n: The number of rows.

        Returns:
            The smallest epsilon whose tail is at most `delta`; inf where there is none.
        """
        return self._evaluate("radius", delta=delta, n=n)

    def sample_size(self, epsilon: Data, delta: Data) -> Array:
        """Find the number of rows that guarantees a size.

        Args:
            epsilon: The size, in the units of θ.
            delta: The probability with which it may be reached.

        Returns:
            The smallest n whose tail is at most `delta`, as a float; inf where there is none.
        """
        return self._evaluate("sample_size", epsilon=epsilon, delta=delta)

    def _program(self, method: str) -> Callable[..., Array]:
        """A `method` as a function of the regressor, σ and its own two arguments."""
        raise NotImplementedError

    def _evaluate(self, method: str, **named: Data) -> Array:
        """On checked arrays of one shape and type."""
        checks.values("epsilon", named.get("epsilon", 0), lambda x: x >= 0, "at least 0")
        checks.values("n", named.get("n", 1), lambda x: x >= 1, "a sample size of at least 1")
        checks.probability("delta", named.get("delta", 0.5))
        (leaves, structure), sigma = jax.tree.flatten(self._regressor), self._sigma
        given = {"sigma": sigma, **named, **{f"regressor {i}": x for i, x in enumerate(leaves)}}
        program = self._program(method)

        def run(arrays: list[Array]) -> Array:
            regressor = jax.tree.unflatten(structure, arrays[3:])
            with full_products():
                return program(regressor, *jnp.broadcast_arrays(*arrays[:3]))

        with np.errstate(over="ignore"):
            arrays = checks.floats(**given)
        if (dtype := arrays[0].dtype) == np.float64:
            return run(arrays)
        if not is_eager(arrays):
            if not isinstance(sigma, Array):  # A σ that fell to 0 would guarantee anything.
                arrays[0] = jnp.asarray(_rounded_up(np.asarray(sigma), dtype))
            return run(arrays)
        with true_float64():
            result = np.asarray(run([jnp.asarray(np.asarray(x, float)) for x in given.values()]))
        return jnp.asarray(result.astype(dtype) if method == "tail" else _rounded_up(result, dtype))


def _rounded_up(values: np.ndarray, dtype: Any) -> np.ndarray:
    """The least normal floats of this type that are not below `values`, which are at least 0."""
    with np.errstate(over="ignore"):
        nearest = values.astype(dtype)
    above = np.where(nearest < values, np.nextafter(nearest, dtype.type(np.inf)), nearest)
    return np.where(values > 0, np.maximum(above, np.finfo(dtype).tiny), above)


def _bisect(holds: Callable[[Array], Array], largest: Array) -> Array:
    """The least float up to `largest` from which on a condition `holds`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        fails, suffices = ends
        middle = fails + (suffices - fails) // 2
        is_enough = holds(from_ordinal(middle))
        return jnp.where(is_enough, fails, middle), jnp.where(is_enough, middle, suffices)

    top = to_ordinal(largest)
    _, least = lax.fori_loop(0, 8 * largest.itemsize - 1, halve, (jnp.zeros_like(top), top))
    return from_ordinal(least)


def first_root(excess: Callable[[Array], Array], largest: Array) -> Array:
    """The least float up to `largest` at which the falling function `excess` is not positive."""

    def solve(function: Callable[[Array], Array], high: Array) -> Array:
        return _bisect(lambda x: function(x) <= 0, high)

    return lax.custom_root(excess, largest, solve, lambda g, y: y / g(jnp.ones_like(y)))


def fewest_rows(holds: Callable[[Array], Array], most: Array) -> Array:
    """The whole n below `most` from which on a condition `holds`; inf if there is none."""
    n = jnp.ceil(_bisect(lambda x: holds(jnp.ceil(x)), most))
    return jnp.where(n < most, n, jnp.inf)


def log_probability(delta: Array) -> Array:
    """NaN for a traced `delta` that is no probability."""
    return jnp.where((delta > 0) & (delta < 1), jnp.log(delta), jnp.nan)


def noise_to_signal(sigma: Data, **magnitude: Data) -> Array | np.ndarray:
    """σ in units of the regressor's size, which is all that a bound needs of the two.

    Python's and NumPy's numbers stay on the host, where they keep their digits and their range.
    """
    checks.values("sigma", sigma, lambda x: x >= 0, "at least 0 (the root of the variance proxy)")
    for name, value in magnitude.items():
        checks.values(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
    (size,) = magnitude.values() or [1]
    with np.errstate(over="ignore"):
        noise, signal = jnp.broadcast_arrays(*checks.floats(sigma=sigma, size=size))
    if any(isinstance(x, Array) for x in jax.tree.leaves((sigma, size))):
        return noise / signal
    ratio = np.asarray(np.asarray(sigma, float) / np.asarray(size, float))
    return ratio if noise.dtype == jnp.result_type(float) else ratio.astype(noise.dtype)
