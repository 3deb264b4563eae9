"""The half sums of the first n rows, for many n and many series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, UInt32

from ..packed_signs import in_words
from ..platform import Platform, by_platform, tuned
from ..sums import Running, Terms
from . import cpu, gpu, plain
from .gpu import Cut, cut_time
from .plain import Source

__all__ = ["Cut", "cut_time", "map_prefixes", "map_series", "series_cuts"]

_chosen = tuned(plain.map_prefixes, cpu=cpu.map_prefixes, gpu=gpu.map_prefixes)


def map_prefixes(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], cut: Cut
) -> Any:
    """`report` of the sums at each of the increasing `sizes`, which are the first axis of that.

    `report` gets `Running` sums of `Terms`, or the `Products` of packed ones. Their last lane is
    the series, and it must allow for another before that, which is of sizes.
    """
    return _chosen(source, sizes, report, cut)


def series_cuts(sizes: np.ndarray, vectors: int, n: int) -> tuple[Cut, Cut]:
    """How `map_series` cuts up one series: in steps that fit a CPU's cache, and in large ones."""
    return cut_time(sizes, vectors, 2**16, n), cut_time(sizes, vectors, 2**24, n)


def map_series(
    signs: UInt32[Array, "words vectors"],
    terms: Terms,
    sizes: Int[Array, " sizes"],
    report: Callable[[Running], Any],
    cuts: tuple[Cut, Cut],
) -> Any:
    """`map_prefixes` for one series. With none beside it, a CPU too takes many sizes at once."""
    words = (signs, Terms(*map(in_words, terms)))

    def source(number: Array) -> tuple[Array, Terms]:
        return jax.tree.map(lambda x: jnp.take(x, number, 0, mode="clip"), words)

    return by_platform(lambda x: gpu.map_prefixes(source, sizes, report, cuts[x != Platform.CPU]))
