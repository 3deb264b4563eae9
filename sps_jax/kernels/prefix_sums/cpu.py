"""One size after another, word by word, so that the sums of a few series stay in the cache.

A prefix is the sums of the earlier words plus some rows of its own word. So a result does not
depend on the other sizes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from ..floats import contract
from ..half_sums.cpu import split_word, word_total
from ..hints import cpu_kernel, threaded
from ..loops import Leg, at_index, put_at_index
from ..packed_signs import WORD
from ..sharding import varying
from ..sums import Products, Running, Sums, Terms, add_compensated, added, for_totals
from .plain import Source

NEVER = 2**31 - 1  # A sample size that no walk reaches.


def _bits(words: Array, places: Array, dtype: jnp.dtype) -> Array:
    """As 0.0 or 1.0. A product with these is three times as fast as a masked load."""
    return ((words >> places.astype(jnp.uint32)) & 1).astype(jnp.int32).astype(dtype)


@cpu_kernel
def _totals_of_word(terms: Terms) -> Float[Array, "3 series"]:
    """Each is summed alone, since to stack the rows first would take longer than the sums."""
    moments = list(terms.moment)
    columns = (moments, terms.energy, map(lax.abs, moments))
    return jnp.stack([functools.reduce(lax.add, x) for x in columns])


class _ScalarWord(NamedTuple):
    """A word for one parameter, in which each size goes on from the one before."""

    signs: UInt32[Array, "vectors series"]
    terms: Terms

    def whole(self) -> tuple[Float[Array, "2 2 vectors series"], Array]:
        """What all its rows add. Stacked, the four sums take one kernel to carry on."""
        totals = _totals_of_word(self.terms)
        return split_word(self.signs, self.terms, Terms(*totals[:2]), axis=0), totals

    def prefixes(self, base: Any) -> tuple[Running, Callable[..., Running]]:
        """The prefix of the earlier words; and how to go from its first `done` rows to `stop`."""
        in_half = jnp.stack([self.signs, ~self.signs])

        def add_row(row: Array, prefix: Running) -> Running:
            terms = Terms(*(at_index(x, row) for x in self.terms))
            is_in = _bits(in_half, row, terms.moment.dtype)
            halves = Sums(*(is_in * x[None, None] for x in terms))
            return added(prefix, Running(halves, totals=for_totals(terms, axis=0)))

        def extend(prefix: Running, done: Array, stop: Array) -> Running:
            return lax.fori_loop(done, stop, add_row, prefix)

        return Running(Sums(*base[0]), base[1]), extend


class _VectorWord:
    """A word for several parameters: a small matrix product for each series, which comes first."""

    def __init__(self, signs: Array, terms: Float[Array, "32 packed series"]) -> None:
        self._is_plus = _bits(signs.T[:, None], jnp.arange(WORD)[None, :, None], terms.dtype)
        self._terms, self._by_series = terms, terms.T[:, :-1]

    def _sums(self, terms: Array, by_series: Float[Array, "series packed-1 32"]) -> Products:
        # XLA's own sum would add in an order that depends on the number of series.
        return Products(contract("skt,str->skr", by_series, self._is_plus), word_total(terms).T)

    def whole(self) -> Products:
        return self._sums(self._terms, self._by_series)

    def prefixes(self, base: Products) -> tuple[Products, Callable[..., Products]]:
        def extend(prefix: Products, done: Array, stop: Array) -> Products:
            wanted = jnp.arange(WORD) < stop
            terms = jnp.where(wanted[:, None, None], self._terms, 0)
            more = self._sums(terms, jnp.where(wanted[None, None], self._by_series, 0))
            return Products(*(x.swapaxes(0, 1) for x in added(base, more)))

        return Products(*(x.swapaxes(0, 1) for x in base)), extend


def _word(signs: Array, terms: Any) -> Any:
    return (_ScalarWord if isinstance(terms, Terms) else _VectorWord)(signs, terms)


def no_words(signs: Any, terms: Any) -> tuple[Any, Any]:
    """What is carried into the first leg, for words of these types: sums, and their lost digits."""
    shapes = jax.eval_shape(lambda *x: _word(*x).whole(), signs, terms)
    return (jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes),) * 2


class _Walk(NamedTuple):
    """The sums so far with their lost digits, how many sizes are done, and their reports."""

    carried: tuple[Any, Any]
    reported: Array
    reports: Any


def walk_leg(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], leg: Leg
) -> tuple[Any, Any]:
    """The reports on the `sizes`, of which none may end before the `leg`; and what to carry on."""

    def add_word(number: Array, state: _Walk) -> _Walk:
        word, (sums, lost) = _word(*source(threaded(number))), state.carried
        prefix, extend = word.prefixes(sums)

        def ends_here(so_far: tuple[Array, Array, Any, Any]) -> Array:
            index = so_far[0]
            return (index < len(sizes)) & (at_index(sizes, index) - WORD * number <= WORD)

        def visit(so_far: tuple[Array, Array, Any, Any]) -> tuple[Array, Array, Any, Any]:
            index, done, prefix, reports = so_far
            stop = at_index(sizes, index) - WORD * number
            prefix = extend(prefix, done, stop)
            return index + 1, stop, prefix, put_at_index(reports, report(prefix), index)

        start = (state.reported, jnp.int32(0), prefix, state.reports)
        last, *_, reports = lax.while_loop(ends_here, visit, start)
        return _Walk(add_compensated(sums, word.whole(), lost), last, reports)

    def blank(one: Any) -> Array:
        return jnp.empty((len(sizes), *one.shape), one.dtype)

    source, report = cpu_kernel(source), jax.jit(report)  # Each is traced once, for its shapes too.
    first_word = source(leg.start)
    carried = varying(leg.carried or no_words(*first_word), first_word, sizes)
    shapes = jax.eval_shape(lambda: report(_word(*first_word).prefixes(carried[0])[0]))
    reports = varying(jax.tree.map(blank, shapes), carried)
    end = lax.fori_loop(leg.start, leg.stop, add_word, _Walk(carried, jnp.int32(0), reports))
    return end.reports, end.carried


def map_prefixes(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], cut: Any
) -> Any:
    """All the words as one leg."""
    leg = Leg(jnp.int32(0), (sizes[-1] + WORD - 1) // WORD, carried=None)
    return walk_leg(source, sizes, report, leg)[0]
