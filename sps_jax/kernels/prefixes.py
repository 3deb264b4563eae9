"""The intervals of many prefixes of many series, in one pass over time."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from .floats import TIE_ROUNDINGS, larger, ratio, smaller
from .schedule import Schedule, kernel, threaded
from .selection import kth_smallest
from .sums import Sums, Terms, crossings, split_word, word_total
from .words import WORD, unpack

Source = Callable[[Array], tuple[UInt32[Array, "rows series"], Terms]]


class Ends(NamedTuple):
    """An interval, its estimate, its outer radius (-inf if empty) and the indicator at 0."""

    lower: Array
    upper: Array
    estimate: Array
    radius: Array
    covered: Array


class _Running(NamedTuple):
    """The sums so far. `totals` holds U, A and Σ|φy| over all rows."""

    sums: Sums
    totals: Float[Array, "3 *lanes"]

    def plus(self, other: "_Running") -> "_Running":
        return jax.tree.map(operator.add, self, other)


def _ends(running: _Running, wins: Bool[Array, "rows *lanes"], q: int, schedule: Schedule) -> Ends:
    moment, energy, magnitude = (running.totals[i] for i in range(3))
    estimate = ratio(moment, energy)
    lows, highs = crossings(running.sums, wins)
    candidates = [lows, -highs, smaller(lows - estimate[None], estimate[None] - highs)]
    if len(wins) == 1:
        chosen = [x[0] for x in candidates]
    else:
        stacked = kth_smallest(jnp.stack(candidates, 1), q, schedule)
        chosen = [stacked[i] for i in range(3)]
    lower, upper, radius = chosen[0], -chosen[1], -chosen[2]

    slack = 2 * TIE_ROUNDINGS * jnp.finfo(moment.dtype).eps * ratio(magnitude, energy)

    def accepts(gap: Array, wins: Array, slack: Array) -> Array:
        """`gap` is how far 0 lies outside an interval; within the slack it is a tie."""
        return jnp.where(wins, gap <= slack, gap < -slack)

    def count_rows() -> Array:
        lows, highs = crossings(running.sums, wins)
        return accepts(larger(lows, -highs), wins, slack[None]).sum(0, dtype=jnp.int32) >= q

    gap = larger(lower, -upper)
    if len(wins) == 1:
        covered = accepts(gap, wins[0], slack)
    elif schedule.wide:
        covered = count_rows()
    else:  # The ends settle the indicator, unless one is at 0 and the permutation decides.
        covered = lax.cond((abs(gap) <= slack).any(), count_rows, lambda: gap < 0)

    valid = jnp.isfinite(magnitude + energy)
    lower, upper, estimate, radius = (
        jnp.where(valid, x, jnp.nan) for x in (lower, upper, estimate, radius)
    )
    return Ends(lower, upper, estimate, radius, covered & valid)


def _increment(sides: Bool[Array, "2 rows *lanes"], terms: Float[Array, "3 *lanes"]) -> _Running:
    """What one row of data adds, given which side it is on."""
    return _Running(jnp.where(sides[None], terms[:2, None, None], 0), terms)


@kernel
def _stacked(terms: Terms) -> Float[Array, "3 *lanes"]:
    return jnp.stack([*terms, jnp.abs(terms.moment)])


@kernel
def _magnitude(moment: Float[Array, "32 series"]) -> Float[Array, " series"]:
    return functools.reduce(lax.add, jnp.abs(moment))


def _at(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, 0, False, allow_negative_indices=False)


def scan_prefixes(
    source: Source,
    wins: Bool[Array, "rows series"],
    sizes: Int[Array, " sizes"],
    q: int,
    report: Callable[[Ends], Any],
    schedule: Schedule,
    *,
    dtype: jnp.dtype,
    whole_words: bool,
) -> Any:
    """`report` of the intervals at each of the increasing `sizes`, stacked on a first axis.

    `source(w)` gives word w of the signs, with its terms as (32, series) arrays.
    Words are added with Kahan's compensation, and rows only within a word, so a result neither
    drifts with n nor depends on the other sizes. `whole_words` takes a word's 32 prefixes at
    once, which suits few series.
    """

    def by_rows(
        start: Array, signs: Array, terms: Terms, base: _Running, wanted: Any, out: Any
    ) -> Any:
        """Report the sizes numbered wanted[0] up to wanted[1], which fall in this word."""

        def add_row(b: Array, running: _Running) -> _Running:
            row = _stacked(Terms(*(_at(x, b) for x in terms)))
            return running.plus(_increment(sides & (1 << b.astype(jnp.uint32)) != 0, row))

        sides = jnp.stack([signs, ~signs])

        def visit(index: Array, state: tuple[Array, _Running, Any]) -> tuple[Array, _Running, Any]:
            done, running, out = state
            stop = _at(sizes, index) - start
            running = lax.fori_loop(done, stop, add_row, running)

            def put(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_index_in_dim(
                    whole, part, index, 0, allow_negative_indices=False
                )

            return stop, running, jax.tree.map(put, out, report(_ends(running, wins, q, schedule)))

        return lax.fori_loop(wanted[0], wanted[1], visit, (jnp.int32(0), base, out))[2]

    def by_word(
        start: Array, signs: Array, terms: Terms, base: _Running, wanted: Any, out: Any
    ) -> Any:
        def visit(_: Array, out: Any) -> Any:
            steps = _increment(
                jnp.moveaxis(unpack(jnp.stack([signs, ~signs])), 0, 2), _stacked(terms)
            )
            running = jax.tree.map(lambda b, step: b[..., None, :] + step.cumsum(-2), base, steps)
            found = jax.vmap(report)(_ends(running, wins[:, None], q, schedule))
            indices = wanted[0] + jnp.arange(WORD, dtype=jnp.int32)
            places = jnp.clip(sizes.at[indices].get(mode="clip") - start - 1, 0, WORD - 1)
            indices = jnp.where(indices < wanted[1], indices, len(sizes))
            return jax.tree.map(lambda o, f: o.at[indices].set(f[places], mode="drop"), out, found)

        return lax.fori_loop(0, (wanted[1] > wanted[0]).astype(jnp.int32), visit, out)

    def add_word(w: Array, state: tuple[_Running, _Running, Array, Any]) -> Any:
        base, lost, first, out = state
        signs, terms = source(w if whole_words else threaded(w))
        upcoming = lax.dynamic_slice_in_dim(padded_sizes, first, WORD, allow_negative_indices=False)
        last = first + (upcoming <= WORD * (w + 1)).sum(dtype=jnp.int32)
        out = (by_word if whole_words else by_rows)(
            WORD * w, signs, terms, base, (first, last), out
        )

        totals = Terms(*map(word_total, terms))
        sums = split_word(signs, terms, totals, axis=0)
        step = _Running(sums, jnp.stack([*totals, _magnitude(terms.moment)])).plus(lost)
        new = base.plus(step)
        return new, jax.tree.map(lambda s, n, b: s - (n - b), step, new, base), last, out

    padded_sizes = jnp.pad(sizes, (0, WORD), constant_values=2**31 - 1)
    blank = jnp.zeros(wins.shape[1:], dtype)
    zeros = _Running(jnp.zeros((2, 2, *wins.shape), dtype), jnp.zeros((3, *blank.shape), dtype))
    shapes = jax.eval_shape(report, Ends(blank, blank, blank, blank, wins[0]))
    out = jax.tree.map(lambda x: jnp.zeros((len(sizes), *x.shape), x.dtype), shapes)
    words = (sizes[-1] + WORD - 1) // WORD
    return lax.fori_loop(jnp.int32(0), words, add_word, (zeros, zeros, jnp.int32(0), out))[3]
