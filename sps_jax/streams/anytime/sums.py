"""S = ΣX and V = ΣX² as functions of θ, where X = φ(y - φθ), from a few running sums."""

import math
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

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

    def times(self, factor: Array) -> "_Sum":
        return _Sum(self.value * factor, self.lost * factor)

    def minus(self, other: "_Sum") -> Array:
        return (self.value - other.value) + (self.lost - other.lost)


class _Mean(NamedTuple):
    """A weighted mean of y/φ. In the units of `StreamSums`, its weight is 0 or at least 1."""

    weight: _Sum
    mean: _Sum


class _Merged(NamedTuple):
    """A mean of two, whose weighted squares about it have grown by `share`·`distance`²."""

    mean: _Mean
    distance: Array
    share: Array


def _merged(first: _Mean, second: _Mean, shrinks: list[Array], power: int) -> _Merged:
    """Two means, whose weights come to a common unit by their `shrinks` to a `power` of 2 or 4.

    The heavier moves toward the lighter. The other way round, its digits would be lost beside the
    huge y/φ of a light row.
    """
    earlier = first.weight.times(shrinks[0] ** power)
    later = second.weight.value * shrinks[1] ** power
    weight = earlier.plus(later)
    apart = second.mean.minus(first.mean)
    start, apart, light_weight, shrink = select(
        earlier.value >= later,
        (first.mean, apart, second.weight.value, shrinks[1]),
        (second.mean, -apart, first.weight.value, shrinks[0]),
    )
    share = light_weight / jnp.maximum(weight.value, 1)

    # In the common unit the light weight may underflow, while its pull does not.
    half = [shrink] * (power // 2)
    distance = math.prod(half, start=apart)
    mean = start.plus(math.prod(half, start=distance) * share)
    return _Merged(_Mean(weight, mean), distance, share * jnp.maximum(earlier.value, later))


class StreamSums(NamedTuple):
    """S(θ) = A (θ̂ - θ) and V(θ) = R + C (θ - θᵥ)², where A = Σφ² and C = Σφ⁴.

    V is kept about its minimum, as Welford keeps a variance. Fourth powers soon leave the range of
    float32, so y and φ are divided by a unit that follows the largest φ, and R has a unit too.
    """

    rows: Array  # The number with φ ≠ 0.
    first_phi: Array  # The first and the latest |φ| of those; the latest is inf if |φ| has fallen.
    latest_phi: Array
    phi_unit: Array
    estimate: _Mean  # A and θ̂.
    vertex: _Mean  # C and θᵥ.
    misfit_unit: Array
    misfit: _Sum  # R / misfit_unit².

    @classmethod
    def of_row(cls, y: Array, phi: Array) -> "StreamSums":
        """The sums of one row. If its φ and y are 0, they are those of no rows."""
        zero, size, unit = jnp.zeros_like(phi), jnp.abs(phi), _unit_for(phi)
        y, phi = y * _reciprocal(unit), phi * _reciprocal(unit)
        inverse = 1 / jnp.where(phi == 0, 1, phi)
        ratio = y * inverse
        mean = _Sum(ratio, (y - phi * ratio) * inverse)  # A GPU's division is a few roundings off.
        return cls(
            rows=(phi != 0).astype(jnp.int32),
            first_phi=size,
            latest_phi=size,
            phi_unit=unit,
            estimate=_Mean(_Sum(phi**2, zero), mean),
            vertex=_Mean(_Sum(phi**4, zero), mean),
            misfit_unit=_unit_for(zero),
            misfit=_Sum(zero, zero),
        )

    @classmethod
    def empty_like(cls, array: Array) -> "StreamSums":
        """The sums of no rows. JAX 0.10 would fold `of_row` of constant zeros into NaN."""
        zero = jnp.zeros_like(array)
        nothing, unit = _Sum(zero, zero), _unit_for(zero)
        mean = _Mean(nothing, nothing)
        return cls(zero.astype(jnp.int32), zero, zero, unit, mean, mean, unit, nothing)

    @property
    def root_misfit(self) -> Array:
        """√R."""
        return self.misfit_unit * jnp.sqrt(self.misfit.value)

    @property
    def gap(self) -> Array:
        """θ̂ - θᵥ."""
        return self.estimate.mean.minus(self.vertex.mean)

    def forgotten(self, is_due: Array) -> "StreamSums":
        """If that `is_due`, in a unit of 0, in which they add nothing to a merge."""
        rows, phi_unit = (jnp.where(is_due, 0, x) for x in (self.rows, self.phi_unit))
        return self._replace(rows=rows, phi_unit=phi_unit)

    @jax.jit
    def merged(self, other: "StreamSums") -> "StreamSums":
        """The sums of these rows and the `other`'s together."""
        both = (self, other)
        phi_unit = jnp.maximum(self.phi_unit, other.phi_unit)
        shrinks = [x.phi_unit * _reciprocal(phi_unit) for x in both]
        estimate = _merged(self.estimate, other.estimate, shrinks, power=2).mean
        vertex, distance, share = _merged(self.vertex, other.vertex, shrinks, power=4)

        distance = jnp.where(share > 0, distance, 0)
        units = [x.misfit_unit * k * k for x, k in zip(both, shrinks, strict=True)]
        misfit_unit = jnp.maximum(jnp.maximum(*units), _unit_for(distance))
        own, others, distance = (x * _reciprocal(misfit_unit) for x in (*units, distance))
        growth = other.misfit.value * others**2 + share * distance**2
        misfit = self.misfit.times(own**2).plus(growth)

        first_phi = jnp.where(self.rows > 0, self.first_phi, other.first_phi)
        latest_phi = jnp.where(other.first_phi >= self.latest_phi, other.latest_phi, jnp.inf)
        latest_phi = jnp.where(other.rows > 0, latest_phi, self.latest_phi)
        counted = (self.rows + other.rows, first_phi, latest_phi)
        return StreamSums(*counted, phi_unit, estimate, vertex, misfit_unit, misfit)

    @property
    def rounding(self) -> Array:
        """How far rounding may have moved θ̂, θᵥ or √(R/C).

        The first part is for φθ̂ in a residual, for the data, and for the endpoint's own rounding;
        Kahan's sum adds a little with each row. The second is for Σ|X|, which is at most √(nV).
        """
        info, rows = jnp.finfo(self.phi_unit.dtype), self.rows.astype(self.phi_unit.dtype)
        of_estimate = (2 + rows * info.eps / 4) * jnp.abs(self.estimate.mean.value)
        of_residuals = 2 * jnp.sqrt(rows) * self.root_misfit / self.estimate.weight.value
        underflow = info.tiny * (4 * rows + 1 / self.phi_unit)
        return info.eps * (of_estimate + of_residuals) + underflow
