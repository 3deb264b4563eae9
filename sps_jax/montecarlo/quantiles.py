"""Exact quantiles over trajectories, in bounded memory and across devices.

A tally takes the trajectories chunk by chunk, in one or more passes. `Stored` keeps every value
and selects among them. `Streamed` keeps histograms, and each pass over the redrawn trajectories
fixes more bits of the answer. Both give the same bits. A `wide` tally takes all its series in
one step; otherwise they go one at a time, and stay in the cache.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..core import checks
from ..kernels.floats import to_ordinal
from ..kernels.selection import by_counting

_MOST_BITS = 11  # A histogram of 2^11 counts stays in the fastest cache.


def quantile_rank(delta: Any, count: int) -> Any:
    """⌈(1-δ) count⌉, where a δ·count within rounding of an integer is that integer."""
    checks.probability("delta", delta)
    xp: Any = jnp if checks.is_traced(delta) else np
    delta = xp.asarray(delta)
    if delta.ndim:
        raise ValueError(f"delta has shape {delta.shape}. Pass a scalar, or use jax.vmap.")
    rounding = max(float(jnp.finfo(delta.dtype).eps), 1e-13)
    above = delta.astype(float) * count
    nearest = xp.round(above)
    above = xp.where(abs(above - nearest) <= rounding * above, nearest, xp.floor(above))
    rank = xp.maximum(count - above.astype(xp.int32), 1)
    return xp.where((delta > 0) & (delta < 1), rank, 0).astype(xp.int32)  # 0 is reported as NaN.


@dataclasses.dataclass(frozen=True)
class Stored:
    """Keeps `slots` values of each of `series` quantities on each device."""

    series: int
    dtype: np.dtype
    slots: int
    wide: bool

    def start(self) -> Float[Array, "series slots"]:
        return jnp.zeros((self.series, self.slots), self.dtype)

    def add(self, state: Array, values: Array, real: Array, start: Array, known: Array) -> Array:
        values = jnp.where(real[None], values, jnp.inf)
        return lax.dynamic_update_slice_in_dim(state, values, start, axis=1)

    def settle(self, state: Array, known: Array, ranks: Array, count: int, axis: Any) -> Array:
        """The values at `ranks`, as ordinals of shape (ranks, series)."""
        if self.wide:
            return to_ordinal(lax.map(lambda rank: by_counting(state.T, rank, count, axis), ranks))

        def select(index: Array) -> Array:
            row = state[index % self.series]
            return by_counting(row, ranks[index // self.series], count, axis)

        return to_ordinal(lax.map(select, jnp.arange(known.size)).reshape(known.shape))


@dataclasses.dataclass(frozen=True)
class Streamed:
    """Keeps histograms of `bits` bits of the values, which are never negative."""

    series: int
    dtype: np.dtype
    ranks: int
    bits: int
    wide: bool
    done: int = 0

    @property
    def passes(self) -> int:
        return math.ceil((8 * self.dtype.itemsize - 1) / self.bits)

    @property
    def _shift(self) -> int:
        return (self.passes - 1 - self.done) * self.bits

    def start(self) -> Int[Array, "ranks*series bins"]:
        return jnp.zeros((self.ranks * self.series, 2**self.bits + 2), jnp.int32)

    def add(
        self, state: Array, values: Array, real: Bool[Array, " chunk"], start: Array, known: Array
    ) -> Array:
        def count(index: Array, row: Array) -> Array:
            offset = to_ordinal(values[index % self.series]) - known.ravel()[index]
            # The first bin takes all that is below the known bits, and the last all above.
            bins = jnp.clip(offset >> self._shift, -1, 2**self.bits).astype(jnp.int32) + 1
            return row.at[bins].add(real.astype(jnp.int32), mode="promise_in_bounds")

        def update(index: Array, state: Array) -> Array:
            return lax.dynamic_update_index_in_dim(state, count(index, state[index]), index, 0)

        if self.wide:
            return jax.vmap(count)(jnp.arange(len(state)), state)
        return lax.fori_loop(0, len(state), update, state)

    def settle(self, state: Array, known: Array, ranks: Array, count: int, axis: Any) -> Array:
        """`known` with the bits that this pass has found."""
        counts = (state if axis is None else lax.psum(state, axis)).reshape(*known.shape, -1)
        digit = (counts.cumsum(-1) < ranks[:, None, None]).sum(-1, dtype=known.dtype) - 1
        return known + (digit << self._shift)


def choose_passes(
    series: int, dtype: np.dtype, ranks: int, slots: int, budget: float, wide: bool
) -> list[Stored] | list[Streamed]:
    """The tally of each pass: one that stores the values if they fit, or else histograms."""
    if (2 * series if wide else series + 3) * slots * dtype.itemsize <= budget:
        return [Stored(series, dtype, slots, wide)]
    bins = budget / (3 * 4 * ranks * series)
    first = Streamed(series, dtype, ranks, int(np.clip(np.log2(max(bins, 1)), 2, _MOST_BITS)), wide)
    return [dataclasses.replace(first, done=done) for done in range(first.passes)]


def nothing_known(ranks: int, series: int, dtype: np.dtype) -> Int[Array, "ranks series"]:
    """The ordinals before the first pass."""
    return to_ordinal(jnp.zeros((ranks, series), dtype))
