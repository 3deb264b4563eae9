"""Exact operations on floating-point numbers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

# A sum counts as zero within this many roundings of its terms, so that noise of ±0.1 ties as
# noise of ±1 does.
TIE_ROUNDINGS = 4


def smaller(first: Array, second: Array) -> Array:
    """The minimum, or `second` if either is NaN: one instruction, where `minimum` takes three."""
    return lax.select(lax.lt(first, second), first, second)


def larger(first: Array, second: Array) -> Array:
    """The maximum, or `second` if either is NaN."""
    return lax.select(lax.gt(first, second), first, second)


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, or `top` where `bottom` is zero."""
    return top / jnp.where(bottom == 0, 1, bottom)


def share(count: Int[Array, "..."], total: int, dtype: jnp.dtype) -> Array:
    """count / total, correctly rounded. XLA would multiply by a constant's rounded inverse."""
    return count.astype(dtype) / jnp.where(count >= 0, total, 1).astype(dtype)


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


class PowerOfTwo(NamedTuple):
    """An exact scale factor, kept in two halves because it may itself be out of range."""

    first: Array
    second: Array

    @classmethod
    def of(cls, power: Int[Array, "..."], dtype: jnp.dtype) -> "PowerOfTwo":
        info = jnp.finfo(dtype)
        bias = info.maxexp - 1
        halves = (jnp.clip(x, 1 - bias, bias) + bias for x in (power >> 1, power - (power >> 1)))
        bits = (half.astype(f"int{info.bits}") << info.nmant for half in halves)
        return cls(*(lax.bitcast_convert_type(x, dtype) for x in bits))

    def times(self, values: Array) -> Array:
        first, second = (jnp.broadcast_to(half, values.shape) for half in self)
        return values * first * second


def to_ordinal(values: Array) -> Array:
    """Integers in the order of the floats, consecutive for neighbouring floats."""
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return jnp.where(bits < 0, jnp.iinfo(bits.dtype).min - bits, bits)


def from_ordinal(ordinals: Array) -> Array:
    """The inverse of `to_ordinal`."""
    bits = jnp.where(ordinals < 0, jnp.iinfo(ordinals.dtype).min - ordinals, ordinals)
    return lax.bitcast_convert_type(bits, f"float{8 * ordinals.dtype.itemsize}")
