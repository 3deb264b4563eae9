"""The sums of many prefixes of many series, batched over both.

A prefix's sums are those before its group of rows, from a cumulative sum over groups, plus the few
rows that it has of that group. So only a fraction of the running sums is ever stored.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from ...support.integers import ceil_div
from ..packed_signs import WORD, in_words, word_count
from ..platform import Schedule, by_platform
from ..sharding import varying
from .scalar import AnySums, Sums, Terms

T = TypeVar("T")

# From the numbers of some words: their signs, (words, rows, ...), and terms, (words, 32, ...).
Source = Callable[[Array], tuple[UInt32[Array, "words rows *lanes"], Any]]


class Running(NamedTuple):
    """The sums of a prefix. `totals` holds U, A and Σ|φy| over both sides."""

    sums: AnySums
    totals: Float[Array, "3 *lanes"]

    @staticmethod
    def zeros(like: Float[Array, "*lanes"], rows: int) -> "Running":
        sums = Sums(*[jnp.zeros((2, rows, *like.shape), like.dtype)] * 2)
        return varying(Running(sums, jnp.zeros((3, *like.shape), like.dtype)), like)


def added(first: T, second: T) -> T:
    """The sums of two stretches of rows together."""
    return jax.tree.map(operator.add, first, second)


def add_compensated(total: T, step: T, lost: T) -> tuple[T, T]:
    """Kahan's sum, and what its rounding has lost, so that it does not drift with n."""
    step = added(step, lost)
    new = added(total, step)
    return new, jax.tree.map(lambda s, n, b: s - (n - b), step, new, total)


class Cut(NamedTuple):
    """Time in `steps` of `words` words, none of which holds more than `width` sample sizes."""

    steps: int
    words: int
    width: int
    group: int


def cut_time(sizes: np.ndarray, rows: int, most: int, n: int | None = None) -> Cut:
    """Even steps of about `most` signs, up to row `n`, or else to the last of the `sizes`."""
    count = word_count(int(sizes[-1]) if n is None else n)
    steps = ceil_div(count, max(1, most // (WORD * rows)))
    words = ceil_div(count, steps)
    crowd = int(np.bincount((sizes - 1) // (WORD * words)).max())
    width = min(len(sizes), WORD * words, 1 << (crowd - 1).bit_length())
    return Cut(steps, words, width, group=8 if width > 2 * words else WORD)


def _first_rows(signs: UInt32[Array, "groups *lanes rows"], terms: Terms, counts: Any) -> Running:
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
        return Running(sums, jnp.stack([moment, energy, jnp.abs(moment)], -1))

    return functools.reduce(added, map(row, range(terms.moment.shape[1])))


def _along(values: Array, axis: int, ndim: int) -> Array:
    return jnp.moveaxis(values.reshape(-1, *[1] * (ndim - 1)), 0, axis)


def _roll_axes(running: Running, to_front: bool) -> Running:
    """Move the axes of sides, rows and totals between the back and the front."""

    def move(values: Array, count: int) -> Array:
        front, back = range(count), range(-count, 0)
        return jnp.moveaxis(values, *((back, front) if to_front else (front, back)))

    return Running(jax.tree.map(lambda x: move(x, 2), running.sums), move(running.totals, 1))


def map_prefixes(
    source: Source,
    sizes: Int[Array, " sizes"],
    report: Callable[[Running], Any],
    cut: Cut,
    zero: Running,
) -> Any:
    """`report` of the sums at the increasing `sizes`, which are its first lane and its first axis.

    `zero` is the empty prefix, which gives the shape and the type.
    """

    def in_front(prefixes: Running) -> Any:
        return report(_roll_axes(prefixes, to_front=True))

    return by_groups(source, _first_rows, sizes, in_front, cut, _roll_axes(zero, to_front=False))


def by_groups(
    source: Source,
    first_rows: Callable[[Array, Any, Any], T],
    sizes: Int[Array, " sizes"],
    report: Callable[[T], Any],
    cut: Cut,
    zero: T,
) -> Any:
    """`map_prefixes` for any kind of sums, which `first_rows` forms as `_first_rows` does."""
    length = WORD * cut.words

    def step(start: T, number: Any, wanted: Array) -> tuple[T, Any]:
        """What this step's rows add, and the report on the `wanted` sizes among them."""
        words, terms = source(number * cut.words + jnp.arange(cut.words, dtype=jnp.int32))
        words = jnp.moveaxis(words, 1, -1)
        terms = jax.tree.map(lambda x: x.reshape(-1, cut.group, *x.shape[2:]), terms)

        def signs_from(rows: Array) -> Array:
            return words[rows // WORD] >> _along((rows % WORD).astype(jnp.uint32), 0, words.ndim)

        shifts = _along(jnp.arange(0, WORD, cut.group, dtype=jnp.uint32), 1, words.ndim + 1)
        whole = first_rows((words[:, None] >> shifts).reshape(-1, *words.shape[1:]), terms, WORD)
        through = jax.tree.map(lambda x: x.cumsum(0), whole)

        groups, last = jnp.divmod(jnp.clip(wanted - number * length - 1, 0, length - 1), cut.group)

        def before(first: Array, sums: Array) -> Array:
            earlier = jnp.take(sums, groups - 1, 0, mode="clip")
            return first[None] + jnp.where(_along(groups == 0, 0, sums.ndim), 0, earlier)

        own = jax.tree.map(lambda x: x[groups], terms)
        within = first_rows(
            signs_from(groups * cut.group), own, _along(last + 1, 0, words.ndim - 1)
        )
        prefixes = added(jax.tree.map(before, start, through), within)
        return jax.tree.map(lambda x: x[-1], through), report(prefixes)

    if cut.steps == 1:
        return step(zero, 0, sizes)[1]

    def advance(number: Array, state: tuple[T, T, Any]) -> Any:
        total, lost, out = state
        first = firsts[number]
        more, found = step(total, number, lax.dynamic_slice_in_dim(padded, first, cut.width))
        # Entries for sizes beyond this step are junk, which later steps overwrite.
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return *add_compensated(total, more, lost), jax.tree.map(put, out, found)

    padded = jnp.pad(sizes, (0, cut.width))
    per_step = jnp.zeros(cut.steps + 1, jnp.int32).at[(sizes - 1) // length + 1].add(1)
    firsts = per_step.cumsum()
    shapes = jax.eval_shape(report, jax.tree.map(lambda x: x[None], zero))
    out = jax.tree.map(lambda x: jnp.zeros((len(padded), *x.shape[1:]), x.dtype), shapes)
    out = lax.fori_loop(0, cut.steps, advance, (zero, zero, varying(out, zero)))[2]
    return jax.tree.map(lambda x: x[: len(sizes)], out)


def series_cuts(sizes: np.ndarray, rows: int, n: int) -> tuple[Cut, Cut]:
    """How `map_series` cuts up one series, on a CPU and on an accelerator."""
    return cut_time(sizes, rows, 2**16, n), cut_time(sizes, rows, 2**24, n)


def map_series(
    signs: UInt32[Array, "words rows"],
    terms: Terms,
    sizes: Int[Array, " sizes"],
    report: Callable[[Running], Any],
    cuts: tuple[Cut, Cut],
) -> Any:
    """`map_prefixes` for one series that is held in memory."""
    words = Terms(*map(in_words, terms))
    zero = Running.zeros(varying(jnp.zeros((), words.moment.dtype), signs, terms), signs.shape[1])

    def source(numbers: Array) -> tuple[Array, Terms]:
        return jax.tree.map(lambda x: jnp.take(x, numbers, 0, mode="clip"), (signs, words))

    return by_platform(
        lambda schedule: map_prefixes(source, sizes, report, cuts[schedule != Schedule.CPU], zero)
    )
