"""Tiles, which reduce one contrast of a linear model to the scalar case.

Write Φθ = xβ + Zγ with β = cᵀθ, and within each tile of rows let a be the residual of x on Z. A
tile's Σay is then βΣa² + Σaw: γ is gone, and the tiles' errors are independent and symmetric.
Spector and others (arXiv 2506.03599) call such tiles a mosaic.

Any tiles that have not seen y are exact. The interval is narrow if their *energies* Σa² are even
and keep most of Σx². So *units*, which are rows or a caller's blocks, are swapped between them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ops import segment_sum
from jaxtyping import Float, Int

from ...kernels import streams
from ...kernels.cholesky import eliminate
from ...kernels.floats import ratio
from ...kernels.sharding import varying
from ...kernels.streams import Seed

MOST_TILES = 128
_FACTORS = (1, 1.3, 0.8, 1.15, 0.6, 1.5, 0.9, 0.3)  # Each attempt's tiles, over the usual number.
_LEAST_GAIN = 1e-5  # As a share of the width. It is more than rounding, which must decide nothing.


class Effort(NamedTuple):
    """How many tilings are tried, and each one's `rough` passes and `true` rounds of swaps."""

    attempts: int
    rough: int
    true: int


class Search(NamedTuple):
    """What a search needs besides the columns, of which all but the first n rows are zeros.

    Attributes:
        blocks: Each row's, numbered from 0 without a gap; or None.
        quantile: The level's normal one, such as 1.96.
        least: The fewest tiles that bound an interval at that level.
        rounding: The relative error of the columns.
    """

    seed: Seed
    n: Any
    blocks: Int[Any, " rows"] | None
    quantile: Any
    least: Any
    rounding: Any

    def by_unit(self, values: Array) -> Array:
        """The sums over each unit's rows."""
        return values if self.blocks is None else segment_sum(values, self.blocks, len(values))


def _log_width(total: Array, squares: Array, quantile: Array) -> Array:
    """Of the half-width in standard errors, for energies with these two sums.

    The interval behaves like Student's with 1.5 degrees of freedom fewer than its effective tiles.
    That quantile is by Wallace's (1959) approximation.
    """
    effective = total**2 / squares
    freedom = jnp.maximum(effective - 1.5, effective / 8)
    power = (quantile * (8 * freedom + 3) / (8 * freedom + 1)) ** 2 / freedom
    return (power + jnp.log(-jnp.expm1(-power) * freedom / total)) / 2


def _rough_energies(count: Array, sums: Float[Array, "d *tiles"]) -> Array:
    """From Σxz and Σx², as if each of `count` tiles had its share of ZᵀZ = I."""
    return ratio(sums[-1] ** 2, jnp.abs(sums[-1]) + count * (sums[:-1] ** 2).sum(0))


def _true_energies(grams: Float[Array, "d d *tiles"]) -> Array:
    d, zeros = len(grams), jnp.zeros_like(grams[0])
    identity = jnp.eye(d, dtype=grams.dtype).reshape(d, d, *[1] * (grams.ndim - 2))
    ridge = jnp.finfo(grams.dtype).eps ** (2 / 3) * identity
    weight = eliminate(grams + ridge, [], zeros, zeros[0] + d).weights[-1]
    return jnp.where(weight > 0, 1 / weight, 0)


def _at(values: Array, place: Array) -> Array:
    return lax.dynamic_slice_in_dim(values, place, 1, values.ndim - 1, allow_negative_indices=False)


def _best_swaps(
    tiles: Array, terms: Array, sums: Array, cost_of: Callable[[Array], Array], count: Array
) -> tuple[Array, Array]:
    """The first `count` units of a group each take their best swap with another, in turn.

    The units are the last axis, and each has a copy of its tile's `sums`.
    """
    places = jnp.arange(len(tiles), dtype=jnp.int32)
    preference = 1 + places.astype(terms.dtype) / 2**14  # It decides between equal rows.

    def swap(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tiles, sums, costs = state
        moved = _at(terms, i) - terms
        new_sums = jnp.stack([_at(sums, i) - moved, sums + moved], -2)
        new_costs = cost_of(new_sums)
        change = new_costs[0] + new_costs[1] - _at(costs, i) - costs
        gains = (change < -_LEAST_GAIN) & (tiles != _at(tiles, i)) & (places < count)
        j = jnp.where(gains, change * preference, 0).argmin()
        first, second = (jnp.where(_at(gains, j), _at(tiles, x), -1) for x in (i, j))
        is_moved = (first >= 0) & ((places == i) | (places == j))
        tiles = jnp.where(is_moved, first + second - tiles, tiles)

        def updated(old: Array, new: Array) -> Array:
            of_first, of_second = jnp.moveaxis(_at(new, j), -2, 0)
            return jnp.where(tiles == first, of_first, jnp.where(tiles == second, of_second, old))

        return tiles, updated(sums, new_sums), updated(costs, new_costs)

    return lax.fori_loop(0, count, swap, (tiles, sums, cost_of(sums)))[:2]


def _balanced(
    labels: Array,
    terms: Array,
    energies_of: Callable[[Array], Array],
    search: Search,
    *,
    seats: Array,
    rounds: Any,
    size: int,
) -> Array:
    """Each unit's tile, after rounds of swaps in random groups of `size`, from so many `seats`."""
    terms = search.by_unit(terms)
    terms = jnp.pad(terms, [(0, MOST_TILES)] + [(0, 0)] * (terms.ndim - 1))
    places = jnp.arange(size, dtype=jnp.int32)
    length, longer = jnp.divmod(jnp.maximum(seats, size), size)
    starts, lengths = places * length + jnp.minimum(places, longer), length + (places < longer)

    def one_round(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, sums = state
        draws = streams.bits(search.seed, number, size + places) >> 1
        group = starts + lax.rem(draws.astype(jnp.int32), lengths)
        energies = energies_of(sums)
        slopes = jax.grad(_log_width, (0, 1))(energies.sum(), (energies**2).sum(), search.quantile)

        def cost_of(sums: Array) -> Array:
            energies = energies_of(sums)
            return energies * (slopes[0] + slopes[1] * energies)

        tiles, own = labels[group], jnp.moveaxis(terms[group], 0, -1)
        tiles, found = _best_swaps(tiles, own, sums[..., tiles], cost_of, jnp.minimum(seats, size))
        return labels.at[group].set(tiles), sums.at[..., tiles].set(found)

    sums = jnp.moveaxis(segment_sum(terms, labels, MOST_TILES), 0, -1)
    return lax.fori_loop(0, rounds, one_round, varying((labels, sums), terms, search))[0]


def _tiles(columns: Array, search: Search, count: Array, units: Array, effort: Effort) -> Array:
    """Each row's tile, of `count`. Each tile has an empty seat, so a swap can be a move."""
    hands, places = jnp.divmod(jnp.arange(len(columns) + MOST_TILES, dtype=jnp.int32), count)
    turns = streams.bits(search.seed, hands, 0) >> 2  # Or a periodic design would fill tiles alike.
    labels = lax.rem(places + turns.astype(jnp.int32), count)
    balanced = functools.partial(_balanced, search=search, seats=units + count)
    if effort.rough:
        rounds = effort.rough * jnp.minimum(units // 64 + 1, 16)
        rough = functools.partial(_rough_energies, count.astype(columns.dtype))
        labels = balanced(labels, columns * columns[:, -1:], rough, rounds=rounds, size=64)
    if effort.true:
        grams = columns[:, :, None] * columns[:, None]
        labels = balanced(labels, grams, _true_energies, rounds=effort.true, size=32)
    return labels[: len(columns)] if search.blocks is None else labels[search.blocks]


def _residuals(columns: Array, labels: Array, rounding: Array) -> Array:
    """By Gram and Schmidt in all tiles at once. They are exactly 0 if only rounding is left."""
    by_tile = functools.partial(segment_sum, segment_ids=labels, num_segments=MOST_TILES)
    sizes = by_tile((columns**2).sum(1))

    def project(k: Array, columns: Array) -> Array:
        column = _at(columns, k)
        products = by_tile(column * columns)
        square = _at(products, k)
        is_real = square > rounding**2 * sizes[:, None]
        slopes = jnp.where(is_real, products, 0) / jnp.where(is_real, square, 1)
        return columns - column * slopes[labels]

    left = lax.fori_loop(0, columns.shape[1] - 1, project, varying(columns, labels, rounding))
    is_real = by_tile(left[:, -1] ** 2) > jnp.maximum(1e-6, 10 * rounding) ** 2 * sizes
    return jnp.where(is_real[labels], left[:, -1], 0)


def cut_tiles(
    columns: Float[Array, "rows d"], search: Search, effort: Effort
) -> tuple[Float[Array, " rows"], Int[Array, " rows"], Array]:
    """For orthonormal columns with x last: a, each row's tile, and the expected half-width.

    That is in standard errors, and inf if too few tiles have energy.
    """
    (rows, d), n, dtype = columns.shape, search.n, columns.dtype
    is_row = jnp.arange(rows) < n
    units, factors = n, _FACTORS[: effort.attempts]
    if search.blocks is not None:  # A further attempt gives each block a tile of its own.
        units, factors = jnp.where(is_row, search.blocks, 0).max() + 1, (*factors, MOST_TILES)
    usual = n / (1.2 * d + 0.7 + n / MOST_TILES)
    counts = jnp.maximum(jnp.round(usual * np.array(factors)).astype(jnp.int32), search.least)
    units = units.astype(jnp.int32)
    counts = jnp.minimum(counts, jnp.minimum(units, MOST_TILES))

    def attempt(number: Array, count: Array) -> tuple[Array, Array, Array]:
        own = search._replace(seed=streams.derive(search.seed, streams.Purpose.TILES, number))
        labels = _tiles(lax.stop_gradient(columns), own, count, units, effort)
        a = _residuals(columns, labels, search.rounding)
        energies = segment_sum(lax.stop_gradient(a) ** 2, labels, MOST_TILES)
        width = jnp.exp(_log_width(energies.sum(), (energies**2).sum(), search.quantile))
        is_bounded = (energies > jnp.finfo(dtype).eps ** 0.5 / 10).sum() >= search.least
        return a, labels, jnp.where(is_bounded, width, jnp.inf)

    found = jax.vmap(attempt)(jnp.arange(len(factors)), counts)
    best = (found[2] <= found[2].min() * (1 + _LEAST_GAIN)).argmax()
    a, labels, width = (x[best] for x in found)
    is_used = segment_sum(is_row.astype(jnp.int32), labels, MOST_TILES) > 0
    return a, jnp.maximum(is_used.cumsum(dtype=jnp.int32) - 1, 0)[labels], width
