"""S = ΣX and V = ΣX² as functions of θ, where X = φ(y - φθ), from a few running sums."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from ...kernels.sums import add_compensated

T = TypeVar("T")


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)


def _unit_for(value: Array) -> Array:
    """|value| rounded down to a power of two, of which the reciprocal is a normal number too."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, f"int{info.bits}")
    exponent = jnp.clip((bits >> info.nmant) & (2**info.nexp - 1), 1, 2**info.nexp - 3)
    return lax.bitcast_convert_type(exponent << info.nmant, value.dtype)


def _reciprocal(unit: Array) -> Array:
    """1/unit, by negating its exponent. A GPU's division may round, and the sums would drift."""
    integer = f"int{jnp.finfo(unit.dtype).bits}"
    one, bits = (lax.bitcast_convert_type(x, integer) for x in (jnp.ones_like(unit), unit))
    return lax.bitcast_convert_type(one - (bits - one), unit.dtype)


class _Sum(NamedTuple):
    """Kahan's sum, which does not drift: it is `value` plus what rounding has `lost`."""

    value: Array
    lost: Array

    def plus(self, step: Array) -> "_Sum":
        return _Sum(*add_compensated(self.value, step, self.lost))


class _Mean(NamedTuple):
    """A weighted mean of y/φ. In the units of `StreamSums`, its weight is 0 or at least 1."""

    weight: _Sum
    mean: _Sum

    def residual(self, y: Array, phi: Array) -> Array:
        return y - phi * self.mean.value - phi * self.mean.lost

    def with_row(
        self, y: Array, phi: Array, lever: Array, rescaled: Callable[[Array], Array]
    ) -> "_Mean":
        """Add a row of weight `lever`·φ. `rescaled` brings the earlier weight to the row's unit."""
        earlier = jax.tree.map(rescaled, self.weight)
        weight = earlier.plus(lever * phi)
        inverse = 1 / jnp.maximum(weight.value, 1)

        # The heavier part moves toward the lighter. The other way round, the digits of a heavy row
        # would be lost beside the huge y/φ of a light one.
        row_is_heavier = lever * phi > earlier.value
        own = y / jnp.where(row_is_heavier, phi, 1)
        toward_earlier = rescaled(self.mean.value - own) * self.weight.value
        toward_row = lever * self.residual(y, phi)
        start = select(row_is_heavier, _Sum(own, jnp.zeros_like(own)), self.mean)
        step = jnp.where(row_is_heavier, toward_earlier, toward_row) * inverse
        return _Mean(weight, start.plus(step))


class StreamSums(NamedTuple):
    """S(θ) = A (θ̂ - θ) and V(θ) = R + C (θ - θᵥ)², where A = Σφ² and C = Σφ⁴.

    V is kept about its minimum, as Welford keeps a variance. Fourth powers soon leave the range of
    float32, so y and φ are divided by a unit that follows the largest φ, and R has a unit too.
    """

    phi_unit: Array
    estimate: _Mean  # A and θ̂.
    vertex: _Mean  # C and θᵥ.
    misfit_unit: Array
    misfit: _Sum  # R / misfit_unit².

    @classmethod
    def empty(cls, dtype: DTypeLike) -> "StreamSums":
        zero = jnp.zeros((), dtype)
        nothing, unit = _Sum(zero, zero), _unit_for(zero)
        return cls(unit, _Mean(nothing, nothing), _Mean(nothing, nothing), unit, nothing)

    @property
    def root_misfit(self) -> Array:
        """√R."""
        return self.misfit_unit * jnp.sqrt(self.misfit.value)

    @property
    def gap(self) -> Array:
        """θ̂ - θᵥ."""
        first, second = self.estimate.mean, self.vertex.mean
        return (first.value - second.value) + (first.lost - second.lost)

    def with_row(self, y: Array, phi: Array, tolerance: Array) -> "StreamSums":
        """Add a row. It adds nothing to R if its residual is within `tolerance`·|y|."""
        phi_unit = jnp.maximum(self.phi_unit, _unit_for(phi))
        y, phi, shrink = (x * _reciprocal(phi_unit) for x in (y, phi, self.phi_unit))

        def rescaled(x: Array) -> Array:
            return x * shrink * shrink  # The square alone may underflow.

        estimate = self.estimate.with_row(y, phi, phi, rescaled)
        vertex = self.vertex.with_row(y, phi, phi**3, lambda x: rescaled(rescaled(x)))

        # R grows by X(θᵥ)² at the earlier θᵥ, times the earlier rows' share of C.
        residual = self.vertex.residual(y, phi)
        term = rescaled(phi * jnp.where(jnp.abs(residual) <= tolerance * jnp.abs(y), 0, residual))
        share = self.vertex.weight.value / jnp.maximum(vertex.weight.value, 1)
        term = jnp.where(share > 0, term, 0)
        earlier_unit = rescaled(self.misfit_unit)
        misfit_unit = jnp.maximum(earlier_unit, _unit_for(term))
        term, earlier_unit = (x * _reciprocal(misfit_unit) for x in (term, earlier_unit))
        misfit = jax.tree.map(lambda x: x * earlier_unit**2, self.misfit).plus(share * term**2)
        return StreamSums(phi_unit, estimate, vertex, misfit_unit, misfit)

    def rounding(self, n: Array) -> Array:
        """How far rounding may have moved θ̂, θᵥ or √(R/C) after n rows.

        The first part is for φθ̂ in a residual, for the data, and for the endpoint's own rounding;
        Kahan's sum adds a little with each row. The second is for Σ|X|, which is at most √(nV).
        """
        info, rows = jnp.finfo(self.phi_unit.dtype), n.astype(self.phi_unit.dtype)
        of_estimate = (2 + rows * info.eps / 4) * jnp.abs(self.estimate.mean.value)
        of_residuals = 2 * jnp.sqrt(rows) * self.root_misfit / self.estimate.weight.value
        underflow = info.tiny * (4 * rows + 1 / self.phi_unit)
        return info.eps * (of_estimate + of_residuals) + underflow
