"""The CPU's way through many prefixes of many series: row by row, with the series innermost."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ..packed_signs import WORD
from ..platform import threaded
from ..sharding import varying
from .by_groups import add_compensated

NEVER = 2**31 - 1  # A sample size that no walk reaches.


def at_index(values: Array, index: Array) -> Array:
    """`values[index]`, without the code for a negative index."""
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def put_at_index(whole: Any, part: Any, index: Array) -> Any:
    """Each array of `whole`, with that of `part` at `index`."""

    def put(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_index_in_dim(whole, part, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, whole, part)


class _Walk(NamedTuple):
    """The sums so far, what their rounding has lost, how many sizes are done, and their reports."""

    sums: Any
    lost: Any
    reported: Array
    reports: Any


class Leg(NamedTuple):
    """The words from `start` up to `stop`. `carried` is what the earlier ones add up to."""

    start: Any
    stop: Any
    carried: Any


class Word(Protocol):
    """The 32 rows of a word, as one kind of sums adds them."""

    def whole(self) -> Any:
        """What all its rows add."""

    def prefixes(self, base: Any) -> tuple[Any, Callable[..., Any]]:
        """The prefix of the earlier words, whose sums are `base`, and how to extend it.

        `extend(prefix, done, stop)` goes from the word's first `done` rows to its first `stop`.
        """


def walk_prefixes(
    source: Callable[[Array], Word],
    sizes: Int[Array, " sizes"],
    report: Callable[[Any], Any],
    zero: Any,
    leg: Leg | None = None,
) -> Any:
    """`report` of the prefix at each of the increasing `sizes`, stacked on a first axis.

    `source(w)` gives word w. Rows are added only within a word, so a result does not depend on the
    other sizes. Given a `leg`, it reports the sizes in that, and returns what to carry on too.
    """

    def add_word(w: Array, state: _Walk) -> _Walk:
        word = source(threaded(w))
        prefix, extend = word.prefixes(state.sums)

        def visit(index: Array, so_far: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            done, prefix, reports = so_far
            stop = at_index(sizes, index) - WORD * w
            prefix = extend(prefix, done, stop)
            return stop, prefix, put_at_index(reports, report(prefix), index)

        first = state.reported
        upcoming = lax.dynamic_slice_in_dim(padded_sizes, first, WORD, allow_negative_indices=False)
        last = first + (upcoming <= WORD * (w + 1)).sum(dtype=jnp.int32)
        *_, reports = lax.fori_loop(first, last, visit, (jnp.int32(0), prefix, state.reports))
        return _Walk(*add_compensated(state.sums, word.whole(), state.lost), last, reports)

    def blank(one: Any) -> Array:
        return jnp.zeros((len(sizes), *one.shape), one.dtype)

    padded_sizes = jnp.pad(sizes, (0, WORD), constant_values=NEVER)
    report = jax.jit(report)  # Traced once, for its shapes and for its work.
    shapes = jax.eval_shape(lambda: report(source(jnp.int32(0)).prefixes(zero)[0]))
    reports = varying(jax.tree.map(blank, shapes), zero)
    if leg is None:
        words = (sizes[-1] + WORD - 1) // WORD
        beginning = _Walk(zero, zero, jnp.int32(0), reports)
        return lax.fori_loop(jnp.int32(0), words, add_word, beginning).reports
    sums, lost = leg.carried
    end = lax.fori_loop(leg.start, leg.stop, add_word, _Walk(sums, lost, jnp.int32(0), reports))
    return end.reports, (end.sums, end.lost)
