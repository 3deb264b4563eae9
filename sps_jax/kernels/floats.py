"""Exact operations on floating-point numbers."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .hints import kernel

# A sum counts as zero within this many roundings of its terms, so that noise of ±0.1 ties as
# noise of ±1 does.
TIE_ROUNDINGS = 4


def smaller(first: Array, second: Array) -> Array:
    """The minimum, or `second` if either is NaN: one instruction, where `minimum` takes three."""
    return lax.select(lax.lt(first, second), first, second)


def larger(first: Array, second: Array) -> Array:
    """The maximum, or `second` if either is NaN."""
    return lax.select(lax.gt(first, second), first, second)


def between(first: Array, second: Array, if_nan: Array) -> tuple[Array, Array]:
    """The minimum and the maximum; or `if_nan` and its negative, where either value is NaN."""
    low, high = smaller(first, second), larger(first, second)
    # Each has a test of its own, since a GPU would store one that they shared.
    lower = jnp.where(jnp.isnan(low + first), if_nan, low)
    return lower, jnp.where(jnp.isnan(high + first), -if_nan, high)


@jax.custom_jvp
def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, or `top` where `bottom` is zero."""
    return top / jnp.where(bottom == 0, 1, bottom)


@ratio.defjvp
def _ratio_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # JAX's own rule squares the divisor, which overflows float32 from 10^19.
    (top, bottom), (d_top, d_bottom) = primals, tangents
    value = ratio(top, bottom)
    return value, (d_top - value * d_bottom) / jnp.where(bottom == 0, 1, bottom)


@jax.custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """top / bottom, with the slope of `ratio`: for a result that is dropped where `bottom` is 0."""
    return top / bottom


@quotient.defjvp
def _quotient_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return quotient(*primals), _ratio_slope(primals, tangents)[1]


def root(square: Array) -> Array:
    """The square root, with a slope of 0 rather than inf at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def share(count: Int[Array, "..."], total: int, dtype: jnp.dtype) -> Array:
    """count / total, to report but not to decide on: a GPU's division may be 2 roundings off."""
    # XLA would multiply by a constant's rounded inverse.
    quotient = count.astype(dtype) / jnp.where(count >= 0, total, 1).astype(dtype)
    return jnp.where(count == total, 1, quotient)


def contract(subscripts: str, first: Array, second: Array) -> Array:
    """A matrix product in full precision; a GPU's default for float32 keeps 10 bits."""
    return jnp.einsum(subscripts, first, second, precision=lax.Precision.HIGHEST)


def exponent(values: Array, axis: int | None = None) -> Int[Array, "..."]:
    """The e with 2^(e-1) <= the largest finite magnitude < 2^e; 0 if that magnitude is 0."""
    info = jnp.finfo(values.dtype)
    magnitudes = jnp.abs(lax.stop_gradient(values))
    largest = jnp.max(jnp.where(magnitudes < jnp.inf, magnitudes, 0), axis)
    biased = (to_ordinal(largest) >> info.nmant).astype(jnp.int32)
    return jnp.where(biased == 0, 0, biased - (info.maxexp - 2))


def power_of_two(power: Int[Array, "*shape"], dtype: jnp.dtype) -> Float[Array, "2 *shape"]:
    """2^power as two factors, for `times`, because the product may itself be out of range."""
    info = jnp.finfo(dtype)
    bias = info.maxexp - 1
    halves = (power[None] + lax.broadcasted_iota(jnp.int32, (2, *power.shape), 0)) >> 1
    biased = (jnp.clip(halves, 1 - bias, bias) + bias).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(biased << info.nmant, dtype)


def times(values: Array, factors: Float[Array, "2 ..."]) -> Array:
    """`values` times a `power_of_two`, without rounding."""
    first, second = (jnp.broadcast_to(x, values.shape) for x in factors)
    return values * first * second


def rescale(values: Array, power: Int[Array, "..."]) -> Array:
    """values · 2^power, without rounding."""
    return times(values, kernel(power_of_two, static_argnums=1)(power, values.dtype))


def to_ordinal(values: Array) -> Array:
    """Integers in the order of the floats, consecutive for neighbouring floats."""
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


def from_ordinal(ordinals: Array) -> Array:
    """The inverse of `to_ordinal`."""
    bits = jnp.where(ordinals < 0, jnp.iinfo(ordinals.dtype).min - ordinals, ordinals)
    return lax.bitcast_convert_type(bits, f"float{8 * ordinals.dtype.itemsize}")
