"""The half sums of the first n rows, for many n and many series."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, UInt32

from ..packed_signs import in_words
from ..platform import tuned, with_plain_derivative
from ..sums import Running, Terms
from . import cpu, gpu, plain, segments
from .gpu import Cut, cut_time
from .plain import Source

__all__ = ["Cut", "cut_time", "map_prefixes", "map_series"]

_chosen = tuned(plain.map_prefixes, cpu=cpu.map_prefixes, gpu=gpu.map_prefixes)


def map_prefixes(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], cut: Cut
) -> Any:
    """`report` of the sums at each of the increasing `sizes`, which are the first axis of that.

    `report` gets `Running` sums of `Terms`, or the `Products` of packed ones. Their last lane is
    the series, and it must allow for another before that, which is of sizes.
    """
    return _chosen(source, sizes, report, cut)


def map_series(
    signs: UInt32[Array, "words vectors"],
    terms: Terms,
    sizes: Int[Array, " sizes"],
    report: Callable[[Running, Any], Any],
    given: Any,
    cut: Cut,
) -> Any:
    """`map_prefixes` for one series. Its `report` also gets the arrays that are `given`."""

    def in_large_steps(signs: Array, terms: Terms, sizes: Array, report: Any) -> Any:
        words = (signs, Terms(*map(in_words, terms)))

        def source(number: Array) -> tuple[Array, Terms]:
            return jax.tree.map(lambda x: jnp.take(x, number, 0, mode="clip"), words)

        return gpu.map_prefixes(source, sizes, report, cut)

    def chosen(signs: Array, terms: Terms, sizes: Array, given: Any) -> Any:
        version = tuned(in_large_steps, cpu=segments.map_series)
        return version(signs, terms, sizes, lambda sums: report(sums, given))

    return with_plain_derivative(chosen)(signs, terms, sizes, given)
