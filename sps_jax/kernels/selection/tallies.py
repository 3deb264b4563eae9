"""Exact quantiles over trajectories, in bounded memory and across devices.

A tally takes the trajectories chunk by chunk, in one or more passes. `Stored` keeps every value
and selects among them. `Streamed` keeps histograms, and each pass over the redrawn trajectories
fixes more bits of the answer. Both give the same bits.
"""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..floats import to_ordinal
from ..platform import Platform
from .counting import by_counting
from .gpu import by_digits

_SORT_MOST = 2**12  # A row this short is sorted within one launch.
_MOST_BITS = 11  # A histogram of 2^11 counts stays in the fastest cache.


class Known(NamedTuple):
    """The answers as ordinals, with zeros for the bits of this pass and of those `to_come`."""

    ordinals: Int[Array, "ranks series"]
    to_come: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Stored:
    """Keeps `slots` values of each of `series` quantities on each device."""

    series: int
    dtype: np.dtype
    slots: int
    platform: Platform

    passes: ClassVar[int] = 1

    def start(self) -> Float[Array, "series slots"]:
        return jnp.zeros((self.series, self.slots), self.dtype)

    def add(self, state: Array, values: Array, real: Array, start: Array, known: Known) -> Array:
        values = jnp.where(real[None], values, jnp.inf)
        return lax.dynamic_update_slice_in_dim(state, values, start, axis=1)

    def settle(self, state: Array, known: Known, ranks: Array, count: int, axis: Any) -> Array:
        """The values at `ranks`, as ordinals of shape (ranks, series)."""
        if self.platform is not Platform.CPU:
            if axis is None and self.slots <= _SORT_MOST:
                return to_ordinal(jnp.sort(state, stable=False)[:, ranks - 1].T)
            return to_ordinal(lax.map(lambda rank: by_digits(state.T, rank, axis), ranks))

        def select(index: Array) -> Array:
            row = state[index % self.series]
            return by_counting(row, ranks[index // self.series], count, axis)

        found = lax.map(select, jnp.arange(len(ranks) * self.series))
        return to_ordinal(found.reshape(len(ranks), self.series))


@dataclasses.dataclass(frozen=True)
class Streamed:
    """Keeps histograms of `bits` bits of the values, which are never negative."""

    series: int
    dtype: np.dtype
    ranks: int
    bits: int

    @property
    def passes(self) -> int:
        return math.ceil((8 * self.dtype.itemsize - 1) / self.bits)

    def start(self) -> Int[Array, "ranks*series bins"]:
        return jnp.zeros((self.ranks * self.series, 2**self.bits + 2), jnp.int32)

    def add(
        self, state: Array, values: Array, real: Bool[Array, " chunk"], start: Array, known: Known
    ) -> Array:
        floors, shift = known.ordinals.ravel(), known.to_come * self.bits

        def count(row: Array, values: Array, floor: Array) -> Array:
            # The first bin takes all that is below the known bits, and the last all above.
            bins = jnp.clip((to_ordinal(values) - floor) >> shift, -1, 2**self.bits)
            return row.at[bins.astype(jnp.int32) + 1].add(
                real.astype(jnp.int32), mode="promise_in_bounds"
            )

        return jax.vmap(count)(state, jnp.tile(values, (self.ranks, 1)), floors)

    def settle(self, state: Array, known: Known, ranks: Array, count: int, axis: Any) -> Array:
        """The known ordinals, with the bits that this pass has found."""
        counts = state if axis is None else lax.psum(state, axis)
        counts = counts.reshape(len(ranks), self.series, -1)
        digit = (counts.cumsum(-1) < ranks[:, None, None]).sum(-1, dtype=known.ordinals.dtype) - 1
        return known.ordinals + (digit << known.to_come * self.bits)


Tally = Stored | Streamed


def choose_tally(
    series: int, dtype: np.dtype, ranks: int, slots: int, budget: float, platform: Platform
) -> tuple[Tally, int]:
    """The tally, and its bytes: stored values if they fit, or else histograms."""
    size = (series + 3 if platform is Platform.CPU else 2 * series) * slots * dtype.itemsize
    if size <= budget:
        return Stored(series, dtype, slots, platform), size
    bin_bytes = 3 * 4 * ranks * series
    bits = int(np.clip(np.log2(max(budget / bin_bytes, 1)), 2, _MOST_BITS))
    return Streamed(series, dtype, ranks, bits), bin_bytes * 2**bits
