"""By merging short lists or else by the digits of the answer.

XLA chooses how the values lie in memory. Across rows, each operand of a reduction takes 8.25 KiB of
the 48 KiB of shared memory, and one that does not fit fails to compile. So a reduction here has few
operands, or is so short that it takes no shared memory.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...support.integers import ceil_div
from ..floats import from_ordinal, larger, smaller, to_ordinal
from ..sharding import varying
from . import plain

MAX_MERGED = 12  # Merging costs k² operations a value, and digits about 240.
_MAX_OPERANDS, _SHORT = 5, 31
_DIGIT = 4
_MAX_SORTED = 2**16  # So few values cost less to sort than the digits' launches do.


def kth_smallest_of_each(arrays: list[Array], ks: Sequence[int]) -> list[list[Array]]:
    if max(ks) <= MAX_MERGED:  # XLA joins these reductions itself, and stores none of the values.
        ordered = [_by_merging(x, max(ks)) for x in arrays]
        return [[x[k - 1] for x in ordered] for k in ks]
    if len(arrays) * arrays[0].size <= _MAX_SORTED:
        return plain.kth_smallest_of_each(arrays, ks)
    by_rows = jnp.stack([jnp.moveaxis(x, 0, -1) for x in arrays])
    return [list(by_digits(jnp.moveaxis(by_rows, -1, 0), k)) for k in ks]


def _in_short_columns(values: Array) -> Array:
    """(count, ...) as (at most `_SHORT`, columns, ...), padded with inf."""
    columns = ceil_div(len(values), _SHORT)
    padding = [(0, -len(values) % columns)] + [(0, 0)] * (values.ndim - 1)
    return jnp.pad(values, padding, constant_values=jnp.inf).reshape(-1, columns, *values.shape[1:])


def _by_merging(values: Array, k: int) -> Sequence[Array]:
    """The k smallest, in order, from reductions whose state is that list."""

    def merge(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        # The j-th of the union is the best way to take i from one list and j - i from the other.
        def entry(j: int) -> Array:
            splits = (larger(left[i], right[j - 1 - i]) for i in range(j))
            return functools.reduce(smaller, splits, smaller(left[j], right[j]))

        return [entry(j) for j in range(k)]

    far = varying(jnp.array(jnp.inf, values.dtype), values)
    lists = [values, *[jnp.full_like(values, jnp.inf)] * (k - 1)]
    while k > _MAX_OPERANDS and len(lists[0]) > _SHORT:
        lists = lax.reduce([*map(_in_short_columns, lists)], [far] * k, merge, (0,))
    return lax.reduce(lists, [far] * k, merge, (0,))


def by_digits(values: Array, k: Any, axis_name: Any = None) -> Array:
    """The k-th smallest along the first axis, four bits at a time, in a fixed number of steps.

    With `axis_name` the values are spread over devices, which exchange only counts.
    """
    ordinals = to_ordinal(values)
    info, digits = jnp.iinfo(ordinals.dtype), np.arange(1, 2**_DIGIT, dtype=ordinals.dtype)

    def sums(marks: list[Array]) -> list[Array]:
        zeros = [varying(np.int32(0), marks)] * len(marks)
        return lax.reduce(marks, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))

    known = varying(jnp.full(values.shape[1:], info.min, ordinals.dtype), values, k)
    for shift in range(info.bits - _DIGIT, -1, -_DIGIT):
        # The first step wraps around, into order. Each digit has a count of its own, so that a
        # group of digits reads the values once: given an axis for them, XLA would transpose them.
        marks = [(ordinals < (known + x)[None]).astype(jnp.int32) for x in digits << shift]
        groups = (marks[i : i + _MAX_OPERANDS] for i in range(0, len(marks), _MAX_OPERANDS))
        counts = [count for group in groups for count in sums(group)]
        counts = counts if axis_name is None else lax.psum(counts, axis_name)
        known += sum((count < k).astype(known.dtype) for count in counts) << shift
    return from_ordinal(known)
