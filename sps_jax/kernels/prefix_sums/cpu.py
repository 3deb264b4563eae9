"""The paper's plain loop over rows, for so few series that their sums stay in the cache.

A prefix is the sums of the earlier words plus the recent rows of its own word. Each word is folded
into the earlier ones with Kahan's correction, so the sums do not drift with n.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from ...support.integers import power_of_two_below
from ..floats import contract
from ..half_sums.cpu import word_total
from ..hints import cpu_kernel
from ..loops import Leg, at_index
from ..packed_signs import WORD
from ..sharding import varying
from ..sums import Products, Running, Sums, Terms, add_compensated, added
from ..tables import Table
from .plain import Source

NEVER = 2**31 - 1  # A sample size that no walk reaches.

# An older JAX starts each kernel of a loop's body apart, and so needs more series in each.
_SERIES_FACTOR = 1 if jax.__version_info__ >= (0, 11) else 4


def cached_width(m: int) -> int:
    """How many scalar series stay in the cache together. A loop is slow over fewer than 32."""
    cached = power_of_two_below(2048 * _SERIES_FACTOR / (m + 2))
    return min(max(cached, 32 * _SERIES_FACTOR), 512)


def _bits(words: Array, places: Array, dtype: jnp.dtype) -> Array:
    """As 0.0 or 1.0. A product with these is three times as fast as a masked load."""
    return ((words >> jnp.uint32(places)) & 1).astype(jnp.int32).astype(dtype)


class _ScalarSums(NamedTuple):
    """For one parameter: U and A over each half, and Σ|φy|. Stacked, they would be slower."""

    plus_moment: Float[Array, "vectors series"]
    minus_moment: Float[Array, "vectors series"]
    plus_energy: Float[Array, "vectors series"]
    minus_energy: Float[Array, "vectors series"]
    magnitude: Float[Array, " series"]

    @classmethod
    def of_row(cls, signs: UInt32[Array, "vectors series"], terms: Terms, row: Array) -> Any:
        moment, energy = (at_index(x, row) for x in terms)
        plus, minus = (_bits(x, row, moment.dtype) for x in (signs, ~signs))
        moments = plus * moment[None], minus * moment[None]
        return cls(*moments, plus * energy[None], minus * energy[None], jnp.abs(moment))

    def as_reported(self) -> Running:
        halves = Sums((self.plus_moment, self.minus_moment), (self.plus_energy, self.minus_energy))
        moment, energy = (plus[0] + minus[0] for plus, minus in halves)
        return Running(halves, (moment, energy, self.magnitude))


class _VectorSums(NamedTuple):
    """For several: `Products`, with the series first, since each has a matrix product."""

    plus: Float[Array, "series packed-1 vectors"]
    totals: Float[Array, "series packed"]

    @classmethod
    def of_rows(cls, signs: Array, terms: Float[Array, "32 packed series"], stop: Any) -> Any:
        """Those of a word's rows before `stop`."""
        rows = jnp.arange(WORD)
        is_plus = _bits(signs.T[:, None], rows[None, :, None], terms.dtype)
        terms = jnp.where(rows[:, None, None] < stop, terms, 0)
        return cls(contract("skt,str->skr", terms.T[:, :-1], is_plus), word_total(terms).T)

    def as_reported(self) -> Products:
        return Products(*(x.swapaxes(0, 1) for x in self))


class _Found(NamedTuple):
    """How many of the sizes are `done`, and their reports."""

    done: Array
    reports: Table


def walk_leg(
    source: Source,
    sizes: Int[Array, " sizes"],
    report: Callable[[Any], Any],
    leg: Leg,
    table: Table,
    first_row: Any = 0,
) -> tuple[Table, Any]:
    """The `table` with the reports on the `sizes` from its `first_row`; and what to carry on.

    No size may end before the `leg`.
    """

    def next_size(found: _Found) -> Array:
        return jnp.where(found.done < len(sizes), at_index(sizes, found.done), NEVER)

    def with_report(found: _Found, earlier: Any, recent: Any) -> _Found:
        new = report(added(earlier, recent).as_reported())
        return _Found(found.done + 1, found.reports.with_row(first_row + found.done, new))

    def add_word(number: Array, state: tuple[Any, Any, _Found]) -> tuple[Any, Any, _Found]:
        (signs, terms), (earlier, lost, found) = source(number), state

        def add_row(row: Array, state: tuple[Any, _Found]) -> tuple[Any, _Found]:
            recent, found = added(state[0], _ScalarSums.of_row(signs, terms, row)), state[1]
            if not len(sizes):
                return recent, found
            is_wanted = next_size(found) == WORD * number + row + 1
            return recent, lax.cond(
                is_wanted, lambda: with_report(found, earlier, recent), lambda: found
            )

        def ends_here(found: _Found) -> Array:
            return next_size(found) - WORD * number <= WORD

        def visit(found: _Found) -> _Found:
            recent = _VectorSums.of_rows(signs, terms, next_size(found) - WORD * number)
            return with_report(found, earlier, recent)

        if isinstance(terms, Terms):
            rows = np.int32(len(terms.moment))
            recent, found = lax.fori_loop(np.int32(0), rows, add_row, (lost, found))
        else:
            found = lax.while_loop(ends_here, visit, found)
            recent = added(lost, _VectorSums.of_rows(signs, terms, WORD))
        return *add_compensated(earlier, recent), found

    source, start = cpu_kernel(source), (*leg.carried, _Found(jnp.int32(0), table))
    earlier, lost, found = lax.fori_loop(leg.start, leg.stop, add_word, start)
    return found.reports, (earlier, lost)


def before_any_row(source: Source, report: Callable[[Any], Any], rows: int) -> tuple[Table, Any]:
    """A blank table of so many `rows`, and what is carried into the first leg."""
    signs, terms = jax.eval_shape(source, jnp.int32(0))
    if isinstance(terms, Terms):
        magnitude = jnp.zeros(signs.shape[1], terms.moment.dtype)
        half = jnp.zeros(signs.shape, magnitude.dtype)
        sums: Any = _ScalarSums(half, half, half, half, magnitude)
    else:
        (vectors, series), packed = signs.shape, terms.shape[1]
        shapes = (series, packed - 1, vectors), (series, packed)
        sums = _VectorSums(*(jnp.zeros(x, terms.dtype) for x in shapes))
    sums = varying(sums, source(jnp.int32(0)))
    return Table.blank(rows, jax.eval_shape(report, sums.as_reported())), (sums, sums)


def map_prefixes(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], cut: Any
) -> Any:
    """All the words as one leg."""
    source, report = jax.jit(source), jax.jit(report)  # Each is traced once, for its shapes too.
    blank, nothing = before_any_row(source, report, len(sizes))
    blank, nothing = varying((blank, nothing), nothing, sizes)
    leg = Leg(jnp.int32(0), (sizes[-1] + WORD - 1) // WORD, nothing)
    return walk_leg(source, sizes, report, leg, blank)[0].columns()
