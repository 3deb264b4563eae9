"""Random streams, addressed by position so that no value depends on how many are drawn.

The generator is JAX's default, Threefry-2x32 (Salmon and others, 2011). On a CPU, JAX lowers its
rounds to a loop that XLA cannot fuse; written out they are one kernel, four times as fast.
"""

import enum
import functools
import math
from typing import Any

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import UInt32

from .hints import kernel

Seed = UInt32[Array, "2 *lanes"]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Purpose(enum.IntEnum):
    """High counter words. `fold_in` and `split` use 0, so a caller's own draws never overlap."""

    TILES = 0x535052FE
    RIVAL = 0x535052FF
    PERMUTATIONS = 0x53505300
    NOISE = 0x53505301
    REGRESSOR = 0x53505302
    ORDER = 0x53505303
    SIGNS = 0x53505304  # Plus the number of the word.


@functools.partial(jax.jit, static_argnums=2)  # Traced twice, and not five times.
def _rounds(left: Array, right: Array, shifts: tuple[int, ...]) -> tuple[Array, Array]:
    for shift in shifts:
        left = lax.add(left, right)
        up = lax.shift_left(right, np.uint32(shift))
        down = lax.shift_right_logical(right, np.uint32(32 - shift))
        right = lax.bitwise_xor(lax.bitwise_or(up, down), left)
    return left, right


@jax.jit
def _threefry(seed: Seed, high: Array, low: Array) -> tuple[Array, Array]:
    left, right, first, second = jnp.broadcast_arrays(high, low, *seed)
    keys = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    left, right = lax.add(left, first), lax.add(right, second)
    for group in range(1, 6):
        left, right = _rounds(left, right, _ROTATIONS[(group - 1) % 2])
        left = lax.add(left, keys[group % 3])
        right = lax.add(lax.add(right, keys[(group + 1) % 3]), np.uint32(group))
    return left, right


def _words(value: Any) -> Array:
    return jnp.asarray(value).astype(jnp.uint32)


def bits(seed: Seed, high: Any, low: Any) -> UInt32[Array, "..."]:
    """32 random bits for each counter (high, low)."""
    left, right = _threefry(seed, _words(high), _words(low))
    return left ^ right


@kernel
def _derive(seed: Seed, high: Array, low: Array) -> Seed:
    lanes = jnp.broadcast_shapes(seed.shape[1:], low.shape)
    is_left = lax.broadcasted_iota(jnp.int32, (2, *lanes), 0) == 0
    return lax.select(is_left, *_threefry(seed, high, jnp.broadcast_to(low, is_left.shape)))


def derive(seed: Seed, purpose: int, index: Any = 0) -> Seed:
    """An independent seed for one purpose and position."""
    return _derive(seed, _words(np.uint32(purpose)), _words(index))


def _counters(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)


def _random_bits(seed: Seed, width: int, shape: tuple[int, ...]) -> Array:
    left, right = _threefry(seed, _words(0), _counters(shape))
    if width == 64:
        return left.astype(jnp.uint64) << np.uint64(32) | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{width}")


_FUSED = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=lambda number: jnp.stack([_words(0), _words(number)]),
    split=lambda seed, shape: jnp.moveaxis(derive(seed, 0, _counters(shape)), 0, -1),
    random_bits=_random_bits,
    fold_in=lambda seed, index: derive(seed, 0, index),
    name="sps_threefry2x32",
    tag="sps",
)


def as_key(seed: Seed) -> Array:
    """A key for `jax.random`, which draws the values that a default key would."""
    return jax.random.wrap_key_data(seed, impl=_FUSED)


def default_key(seed: Any) -> Array:
    """A key of JAX's default generator, which all of `jax.random` accepts."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def typed_key(key: Any) -> Array:
    """One typed key, from either kind of JAX key."""
    dtype = getattr(key, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if dtype != np.uint32 or key.ndim == 0:
            raise TypeError(f"key must be a JAX key, but is {key!r}. Use jax.random.key(seed).")
        key = jax.random.wrap_key_data(key)
    if key.shape:
        raise ValueError(f"key must be one key, but has shape {key.shape}. Use jax.vmap for many.")
    return key


def seed_of(key: Array) -> Seed:
    """The 64 bits that seed this library's streams; a longer key is hashed down."""
    data = jax.random.key_data(key)
    seed = jnp.resize(data, (2,))
    for word in data[2:]:
        seed = derive(seed, 0, word)
    return seed


def folded_seeds(key: Array, indices: Array) -> UInt32[Array, "2 series"]:
    """`seed_of(fold_in(key, j))` for each of the `indices`."""
    if jax.random.key_impl(key) == "threefry2x32":
        return derive(seed_of(key), 0, indices)
    return jax.vmap(lambda j: seed_of(jax.random.fold_in(key, j)), out_axes=1)(indices)
