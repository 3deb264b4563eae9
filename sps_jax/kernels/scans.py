"""The state of a stream after each of its rows."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..support.integers import ceil_div
from .platform import tuned

T = TypeVar("T")

_BLOCK = 2**15  # Numbers in a block of states: enough to vectorise, and few enough for the cache.
_WIDE = 32  # So many series vectorise by themselves, and blocks of their rows are twice as slow.


def _length(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _at(values: T, index: Any) -> T:
    return jax.tree.map(lambda x: x[index], values)


def in_blocks(rows: T, most: int) -> T:
    """The `rows` in equal blocks of at `most` so many. Zeros fill the last."""
    blocks = ceil_div(_length(rows), most)
    size = ceil_div(_length(rows), blocks) if blocks else 1

    def cut(x: Array) -> Array:
        padding = [(0, blocks * size - len(x))] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding).reshape(blocks, size, *x.shape[1:])

    return jax.tree.map(cut, rows)


def prefixes(merge: Callable[[T, T], T], start: T, totals: T) -> T:
    """`start` merged with each prefix of the `totals`, whose leaves are vectors, by doubling.

    `lax.associative_scan` would compile each level apart, and take more launches.
    """
    places = jnp.arange(_length(totals) + 1, dtype=jnp.int32)

    def doubled(level: Array, totals: T) -> T:
        earlier = places - (1 << level)
        both = merge(_at(totals, jnp.maximum(earlier, 0)), totals)
        return jax.tree.map(lambda *x: jnp.where(earlier >= 0, *x), both, totals)

    # With two levels to a step, the totals go between two buffers, and are not copied back.
    levels, totals = _length(totals).bit_length(), jax.tree.map(jnp.append, start, totals)
    return _at(lax.fori_loop(0, levels, doubled, totals, unroll=2), slice(1, None))


def walk(
    step: Callable[[T, Any], T],
    report: Callable[[T], Any],
    start: T,
    rows: Any,
    at_once: Callable[[T, Any], T] | None = None,
) -> tuple[T, Any]:
    """The last state, and a `report` of the state after each row. A row of zeros must be none.

    The reports are vectorised over a block of rows, or else over the series of a wide `vmap`. A GPU
    takes all the states from `at_once`, if that is given.
    """
    report = jax.jit(report)

    def cross(state: T, block: Any) -> tuple[T, Any]:
        if _length(block) == 1:
            state = step(state, _at(block, 0))
            return state, jax.tree.map(lambda x: x[None], report(state))
        state, states = lax.scan(lambda state, row: 2 * (step(state, row),), state, block)
        return state, jax.vmap(report)(states)

    def in_turn(start: T, rows: Any, series: int = 1) -> tuple[T, Any]:
        most = max(1, _BLOCK // series // sum(x.size for x in jax.tree.leaves(start)))
        last, reports = lax.scan(cross, start, in_blocks(rows, 1 if series >= _WIDE else most))
        return last, jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: _length(rows)], reports)

    by_width = jax.custom_batching.custom_vmap(lambda start, rows: in_turn(start, rows))

    @by_width.def_vmap
    def batched(series: int, mapped: Any, *arguments: Any) -> Any:
        axes = jax.tree.map(lambda x: 0 if x else None, tuple(mapped))
        results = jax.vmap(functools.partial(in_turn, series=series), axes)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def all_rows(start: T, rows: Any) -> tuple[T, Any]:
        assert at_once is not None
        states = at_once(start, rows)
        return _at(states, -1), jax.vmap(report)(states)

    return (tuned(all_rows, cpu=by_width) if at_once and _length(rows) else by_width)(start, rows)
