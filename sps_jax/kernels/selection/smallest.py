"""Exact order statistics. A sort is the slowest way to one, on a CPU and on a GPU."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...support.integers import ceil_div
from ..floats import from_ordinal, larger, smaller, to_ordinal
from ..platform import Schedule, by_platform, cpu_kernel, first_axis_innermost
from ..sharding import varying
from .counting import by_counting

_NETWORK_VALUES, _NETWORK_SIZE = 256, 1100  # Past these a network is slow to compile.
_SLABS, _SLAB_STEP = 32, 8  # A slab's height is a multiple of the step, to fill a CPU's vectors.
_MERGE_MOST = 12  # Merging costs k² operations a value, and digits about 240.
_DIGIT = 4
_SORT_MOST = 2**16  # So few values cost less to sort than the digits' launches do.


def is_merged(k: int) -> bool:
    """Whether an accelerator finds the k-th smallest in one pass, and need not store the values."""
    return k <= _MERGE_MOST


@jax.custom_jvp
def _with_slope(chosen: Array, values: Array) -> Array:
    """`chosen`, with the derivative of the `values` that equal it."""
    return chosen


@_with_slope.defjvp
def _slope_of_the_chosen(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    chosen, values = primals
    equal = values == chosen[None]
    count = jnp.maximum(equal.sum(0, dtype=chosen.dtype), 1)
    return _with_slope(chosen, values), jnp.where(equal, tangents[1], 0).sum(0) / count


def kth_smallest(values: Float[Array, "count ..."], k: int) -> Array:
    """The k-th smallest along the first axis, from k = 1. The values must hold no NaN."""
    count = len(values)
    if count == 1:
        return values[0]
    if 2 * k > count + 1:
        return -kth_smallest(-values, count + 1 - k)
    fixed = lax.stop_gradient(values)

    def select(schedule: Schedule) -> Array:
        if schedule is Schedule.CPU and k == 1:
            return _least(fixed)
        if schedule is Schedule.CPU:
            small = count <= _NETWORK_VALUES and count * k <= _NETWORK_SIZE
            return _by_network(fixed, k) if small else by_counting(fixed, k, count)
        if is_merged(k):
            return _by_merging(fixed, k)[-1]
        return jnp.sort(fixed, 0)[k - 1] if values.size <= _SORT_MOST else by_digits(fixed, k)

    return _with_slope(by_platform(select), values)


def kth_smallest_of_each(arrays: list[Array], ks: Sequence[int]) -> list[list[Array]]:
    """For each k, `kth_smallest` of several arrays of one shape, in one search."""
    if len(arrays[0]) == 1:
        return [[x[0] for x in arrays]]

    def select(schedule: Schedule) -> list[list[Array]]:
        if schedule is Schedule.ACCELERATOR and is_merged(max(ks)):
            # XLA joins these reductions itself.
            pairs = [(_by_merging(lax.stop_gradient(x), max(ks)), x) for x in arrays]
            return [[_with_slope(ordered[k - 1], values) for ordered, values in pairs] for k in ks]
        stacked = _side_by_side(arrays) if schedule is Schedule.CPU else jnp.stack(arrays, 1)
        return [list(kth_smallest(stacked, k)) for k in ks]

    return by_platform(select)


def _side_by_side(arrays: list[Array]) -> Array:
    """`jnp.stack(arrays, 1)` by selection, which a CPU vectorises better."""
    if len(arrays) > 3:
        return jnp.stack(arrays, 1)
    shape = (len(arrays[0]), len(arrays), *arrays[0].shape[1:])
    stacked = jnp.broadcast_to(arrays[0][:, None], shape)
    for place, array in enumerate(arrays[1:], 1):
        stacked = jnp.where(
            lax.broadcasted_iota(jnp.int32, shape, 1) == place, array[:, None], stacked
        )
    return stacked


def copies_held(k: int) -> int:
    """About how many numbers an accelerator holds for each row, to find an interval's endpoints."""
    return 3 if is_merged(k) else 4


def _by_merging(values: Array, k: int) -> Sequence[Array]:
    """The k smallest, in order, from one reduction whose state is that list."""

    def merge(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        # The j-th of the union is the best way to take i from one list and j - i from the other.
        def entry(j: int) -> Array:
            splits = (larger(left[i], right[j - 1 - i]) for i in range(j))
            return functools.reduce(smaller, splits, smaller(left[j], right[j]))

        return [entry(j) for j in range(k)]

    far = varying(jnp.array(jnp.inf, values.dtype), values)
    lists = [first_axis_innermost(values), *[jnp.full_like(values, jnp.inf)] * (k - 1)]
    return lax.reduce(lists, [far] * k, merge, (0,))


def by_digits(values: Array, k: Any, axis_name: Any = None) -> Array:
    """The k-th smallest along the first axis, four bits at a time, in a fixed number of steps.

    With `axis_name` the values are spread over devices, which exchange only counts.
    """
    ordinals = first_axis_innermost(to_ordinal(values))
    info, digits = jnp.iinfo(ordinals.dtype), np.arange(1, 2**_DIGIT, dtype=ordinals.dtype)

    def add(left: list[Array], right: list[Array]) -> list[Array]:
        return [a + b for a, b in zip(left, right, strict=True)]

    known = varying(jnp.full(values.shape[1:], info.min, ordinals.dtype), values, k)
    for shift in range(info.bits - _DIGIT, -1, -_DIGIT):
        # The first step wraps around, into order. Each digit has a count of its own, so that one
        # kernel reads the values once: given an axis for them, XLA would transpose the values.
        marks = [(ordinals < (known + x)[None]).astype(jnp.int32) for x in digits << shift]
        counts = lax.reduce(marks, [varying(np.int32(0), marks)] * len(marks), add, (0,))
        counts = counts if axis_name is None else lax.psum(counts, axis_name)
        known += sum((count < k).astype(known.dtype) for count in counts) << shift
    return from_ordinal(known)


def _smallest(values: list[Array], k: int) -> list[Array]:
    """The k smallest, sorted. Of any pairs, at most k/2 of the larger members are among them."""
    if len(values) == 1 or k == 1:
        return [functools.reduce(smaller, values)]
    pairs, odd = list(zip(values[::2], values[1::2], strict=False)), values[len(values) // 2 * 2 :]
    smallest = _smallest([smaller(*pair) for pair in pairs] + odd, k)
    for i, value in enumerate(_smallest([larger(*pair) for pair in pairs], k // 2)):
        for place in range(2 * i + 1, len(smallest)):  # So many values are known to come first.
            smallest[place], value = smaller(smallest[place], value), larger(smallest[place], value)
        smallest = [*smallest, value][:k]
    return smallest


@functools.partial(cpu_kernel, static_argnums=1)
def _by_network(values: Array, k: int) -> Array:
    """A network of comparisons, which is unrolled so that its values live in registers."""
    return _smallest(list(values), k)[-1]


def _least(values: Array) -> Array:
    """The minimum, by steps that vectorise: XLA's own reduction is slower on a CPU."""
    while len(values) > _NETWORK_VALUES:
        values = _least_of_slabs(values)
    return _by_network(values, 1)


@cpu_kernel
def _least_of_slabs(values: Array) -> Array:
    """The elementwise minimum of slabs of rows. The last may overlap the one before."""
    height = _SLAB_STEP * ceil_div(len(values), _SLAB_STEP * _SLABS)
    starts = [*range(0, len(values) - height, height), len(values) - height]
    return functools.reduce(smaller, (values[start : start + height] for start in starts))
