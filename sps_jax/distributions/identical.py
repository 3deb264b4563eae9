"""Distributions that are the same in every row, for the noise or for a regressor."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jax.typing import DTypeLike

from ..support import checks
from .base import Distribution, Scalar, Shape, check_scale, random_signs


def _quadrature(c: Array, squares: Array, weights: Array) -> Array:
    """1 - E exp(-cφ²) where φ² takes `squares`, along the last axis, in the ratios `weights`."""
    with jax.numpy_rank_promotion("allow"):
        return (weights * -jnp.expm1(-c[..., None] * squares)).sum(-1) / weights.sum(-1)


def _smooth_complement(c: Array, log_density: Callable[[Array], Array]) -> Array:
    # The trapezoid rule in log|φ| converges geometrically, for heavy tails as for light ones.
    logs = jnp.linspace(-36, 40, 609, dtype=c.dtype)
    with jax.numpy_rank_promotion("allow"):
        return _quadrature(c, jnp.exp(2 * logs), jnp.exp(logs + log_density(jnp.exp(logs))))


def _uniform_complement(c: Array, low: Scalar, high: Scalar) -> Array:
    """For |φ| uniform on (low, high): by erfc, or by Gauss's rule where that would cancel."""
    c, low, high = jnp.broadcast_arrays(c, jnp.asarray(low, c.dtype), jnp.asarray(high, c.dtype))
    nodes, weights = (jnp.asarray(x, c.dtype) for x in np.polynomial.legendre.leggauss(16))
    with jax.numpy_rank_promotion("allow"):
        magnitudes = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
    steep = c * (high**2 - low**2) > 4
    root, span = jnp.sqrt(jnp.where(steep, c, 1)), jnp.where(steep, high - low, 1)
    closed = (erfc(root * low) - erfc(root * high)) * np.pi**0.5 / (2 * root * span)
    return jnp.where(steep, 1 - closed, _quadrature(c, magnitudes**2, weights))


class Constant(Distribution):
    """Always the same value: the regressor of a constant in noise (the paper's Section 3.1).

    Args:
        value: A finite number. As noise, only 0 is symmetric.
    """

    value: Scalar = 1.0

    def __post_init__(self) -> None:
        checks.values("value", self.value, np.isfinite, "finite")

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        return jnp.full(shape, self.value, dtype)

    @property
    def variance(self) -> Scalar:
        return 0.0

    @property
    def variance_proxy(self) -> Scalar:
        return jnp.where(self.value == 0, 0.0, jnp.inf)  # Any other value is not centred.

    @property
    def min_magnitude(self) -> Scalar:
        return jnp.abs(self.value)

    def laplace_complement(self, c: Array) -> Array:
        return -jnp.expm1(-c * self.value**2)


class _Scaled(Distribution):
    scale: Scalar = 1.0

    def __post_init__(self) -> None:
        check_scale("scale", self.scale)


class _StrictlySubgaussian(_Scaled):
    @property
    def variance(self) -> Scalar:
        return self.scale**2

    @property
    def variance_proxy(self) -> Scalar:
        return self.variance


class Normal(_StrictlySubgaussian):
    """Gaussian, with mean 0: the regressor of the paper's Corollary 11.

    Args:
        scale: The standard deviation. Its square is the variance proxy.
    """

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * jax.random.normal(key, shape, dtype)

    def laplace_complement(self, c: Array) -> Array:
        return -jnp.expm1(-jnp.log1p(2 * c * self.scale**2) / 2)


class Uniform(_StrictlySubgaussian):
    """Uniform about zero: the noise of the paper's experiments (its Section 4).

    Args:
        scale: The values lie in (-scale, scale). The variance and its proxy are scale²/3.
    """

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * _open_uniform(key, shape, dtype)

    @property
    def variance(self) -> Scalar:
        return self.scale**2 / 3

    def laplace_complement(self, c: Array) -> Array:
        return _uniform_complement(c, 0.0, self.scale)


def _open_uniform(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    """Uniform on a grid in (-1, 1) that is exactly symmetric, and misses 0 and ±1."""
    unit = jax.random.uniform(key, shape, dtype)
    return 2 * unit - (1 - float(jnp.finfo(unit.dtype).eps))


class Rademacher(_StrictlySubgaussian):
    """Two values of opposite sign, equally likely. As noise it has atoms, so sums can tie.

    Args:
        scale: The size of each value. Its square is the variance and the variance proxy.
    """

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * random_signs(key, shape, dtype)

    @property
    def min_magnitude(self) -> Scalar:
        return self.scale

    def laplace_complement(self, c: Array) -> Array:
        return -jnp.expm1(-c * self.scale**2)


class Laplace(_Scaled):
    """Double exponential. It is not subgaussian, so the paper's bounds do not cover it as noise.

    Args:
        scale: The density is proportional to exp(-|x|/scale). The variance is 2 scale².
    """

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * jax.random.laplace(key, shape, dtype)

    @property
    def variance(self) -> Scalar:
        return 2 * self.scale**2

    def laplace_complement(self, c: Array) -> Array:
        return _smooth_complement(c * self.scale**2, jnp.negative)


class StudentT(Distribution):
    """Student's t. It is not subgaussian, so the paper's bounds do not cover it as noise.

    Args:
        df: The degrees of freedom, above 0. The variance is finite only above 2.
        scale: A factor on each value.
    """

    df: Scalar
    scale: Scalar = 1.0

    def __post_init__(self) -> None:
        checks.values("df", self.df, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
        check_scale("scale", self.scale)

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        # Bailey's (1994) polar form: unlike jax.random.t it has no rejection loop.
        radial, angle = _open_uniform(key, (2, *shape), dtype)
        square = self.df * jnp.expm1(-2 / self.df * jnp.log((1 + radial) / 2))
        return self.scale * jnp.sqrt(square) * jnp.sin(np.pi / 2 * angle)

    @property
    def variance(self) -> Scalar:
        return self.scale**2 * self.df / jnp.maximum(self.df - 2, 0)

    def laplace_complement(self, c: Array) -> Array:
        df = jnp.asarray(self.df, c.dtype)[..., None]
        return _smooth_complement(c * self.scale**2, lambda x: -(df + 1) / 2 * jnp.log1p(x**2 / df))


class Cauchy(_Scaled):
    """Student's t with one degree of freedom. It has no mean, no variance and no variance proxy.

    Args:
        scale: The median of |x|.
    """

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * jnp.tan(np.pi / 2 * _open_uniform(key, shape, dtype))

    @property
    def variance(self) -> Scalar:
        return np.inf

    def laplace_complement(self, c: Array) -> Array:
        return StudentT(1.0, self.scale).laplace_complement(c)


class BoundedAway(Distribution):
    """A random sign times a uniform magnitude: a regressor for the paper's Theorem 6.

    Args:
        low: The least magnitude, above 0. It is the paper's φ_min.
        high: The greatest magnitude, at least `low`.
    """

    low: Scalar
    high: Scalar

    def __post_init__(self) -> None:
        checks.values("low", self.low, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
        check_scale("high - low", self.high - self.low)

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        unit = _open_uniform(key, shape, dtype)
        return jnp.sign(unit) * self.low + unit * (self.high - self.low)

    @property
    def variance(self) -> Scalar:
        return (self.low**2 + self.low * self.high + self.high**2) / 3

    @property
    def variance_proxy(self) -> Scalar:
        # E φ^2k <= (2k-1)!! variance^k, since high² <= 3 variance and E φ⁴ <= 1.8 variance².
        return self.variance

    @property
    def min_magnitude(self) -> Scalar:
        return self.low

    def laplace_complement(self, c: Array) -> Array:
        return _uniform_complement(c, self.low, self.high)
