"""What every distribution has, and what the built-in ones share."""

import dataclasses
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from ..support import checks
from ..support.pytrees import register_pytree

Scalar = float | Array
Shape = tuple[int, ...]


@dataclass_transform(frozen_default=True)
class Noise:
    """Noise that may depend on time and on the regressor. Subclasses become frozen pytrees."""

    def __init_subclass__(cls) -> None:
        register_pytree(dataclasses.dataclass(frozen=True)(cls))

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        """Independent noise for the rows t = 0, 1, ... whose regressors are `phi`.

        With a vector θ, `phi` has a last axis for the columns.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a sample_given method.")

    @property
    def variance(self) -> Scalar:
        """The variance: inf if there is none, NaN if it is not known."""
        return np.nan

    @property
    def variance_proxy(self) -> Scalar:
        """A σ² with E exp(λw) <= exp(λ²σ²/2) for every λ and row; inf if none is known."""
        return np.inf


def has_columns(t: Array, phi: Array) -> bool:
    return jnp.ndim(t) == 1 and phi.ndim == 2


class Distribution(Noise):
    """Independent, identically distributed values, for noise or for regressors."""

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        """Independent draws."""
        raise NotImplementedError(f"Give {type(self).__name__} a sample(key, shape, dtype) method.")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        return self.sample(key, phi.shape[:-1] if has_columns(t, phi) else phi.shape, phi.dtype)

    @property
    def min_magnitude(self) -> Scalar:
        """A number that |φ| is never below."""
        return 0.0

    def laplace(self, c: Scalar) -> Array:
        """E exp(-cφ²), for c >= 0."""
        return 1 - self.laplace_complement(*checks.floats(c=c))

    def laplace_complement(self, c: Array) -> Array:
        """1 - E exp(-cφ²). The bounds use this form, which keeps its digits at small c."""
        raise NotImplementedError(
            f"Give {type(self).__name__} a laplace_complement(c) method, 1 - E exp(-cφ²), "
            "to use it as the regressor of a bound."
        )


def check_scale(name: str, value: Scalar) -> None:
    checks.values(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")


def random_signs(key: Array, shape: Shape, dtype: DTypeLike) -> Array:
    return 1 - 2 * (jax.random.bits(key, shape, jnp.uint32) & 1).astype(dtype)


def is_built_in(distribution: Any) -> bool:
    """Whether no part of a distribution has code of the caller's, which might change."""
    if isinstance(distribution, tuple):
        return all(map(is_built_in, distribution))
    if not type(distribution).__module__.startswith(f"{__package__}."):
        return False
    return all(is_built_in(x) for x in vars(distribution).values() if isinstance(x, Noise))
