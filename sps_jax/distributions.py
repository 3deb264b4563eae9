"""Distributions of the noise and of the regressors.

Each is a pytree whose leaves are its parameters, so it passes through `jit` and `vmap`. To add
one, subclass `Distribution`, annotate its parameters and write `sample`:

>>> class Triangular(Distribution):
...     half_width: float
...     def sample(self, key, shape, dtype):
...         first, second = jax.random.uniform(key, (2, *shape), dtype)
...         return self.half_width * (first - second)
>>> jax.tree.leaves(Triangular(2.0))
[2.0]
"""

import dataclasses
from collections.abc import Callable
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc
from jax.typing import DTypeLike

from .core import checks, designs
from .core.designs import checked_design
from .core.pytrees import register_record
from .kernels.floats import contract

__all__ = [
    "BoundedAway",
    "Cauchy",
    "Constant",
    "Design",
    "Distribution",
    "Empirical",
    "Heteroscedastic",
    "Laplace",
    "Noise",
    "Normal",
    "Rademacher",
    "StudentT",
    "TimeVarying",
    "Uniform",
]

_Scalar = float | Array
_Shape = tuple[int, ...]


@dataclass_transform(frozen_default=True)
class Noise:
    """Noise that may depend on time and on the regressor. Subclasses become frozen pytrees."""

    def __init_subclass__(cls) -> None:
        register_record(dataclasses.dataclass(frozen=True)(cls))

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        """Independent noise for the rows t = 0, 1, ... whose regressors are `phi`.

        With a vector θ, `phi` has a last axis for the columns.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a sample_given method.")

    @property
    def variance(self) -> _Scalar:
        """The variance: inf if there is none, NaN if it is not known."""
        return np.nan

    @property
    def variance_proxy(self) -> _Scalar:
        """A σ² with E exp(λw) <= exp(λ²σ²/2) for every λ and row; inf if none is known."""
        return np.inf


def _has_columns(t: Array, phi: Array) -> bool:
    return jnp.ndim(t) == 1 and phi.ndim == 2


class Distribution(Noise):
    """Independent, identically distributed values, for noise or for regressors."""

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        """Independent draws."""
        raise NotImplementedError(f"Give {type(self).__name__} a sample(key, shape, dtype) method.")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        return self.sample(key, phi.shape[:-1] if _has_columns(t, phi) else phi.shape, phi.dtype)

    @property
    def min_magnitude(self) -> _Scalar:
        """A number that |φ| is never below."""
        return 0.0

    def laplace(self, c: _Scalar) -> Array:
        """E exp(-cφ²), for c >= 0."""
        return 1 - self.laplace_complement(*checks.floats(c=c))

    def laplace_complement(self, c: Array) -> Array:
        """1 - E exp(-cφ²). The bounds use this form, which keeps its digits at small c."""
        raise NotImplementedError(
            f"Give {type(self).__name__} a laplace_complement(c) method, 1 - E exp(-cφ²), "
            "to use it as the regressor of a bound."
        )


def _check_scale(name: str, value: _Scalar) -> None:
    checks.values(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")


def _quadrature(c: Array, squares: Array, weights: Array) -> Array:
    """1 - E exp(-cφ²) where φ² takes `squares`, along the last axis, in the ratios `weights`."""
    with jax.numpy_rank_promotion("allow"):
        return (weights * -jnp.expm1(-c[..., None] * squares)).sum(-1) / weights.sum(-1)


def _smooth_complement(c: Array, log_density: Callable[[Array], Array]) -> Array:
    # The trapezoid rule in log|φ| converges geometrically, for heavy tails as for light ones.
    logs = jnp.linspace(-36, 40, 609, dtype=c.dtype)
    with jax.numpy_rank_promotion("allow"):
        return _quadrature(c, jnp.exp(2 * logs), jnp.exp(logs + log_density(jnp.exp(logs))))


def _uniform_complement(c: Array, low: _Scalar, high: _Scalar) -> Array:
    """For |φ| uniform on (low, high): by erfc, or by Gauss's rule where that would cancel."""
    c, low, high = jnp.broadcast_arrays(c, jnp.asarray(low, c.dtype), jnp.asarray(high, c.dtype))
    nodes, weights = (jnp.asarray(x, c.dtype) for x in np.polynomial.legendre.leggauss(16))
    with jax.numpy_rank_promotion("allow"):
        magnitudes = low[..., None] + (high - low)[..., None] * (nodes + 1) / 2
    steep = c * (high**2 - low**2) > 4
    root, span = jnp.sqrt(jnp.where(steep, c, 1)), jnp.where(steep, high - low, 1)
    closed = (erfc(root * low) - erfc(root * high)) * np.pi**0.5 / (2 * root * span)
    return jnp.where(steep, 1 - closed, _quadrature(c, magnitudes**2, weights))


def _signs(key: Array, shape: _Shape, dtype: DTypeLike) -> Array:
    return 1 - 2 * (jax.random.bits(key, shape, jnp.uint32) & 1).astype(dtype)


class Constant(Distribution):
    """Always `value`: the regressor of a constant in noise or, at 0, no noise."""

    value: _Scalar = 1.0

    def __post_init__(self) -> None:
        checks.values("value", self.value, np.isfinite, "finite")

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        return jnp.full(shape, self.value, dtype)

    @property
    def variance(self) -> _Scalar:
        return 0.0

    @property
    def variance_proxy(self) -> _Scalar:
        return jnp.where(self.value == 0, 0.0, jnp.inf)  # Any other value is not centred.

    @property
    def min_magnitude(self) -> _Scalar:
        return jnp.abs(self.value)

    def laplace_complement(self, c: Array) -> Array:
        return -jnp.expm1(-c * self.value**2)


class _Scaled(Distribution):
    scale: _Scalar = 1.0

    def __post_init__(self) -> None:
        _check_scale("scale", self.scale)


class _StrictlySubgaussian(_Scaled):
    @property
    def variance_proxy(self) -> _Scalar:
        return self.variance


class Normal(_StrictlySubgaussian):
    """Gaussian, with mean 0 and standard deviation `scale`."""

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * jax.random.normal(key, shape, dtype)

    @property
    def variance(self) -> _Scalar:
        return self.scale**2

    def laplace_complement(self, c: Array) -> Array:
        return -jnp.expm1(-jnp.log1p(2 * c * self.scale**2) / 2)


class Uniform(_StrictlySubgaussian):
    """Uniform on (-scale, scale)."""

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * _open_uniform(key, shape, dtype)

    @property
    def variance(self) -> _Scalar:
        return self.scale**2 / 3

    def laplace_complement(self, c: Array) -> Array:
        return _uniform_complement(c, 0.0, self.scale)


def _open_uniform(key: Array, shape: _Shape, dtype: DTypeLike) -> Array:
    """Uniform on a grid in (-1, 1) that is exactly symmetric, and misses 0 and ±1."""
    unit = jax.random.uniform(key, shape, dtype)
    return 2 * unit - (1 - float(jnp.finfo(unit.dtype).eps))


class Rademacher(_StrictlySubgaussian):
    """±scale, with equal probability."""

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * _signs(key, shape, dtype)

    @property
    def variance(self) -> _Scalar:
        return self.scale**2

    @property
    def min_magnitude(self) -> _Scalar:
        return self.scale

    def laplace_complement(self, c: Array) -> Array:
        return -jnp.expm1(-c * self.scale**2)


class Laplace(_Scaled):
    """Density proportional to exp(-|x| / scale). It is not subgaussian."""

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * jax.random.laplace(key, shape, dtype)

    @property
    def variance(self) -> _Scalar:
        return 2 * self.scale**2

    def laplace_complement(self, c: Array) -> Array:
        return _smooth_complement(c * self.scale**2, jnp.negative)


class StudentT(Distribution):
    """Student's t with `df` degrees of freedom, times `scale`. It is not subgaussian."""

    df: _Scalar
    scale: _Scalar = 1.0

    def __post_init__(self) -> None:
        checks.values("df", self.df, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
        _check_scale("scale", self.scale)

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        # Bailey's (1994) polar form: unlike jax.random.t it has no rejection loop.
        radial, angle = _open_uniform(key, (2, *shape), dtype)
        square = self.df * jnp.expm1(-2 / self.df * jnp.log((1 + radial) / 2))
        return self.scale * jnp.sqrt(square) * jnp.sin(np.pi / 2 * angle)

    @property
    def variance(self) -> _Scalar:
        return self.scale**2 * self.df / jnp.maximum(self.df - 2, 0)

    def laplace_complement(self, c: Array) -> Array:
        df = jnp.asarray(self.df, c.dtype)[..., None]
        return _smooth_complement(c * self.scale**2, lambda x: -(df + 1) / 2 * jnp.log1p(x**2 / df))


class Cauchy(_Scaled):
    """Student's t with one degree of freedom: it has neither a mean nor a variance."""

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        return self.scale * jnp.tan(np.pi / 2 * _open_uniform(key, shape, dtype))

    @property
    def variance(self) -> _Scalar:
        return np.inf

    def laplace_complement(self, c: Array) -> Array:
        return StudentT(1.0, self.scale).laplace_complement(c)


class BoundedAway(Distribution):
    """A random sign times a magnitude uniform on (low, high): the regressor of Theorem 6."""

    low: _Scalar
    high: _Scalar

    def __post_init__(self) -> None:
        checks.values("low", self.low, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
        _check_scale("high - low", self.high - self.low)

    def sample(self, key: Array, shape: _Shape, dtype: DTypeLike = float) -> Array:
        unit = _open_uniform(key, shape, dtype)
        return jnp.sign(unit) * self.low + unit * (self.high - self.low)

    @property
    def variance(self) -> _Scalar:
        return (self.low**2 + self.low * self.high + self.high**2) / 3

    @property
    def variance_proxy(self) -> _Scalar:
        # E φ^2k <= (2k-1)!! variance^k, since high² <= 3 variance and E φ⁴ <= 1.8 variance².
        return self.variance

    @property
    def min_magnitude(self) -> _Scalar:
        return self.low

    def laplace_complement(self, c: Array) -> Array:
        return _uniform_complement(c, self.low, self.high)


def _check_base(base: Any) -> None:
    if not isinstance(base, Noise):
        raise TypeError(f"base must be a distribution, such as Normal(1.0), but is {base!r}.")


class TimeVarying(Noise):
    """`base` times 1 + depth · sin(2πt / period). Its `variance` is the mean over time."""

    base: Noise
    depth: _Scalar = 0.9
    period: _Scalar = 20.0

    def __post_init__(self) -> None:
        _check_base(self.base)
        _check_scale("depth", self.depth)
        checks.values("period", self.period, lambda x: x > 2, "more than 2 rows")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        phase = 2 * np.pi * (t.astype(phi.dtype) / self.period % 1)
        return (1 + self.depth * jnp.sin(phase)) * self.base.sample_given(key, t, phi)

    @property
    def variance(self) -> _Scalar:
        return (1 + self.depth**2 / 2) * self.base.variance

    @property
    def variance_proxy(self) -> _Scalar:
        return (1 + self.depth) ** 2 * self.base.variance_proxy


class Heteroscedastic(Noise):
    """`base` times |φ|^power. With several columns, |φ| is the row's length.

    Its `variance` is that at |φ| = 1; no proxy holds for every φ.
    """

    base: Noise
    power: _Scalar = 1.0

    def __post_init__(self) -> None:
        _check_base(self.base)
        checks.values("power", self.power, np.isfinite, "finite")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        size = jnp.linalg.norm(phi, axis=1) if _has_columns(t, phi) else jnp.abs(phi)
        return size**self.power * self.base.sample_given(key, t, phi)

    @property
    def variance(self) -> _Scalar:
        return self.base.variance


class Empirical(Noise):
    """±`values[t]` in row t, repeated past their end: the sizes of a pilot study's residuals."""

    values: Any

    def __post_init__(self) -> None:
        checks.values("values", self.values, np.isfinite, "finite")
        values = (
            jnp.asarray(self.values)
            if checks.is_traced(self.values)
            else np.array(self.values, float)
        )
        if values.ndim != 1 or not len(values):
            raise ValueError(f"values has shape {values.shape}. Pass one for each row.")
        object.__setattr__(self, "values", values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and np.array_equal(self.values, other.values)

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        return jnp.asarray(self.values)[t % len(self.values)] * _signs(key, t.shape, phi.dtype)

    @property
    def variance(self) -> _Scalar:
        return (self.values**2).mean()

    @property
    def variance_proxy(self) -> _Scalar:
        return (self.values**2).max()


@register_record
@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Your own regressors, for a vector θ: the rows of `phi` in order, repeated past their end.

    They are whitened here, in float64, so that an ill-conditioned design survives float32.
    """

    phi: Any
    whitened: Any = dataclasses.field(init=False, repr=False)
    whitening: Any = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        phi: Any = jnp.asarray(self.phi) if checks.is_traced(self.phi) else checked_design(self.phi)
        matrix = designs.whitening(phi)
        whitened = contract("ti,ij->tj", phi, matrix) if checks.is_traced(phi) else phi @ matrix
        vars(self).update(phi=phi, whitened=whitened, whitening=matrix)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Design) and np.array_equal(self.phi, other.phi)


def is_built_in(distribution: Any) -> bool:
    """Whether no part of a distribution has code of the caller's, which might change."""
    if isinstance(distribution, tuple):
        return all(map(is_built_in, distribution))
    if type(distribution).__module__ != __name__:
        return False
    return all(is_built_in(x) for x in vars(distribution).values() if isinstance(x, Noise))
