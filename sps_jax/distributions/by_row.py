"""Noise and regressors that differ from row to row."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..regions.linear.designs import checked_design
from ..support import checks
from ..support.pytrees import register_pytree
from .base import Noise, Scalar, check_scale, has_columns, random_signs


def _check_base(base: Any) -> None:
    if not isinstance(base, Noise):
        raise TypeError(f"base must be a distribution, such as Normal(1.0), but is {base!r}.")


class TimeVarying(Noise):
    """Noise whose size swings with time: `base` times 1 + depth · sin(2πt/period) in row t.

    The paper's A1 and A3 allow this. `variance` is the mean over time, and `variance_proxy` is that
    of the peak.

    Args:
        base: The noise to scale.
        depth: The size of the swing, from 0 up.
        period: The rows in one cycle, more than 2.
    """

    base: Noise
    depth: Scalar = 0.9
    period: Scalar = 20.0

    def __post_init__(self) -> None:
        _check_base(self.base)
        check_scale("depth", self.depth)
        checks.values("period", self.period, lambda x: x > 2, "more than 2 rows")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        phase = 2 * np.pi * (t.astype(phi.dtype) / self.period % 1)
        return (1 + self.depth * jnp.sin(phase)) * self.base.sample_given(key, t, phi)

    @property
    def variance(self) -> Scalar:
        return (1 + self.depth**2 / 2) * self.base.variance

    @property
    def variance_proxy(self) -> Scalar:
        return (1 + self.depth) ** 2 * self.base.variance_proxy


class Heteroscedastic(Noise):
    """Noise whose size follows the regressor: `base` times |φ|^power.

    This goes beyond the paper's A2, but the noise is symmetric given φ, so coverage stays exact.
    `variance` is that at |φ| = 1. No variance proxy holds for every φ.

    Args:
        base: The noise to scale.
        power: The exponent of |φ|. With several columns, |φ| is the row's length.
    """

    base: Noise
    power: Scalar = 1.0

    def __post_init__(self) -> None:
        _check_base(self.base)
        checks.values("power", self.power, np.isfinite, "finite")

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        size = jnp.linalg.norm(phi, axis=1) if has_columns(t, phi) else jnp.abs(phi)
        return size**self.power * self.base.sample_given(key, t, phi)

    @property
    def variance(self) -> Scalar:
        return self.base.variance


class Empirical(Noise):
    """Noise of given sizes with random signs: ±`values[t]` in row t. It goes beyond the paper.

    `variance` is the mean of their squares, and `variance_proxy` is the largest square.

    Args:
        values: A vector, such as a pilot study's residuals. It is repeated past its end.
    """

    values: Any

    def __post_init__(self) -> None:
        checks.values("values", self.values, np.isfinite, "finite")
        is_traced = checks.is_traced(self.values)
        values = jnp.asarray(self.values) if is_traced else np.array(self.values, float)
        if values.ndim != 1 or not len(values):
            raise ValueError(f"values has shape {values.shape}. Pass one for each row.")
        object.__setattr__(self, "values", values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Empirical) and np.array_equal(self.values, other.values)

    def sample_given(self, key: Array, t: Array, phi: Array) -> Array:
        sizes = jnp.asarray(self.values)[t % len(self.values)]
        return sizes * random_signs(key, t.shape, phi.dtype)

    @property
    def variance(self) -> Scalar:
        return (self.values**2).mean()

    @property
    def variance_proxy(self) -> Scalar:
        return (self.values**2).max()


@register_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Your own regressors, for a vector θ.

    Args:
        phi: A matrix with a row for each observation and a column for each parameter. The rows are
            taken in order, and repeated past their end.
        resample: Draw the rows at random instead, with replacement. `Empirical` noise with one
            value for each row then keeps each value with its row.
    """

    phi: Any
    resample: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    def __post_init__(self) -> None:
        phi = jnp.asarray(self.phi) if checks.is_traced(self.phi) else checked_design(self.phi)
        vars(self).update(phi=phi, resample=bool(self.resample))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Design):
            return False
        return self.resample == other.resample and np.array_equal(self.phi, other.phi)
