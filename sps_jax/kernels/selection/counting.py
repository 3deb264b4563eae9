"""The CPU's order statistic of many values: a search that only counts them.

A sweep at m = 1,000 is ten times as fast with it as with the GPU's selection by digits.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..floats import from_ordinal, larger, smaller, to_ordinal
from ..hints import cpu_kernel
from ..sharding import varying

_SLABS = 16
_PILOT = 2048
_FOLD_FROM = 4096  # Fewer values are not worth the time to compile the slabs.
_INTERPOLATIONS = 20  # After these, as with many equal values, bisection finishes the search.


def _folded(combine: Callable[[Array, Array], Array], of: Callable[..., Array]) -> Any:
    """`of(values, *lanes)`, shortened along the first axis by combining slabs of rows.

    XLA vectorises these elementwise steps, and runs them four times as fast as a reduction.
    """

    @cpu_kernel
    def main(values: Array, *lanes: Array) -> Array:
        height = len(values) // _SLABS
        slabs = (lax.slice_in_dim(values, s * height, (s + 1) * height) for s in range(_SLABS))
        return functools.reduce(combine, (of(slab, *lanes) for slab in slabs))

    def parts(values: Array, *lanes: Array) -> list[Array]:
        lanes = tuple(lane[None] for lane in lanes)
        split = len(values) - len(values) % _SLABS if values.size >= _FOLD_FROM else 0
        rest = [of(values[split:], *lanes)] if split < len(values) else []
        return [main(values, *lanes), *rest] if split else rest

    return parts


def _at_most(values: Array, limit: Array) -> Array:
    return (values <= limit).astype(jnp.int32)


def _from_edge(values: Array, sign: Array, edge: Array) -> Array:
    return jnp.where(sign * values >= edge, sign * values, jnp.inf)


_counts, _nearest = _folded(lax.add, _at_most), _folded(smaller, _from_edge)


def by_counting(values: Array, k: Any, total: int, axis_name: Any = None) -> Array:
    """The k-th smallest of `total` values along the first axis; any beyond them must be inf.

    Counts narrow a bracket (low, high] until the answer is the nearest value to one of its ends.
    With `axis_name` the values are spread over devices, which exchange only counts and extremes.
    """

    def count(limit: Array) -> Array:
        local = functools.reduce(lax.add, (x.sum(0, dtype=x.dtype) for x in _counts(fixed, limit)))
        return local if axis_name is None else lax.psum(local, axis_name)

    def nearest(source: Array, sign: Array, edge: Array) -> Array:
        """The first value at or past sign·edge, in the direction of `sign`."""
        local = functools.reduce(smaller, (part.min(0) for part in _nearest(source, sign, edge)))
        return sign * (local if axis_name is None else lax.pmin(local, axis_name))

    def is_open(bracket: Array) -> Array:
        low, high, below, within, _ = bracket  # `below` are <= low, and `within` <= high.
        return (below < k - 1) & (within > k) & (low + 1 < high)

    def logit(rank: Any) -> Array:
        rank = jnp.asarray(rank).astype(values.dtype)
        return jnp.log((rank + 1) / (total - rank + 2))

    @cpu_kernel
    def next_pivot(step: Array, bracket: Array, least: Array, most: Array, goal: Array) -> Array:
        # On the logit scale the counts of a bell-shaped sample are close to a straight line.
        # An end that stays put loses half its weight at each step (the Illinois rule).
        low, high, below, within, streak = bracket
        under, over = goal - logit(below), logit(within) - goal
        over *= jnp.exp2((jnp.sign(streak) - streak).astype(values.dtype))
        share = under / (under + over)
        left, right = larger(from_ordinal(low), least), smaller(from_ordinal(high), most)
        guess = to_ordinal(left + share * (right - left))
        guess = jnp.where(guess == low, low + 1, jnp.where(guess == high, high - 1, guess))
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        return jnp.where((step < _INTERPOLATIONS) & (guess > low) & (guess < high), guess, middle)

    def narrow(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, bracket = state
        pivot = next_pivot(step, bracket, least, most, goal)
        found = count(from_ordinal(pivot)).astype(pivot.dtype)
        low, high, below, within, streak = bracket
        rises = jnp.stack([pivot, high, found, within, jnp.maximum(streak, 0) + 1])
        falls = jnp.stack([low, pivot, below, found, jnp.minimum(streak, 0) - 1])
        moved = jnp.where((found < k)[None], rises, falls)
        return step + 1, jnp.where(is_open(bracket)[None], moved, bracket)

    fixed = lax.stop_gradient(values)
    one = jnp.ones(values.shape[1:], values.dtype)
    # The extremes only guide the guesses. They need a dozen values on each side of the answer.
    enough = max(256, 12 * total // min(k, total + 1 - k)) if isinstance(k, int) else _PILOT
    pilot = fixed[: max(min(enough, _PILOT), len(fixed) // _SLABS)]
    least, most = (nearest(pilot, sign * one, jnp.finfo(one.dtype).min * one) for sign in (1, -1))
    goal = (logit(k) + logit(k - 1)) / 2
    top = to_ordinal(jnp.inf * one)
    zero = jnp.zeros_like(top)
    widest = jnp.stack([-top - 1, top, zero, zero + total + 1, zero])
    start = (jnp.int32(0), varying(widest, least, goal))
    low, high, _, within, _ = lax.while_loop(lambda s: is_open(s[1]).any(), narrow, start)[1]

    # The answer is the largest value <= high if exactly k are, or else the smallest above low.
    above = from_ordinal(low + 1)
    above = jnp.where(above <= from_ordinal(low), jnp.finfo(one.dtype).tiny, above)  # Flushed to 0.
    exact = within == k
    return nearest(
        values, jnp.where(exact, -one, one), jnp.where(exact, -from_ordinal(high), above)
    )
