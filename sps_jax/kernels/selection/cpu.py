"""By a network of comparisons for a few values, and by counting for many."""

import functools
from collections.abc import Iterable, Sequence

import jax.numpy as jnp
from jax import Array

from ...support.integers import ceil_div
from ..floats import larger, smaller
from ..hints import cpu_kernel
from .counting import by_counting

_NETWORK_VALUES, _NETWORK_SIZE = 256, 1100  # Past these a network is slow to compile.
_SLABS, _SLAB_STEP = 32, 8  # A slab's height is a multiple of the step, to fill a CPU's vectors.


def kth_smallest_of_each(arrays: list[Array], ks: Sequence[int]) -> list[list[Array]]:
    count, stacked = len(arrays[0]), jnp.stack(arrays, 1)

    def select(k: int) -> Iterable[Array]:
        if k > 1 and (count > _NETWORK_VALUES or count * k > _NETWORK_SIZE):
            return by_counting(stacked, k, count)
        find = _least if k == 1 else lambda values: _by_network(values, k)
        # For three levels, to stack the arrays gains a quarter. For one it loses a tenth.
        return find(stacked) if len(ks) > 1 else map(find, arrays)

    return [list(select(k)) for k in ks]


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
    """A network of comparisons, which is unrolled so that its values live in registers.

    At m = 100 a sweep is twice as fast with it as by counting.
    """
    return _smallest(list(values), k)[-1]


def _least(values: Array) -> Array:
    """The minimum, by steps that vectorise. With XLA's own, m = 1,000 takes 1.6 times as long."""
    while len(values) > _NETWORK_VALUES:
        values = _least_of_slabs(values)
    return _by_network(values, 1)


@cpu_kernel
def _least_of_slabs(values: Array) -> Array:
    """The elementwise minimum of slabs of rows. The last may overlap the one before."""
    height = _SLAB_STEP * ceil_div(len(values), _SLAB_STEP * _SLABS)
    starts = [*range(0, len(values) - height, height), len(values) - height]
    return functools.reduce(smaller, (values[start : start + height] for start in starts))
