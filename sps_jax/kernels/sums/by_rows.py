"""The CPU's way through many prefixes of many series: row by row, with the series innermost."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from ..packed_signs import WORD
from ..platform import cpu_kernel, threaded
from ..sharding import varying
from .by_groups import Running, add_compensated, added
from .scalar import StackedSums, Terms, split_word, word_total

NEVER = 2**31 - 1  # A sample size that no walk reaches.


@cpu_kernel
def _stacked(terms: Terms) -> Float[Array, "3 series"]:
    return jnp.stack([*terms, jnp.abs(terms.moment)])


@cpu_kernel
def _magnitude(moment: Float[Array, "32 series"]) -> Float[Array, " series"]:
    return functools.reduce(lax.add, jnp.abs(moment))


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


class _Walk(NamedTuple):
    """The sums so far, what their rounding has lost, how many sizes are done, and their reports."""

    sums: Any
    lost: Any
    reported: Array
    reports: Any


class Leg(NamedTuple):
    """The words from `start` up to `stop`. `carried` are the sums before them, and their error."""

    start: Any
    stop: Any
    carried: tuple[Any, Any]


class Word(Protocol):
    """The 32 rows of a word, as one kind of sums adds them."""

    def whole(self) -> Any:
        """What all its rows add."""

    def up_to(self, stop: Array, done: Array, running: Any, base: Any) -> Any:
        """The sums after `stop` of its rows. They were `running` after `done`, and `base` at 0."""


class ScalarWord:
    """For one parameter, where many sizes fall in a word: each goes on from the one before."""

    def __init__(self, signs: UInt32[Array, "rows series"], terms: Terms) -> None:
        self._signs, self._terms, self._sides = signs, terms, jnp.stack([signs, ~signs])

    @staticmethod
    def zero(like: Running) -> Running:
        return like._replace(sums=StackedSums(jnp.stack(like.sums)))

    def whole(self) -> Running:
        totals = Terms(*map(word_total, self._terms))
        sums = split_word(self._signs, self._terms, totals, axis=0)
        return Running(sums, jnp.stack([*totals, _magnitude(self._terms.moment)]))

    def up_to(self, stop: Array, done: Array, running: Running, base: Running) -> Running:
        def add_row(b: Array, running: Running) -> Running:
            row = _stacked(Terms(*(_at(x, b) for x in self._terms)))
            on_side = self._sides & (1 << jnp.uint32(b)) != 0
            sums = StackedSums(jnp.where(on_side[None], row[:2, None, None], 0))
            return added(running, Running(sums, row))

        return lax.fori_loop(done, stop, add_row, running)


def walk_prefixes(
    source: Callable[[Array], Word],
    sizes: Int[Array, " sizes"],
    report: Callable[[Any], Any],
    zero: Any,
    leg: Leg | None = None,
) -> Any:
    """`report` of the sums at each of the increasing `sizes`, stacked on a first axis.

    `source(w)` gives word w. Rows are added only within a word, so a result does not depend on the
    other sizes. Given a `leg`, it reports the sizes in that, and returns what to carry on too.
    """

    def add_word(w: Array, state: _Walk) -> _Walk:
        base, lost, first, out = state
        word = source(threaded(w))

        def visit(index: Array, state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            done, running, out = state
            stop = _at(sizes, index) - WORD * w
            running = word.up_to(stop, done, running, base)

            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_index_in_dim(
                    whole, part, index, 0, allow_negative_indices=False
                )

            return stop, running, jax.tree.map(put, out, report(running))

        upcoming = lax.dynamic_slice_in_dim(padded_sizes, first, WORD, allow_negative_indices=False)
        last = first + (upcoming <= WORD * (w + 1)).sum(dtype=jnp.int32)
        out = lax.fori_loop(first, last, visit, (jnp.int32(0), base, out))[2]
        return _Walk(*add_compensated(base, word.whole(), lost), last, out)

    padded_sizes = jnp.pad(sizes, (0, WORD), constant_values=NEVER)
    report = jax.jit(report)  # Traced once, for its shapes and for its work.
    shapes = jax.eval_shape(report, zero)
    out = varying(jax.tree.map(lambda x: jnp.zeros((len(sizes), *x.shape), x.dtype), shapes), zero)
    if leg is None:
        words, beginning = (sizes[-1] + WORD - 1) // WORD, _Walk(zero, zero, jnp.int32(0), out)
        return lax.fori_loop(jnp.int32(0), words, add_word, beginning).reports
    end = lax.fori_loop(leg.start, leg.stop, add_word, _Walk(*leg.carried, jnp.int32(0), out))
    return end.reports, (end.sums, end.lost)
