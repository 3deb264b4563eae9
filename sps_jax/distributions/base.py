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
    """The base class of noise that may depend on time and on the regressor: the paper's wₜ.

    In a subclass, annotate the parameters and write `sample_given`. It becomes a frozen dataclass
    and a pytree. Coverage is exact if the noise is symmetric about zero, given the regressor (the
    paper's A1). With a `variance_proxy`, plots and plans show the bounds too, unless the noise
    depends on a random regressor (the paper's A2).

    Rows are drawn 32 at a time, so noise that is correlated from row to row needs a `Process`.
    """

    def __init_subclass__(cls) -> None:
        register_pytree(dataclasses.dataclass(frozen=True)(cls))

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        """Draw the noise of some rows, independently of one another.

        Args:
            key: A JAX key.
            t: The rows' numbers, counted from 0.
            phi: Their regressors. With a vector θ, there is a last axis for the columns.

        Returns:
            One value for each row, in the floating type of `phi`.
        """
        raise NotImplementedError(f"Give {type(self).__name__} a sample_given method.")

    @property
    def variance(self) -> Scalar:
        """The variance: inf if there is none, NaN if it is not known."""
        return np.nan

    @property
    def variance_proxy(self) -> Scalar:
        """The paper's σ² (A3), and inf if it is not known.

        E[exp(λw) | φ] ≤ exp(λ²σ²/2) must hold for every λ and row, and for every value of φ.
        """
        return np.inf


def has_columns(t: Array, phi: Array) -> bool:
    return jnp.ndim(t) == 1 and phi.ndim == 2


class Distribution(Noise):
    """The base class of independent, identically distributed values, for noise or regressors.

    In a subclass, annotate the parameters and write `sample`. To use it as the regressor of a
    bound, add `laplace_complement` or `min_magnitude`.

    Rows are drawn 32 at a time, each time with a new key, so a `sample` that gives a correlated
    series would restart every 32 rows. Write a `Process` for that.
    """

    def sample(self, key: Array, shape: Shape, dtype: DTypeLike = float) -> Array:
        """Draw independent values.

        Args:
            key: A JAX key.
            shape: The shape of the result.
            dtype: Its floating type. The default is JAX's.

        Returns:
            The values.

        Example:
            >>> import jax
            >>> import sps_jax as sps
            >>> values = sps.distributions.Rademacher(2.0).sample(jax.random.key(0), (3,))
            >>> abs(values).tolist()
            [2.0, 2.0, 2.0]
        """
        raise NotImplementedError(f"Give {type(self).__name__} a sample(key, shape, dtype) method.")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        return self.sample(key, phi.shape[:-1] if has_columns(t, phi) else phi.shape, phi.dtype)

    @property
    def min_magnitude(self) -> Scalar:
        """A number that |φ| is never below: the paper's φ_min (A5). 0 if none is known."""
        return 0.0

    def laplace(self, c: Scalar) -> Array:
        """The Laplace transform of φ², through which the regressor enters Theorem 10.

        Args:
            c: A number from 0 up, or an array of them.

        Returns:
            E exp(-cφ²), in the shape of `c`.
        """
        return 1 - self.laplace_complement(*checks.floats(c=c))

    def laplace_complement(self, c: Array) -> Array:
        """1 - `laplace(c)`. The bounds use this form, which keeps its digits at small c.

        Args:
            c: A floating array of numbers from 0 up.

        Returns:
            1 - E exp(-cφ²), in the shape of `c`.
        """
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
