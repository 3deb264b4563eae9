"""Exact order statistics. A sort is the slowest way to one, on a CPU and on a GPU."""

from collections.abc import Sequence

from jax import Array
from jaxtyping import Float

from ..platform import tuned, with_plain_derivative
from . import cpu, gpu, plain

_chosen = tuned(
    plain.kth_smallest_of_each, cpu=cpu.kth_smallest_of_each, gpu=gpu.kth_smallest_of_each
)


def kth_smallest_of_each(arrays: list[Array], ks: Sequence[int]) -> list[list[Array]]:
    """For each k, `kth_smallest` of several arrays of one shape, in one search."""
    count = len(arrays[0])
    if count == 1:
        return [[x[0] for x in arrays] for _ in ks]
    if 2 * min(ks) > count + 1:
        mirrored = kth_smallest_of_each([-x for x in arrays], [count + 1 - k for k in ks])
        return [[-x for x in found] for found in mirrored]
    return with_plain_derivative(lambda values: _chosen(values, ks))(arrays)


def kth_smallest(values: Float[Array, "count ..."], k: int) -> Array:
    """The k-th smallest along the first axis, from k = 1. The values must hold no NaN."""
    return kth_smallest_of_each([values], [k])[0][0]


def copies_held(ks: Sequence[int]) -> int:
    """About how many times the memory of one array a GPU takes, to select from three."""
    return 1 if max(ks) <= gpu.MAX_MERGED else 2
