"""Many sizes of many series at once, in a few large kernels.

A prefix's sums are those before its group of rows, from a cumulative sum over groups, plus the few
rows that it has of that group. So only a fraction of the running sums is ever stored.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from ...support.integers import ceil_div, power_of_two_above
from ..packed_signs import WORD, word_count
from ..sharding import varying
from ..sums import Products, Running, Sums, Terms, add_compensated, added, for_totals
from .plain import Source


class Cut(NamedTuple):
    """Time in `steps` of `words` words, none of which holds more than `width` sample sizes."""

    steps: int
    words: int
    width: int
    group: int


def cut_time(sizes: np.ndarray, vectors: int, most: int, n: int | None = None) -> Cut:
    """Even steps of about `most` signs, up to row `n`, or else to the last of the `sizes`."""
    count = word_count(int(sizes[-1]) if n is None else n)
    steps = ceil_div(count, max(1, most // (WORD * vectors)))
    words = ceil_div(count, steps)
    crowd = int(np.bincount((sizes - 1) // (WORD * words)).max())
    width = min(len(sizes), WORD * words, power_of_two_above(crowd))
    return Cut(steps, words, width, group=8 if width > 2 * words else WORD)


def _first_terms(
    signs: UInt32[Array, "groups *lanes vectors"], terms: Terms, counts: Any
) -> Running:
    """The sums of each group's first `counts` rows. Unrolled, they fuse into one kernel.

    Groups come first, and sides and sign vectors last, which is the order in which XLA reads them.
    """
    # Words are broadcast before they are unpacked, or XLA would store every single sign.
    sides = signs[..., None, :] ^ _along(jnp.array([0, 2**32 - 1], jnp.uint32), -2, signs.ndim + 1)

    def row(b: int) -> Running:
        moment, energy = (jnp.where(b < counts, x[:, b], 0) for x in terms)
        # Bit b is read in two ways, since XLA would store the signs if both sums shared them.
        by_mask = sides & np.uint32(1 << b) != 0
        by_shift = (sides << np.uint32(WORD - 1 - b)).astype(jnp.int32) < 0
        sums = Sums(
            moment=jnp.where(by_mask, moment[..., None, None], 0),
            energy=jnp.where(by_shift, energy[..., None, None], 0),
        )
        return Running(sums, for_totals(Terms(moment, energy), axis=1))

    return functools.reduce(added, map(row, range(terms.moment.shape[1])))


def _along(values: Array, axis: int, ndim: int) -> Array:
    return jnp.moveaxis(values.reshape(-1, *[1] * (ndim - 1)), 0, axis)


def _first_products(
    signs: UInt32[Array, "groups series vectors"],
    terms: Float[Array, "groups group packed series"],
    counts: Any,
) -> Products:
    """Likewise for packed products."""

    # Words are broadcast before they are unpacked, or XLA would store every single sign.
    # A plain broadcast would be undone; these zeros, one for each sum, are not seen through.
    zeros = jnp.arange(terms.shape[2] - 1, dtype=jnp.uint32) >> 16
    words = signs[:, None] ^ zeros[None, :, None, None]

    wanted = jnp.arange(terms.shape[1])[None] < jnp.reshape(counts, (-1, 1))
    terms = jnp.where(wanted[..., None, None], terms, 0)
    rows = (
        jnp.where(words & np.uint32(1 << b) != 0, terms[:, b, :-1, ..., None], 0)
        for b in range(terms.shape[1])
    )
    return Products(functools.reduce(jnp.add, rows), terms.sum(1))


def _first_rows(signs: Array, terms: Any, counts: Any) -> Any:
    return (_first_terms if isinstance(terms, Terms) else _first_products)(signs, terms, counts)


def _as_reported(sums: Any) -> Any:
    """From the order of axes in which XLA reads the sums, to that of their type."""
    if isinstance(sums, Products):
        return Products(*(x.swapaxes(0, 1) for x in sums))
    halves = Sums(*(jnp.moveaxis(x, (-2, -1), (0, 1)) for x in sums.halves))
    return Running(halves, sums.totals.swapaxes(0, 1))


def map_prefixes(
    source: Source, sizes: Int[Array, " sizes"], report: Callable[[Any], Any], cut: Cut
) -> Any:
    """The rows go in the steps of the `cut`."""
    length, draw = WORD * cut.words, jax.jit(jax.vmap(source))

    def drawn(number: Any) -> tuple[UInt32[Array, "words *lanes vectors"], Any]:
        """A step's signs, and its terms by groups."""
        words, terms = draw(number * cut.words + jnp.arange(cut.words, dtype=jnp.int32))
        terms = jax.tree.map(lambda x: x.reshape(-1, cut.group, *x.shape[2:]), terms)
        return jnp.moveaxis(words, 1, -1), terms

    def step(start: Any, number: Any, wanted: Array) -> tuple[Any, Any]:
        """What this step's rows add, and the report on the `wanted` sizes among them."""
        words, terms = drawn(number)

        def signs_from(rows: Array) -> Array:
            return words[rows // WORD] >> _along((rows % WORD).astype(jnp.uint32), 0, words.ndim)

        shifts = _along(jnp.arange(0, WORD, cut.group, dtype=jnp.uint32), 1, words.ndim + 1)
        whole = _first_rows((words[:, None] >> shifts).reshape(-1, *words.shape[1:]), terms, WORD)
        through = jax.tree.map(lambda x: x.cumsum(0), whole)

        groups, last = jnp.divmod(jnp.clip(wanted - number * length - 1, 0, length - 1), cut.group)

        def before(first: Array, sums: Array) -> Array:
            earlier = jnp.take(sums, groups - 1, 0, mode="clip")
            return first[None] + jnp.where(_along(groups == 0, 0, sums.ndim), 0, earlier)

        own = jax.tree.map(lambda x: x[groups], terms)
        within = _first_rows(
            signs_from(groups * cut.group), own, _along(last + 1, 0, words.ndim - 1)
        )
        prefixes = added(jax.tree.map(before, start, through), within)
        return jax.tree.map(lambda x: x[-1], through), report(_as_reported(prefixes))

    words, terms = drawn(0)
    one_row = jax.tree.map(lambda x: x[:1, :1], terms)
    shapes = jax.eval_shape(_first_rows, words[:1], one_row, 1)
    zero = varying(jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), shapes), words, terms)
    if cut.steps == 1:
        return step(zero, 0, sizes)[1]

    def advance(number: Array, state: tuple[Any, Any, Any]) -> Any:
        total, lost, out = state
        first = firsts[number]
        more, found = step(total, number, lax.dynamic_slice_in_dim(padded, first, cut.width))
        # Entries for sizes beyond this step are junk, which later steps overwrite.
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return *add_compensated(total, more, lost), jax.tree.map(put, out, found)

    padded = jnp.pad(sizes, (0, cut.width))
    per_step = jnp.zeros(cut.steps + 1, jnp.int32).at[(sizes - 1) // length + 1].add(1)
    firsts = per_step.cumsum()
    shapes = jax.eval_shape(lambda: report(_as_reported(jax.tree.map(lambda x: x[None], zero))))
    out = jax.tree.map(lambda x: jnp.zeros((len(padded), *x.shape[1:]), x.dtype), shapes)
    out = lax.fori_loop(0, cut.steps, advance, (zero, zero, varying(out, zero)))[2]
    return jax.tree.map(lambda x: x[: len(sizes)], out)
