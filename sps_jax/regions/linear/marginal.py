"""The interval for one contrast cᵀθ alone: by tiles or, where they cannot serve, a focused extent.

Fits and simulations share all of this. Every choice is made from the regressors, without y.
"""

import math
import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from jaxtyping import Float, Int

from ...kernels.floats import TIE_ROUNDINGS, contract, ratio
from ...kernels.packed_signs import unpack
from ...kernels.sums import Sums
from ...method.endpoints import interval_of, tie_marks
from ...method.perturbations import Perturbations
from ...method.scalar import Interval
from .focus import weight_for
from .tiles import MOST_TILES, Effort, Search, cut_tiles


class Isolated(NamedTuple):
    """How one contrast gets its interval.

    Attributes:
        regressor, labels: The scalar regressor and each row's tile.
        width: The half-width that those are expected to give, in standard errors.
        is_tiled: Whether that is better than the extent of the region focused with `weight`.
    """

    regressor: Float[Any, " n"]
    labels: Int[Any, " n"]
    width: Any
    is_tiled: Any
    weight: Any


def search_at(miss: float, seed: Any, n: Any, blocks: Any, rounding: Any) -> Search:
    """For a confidence of 1 - `miss`. One sign for all tiles must be safely rarer than that."""
    quantile = -statistics.NormalDist().inv_cdf(miss / 2)
    return Search(seed, n, blocks, quantile, np.int32(math.ceil(math.log2(2.5 / miss))), rounding)


def bearing_leverage(basis: Float[Array, "n d"], shares: Float[Array, " n"], blocks: Any) -> Array:
    """The mean leverage of the rows or blocks, weighted by their `shares` in a quantity."""
    both = jnp.stack([(basis**2).sum(1), shares], 1)
    leverages, shares = (both if blocks is None else segment_sum(both, blocks, len(both))).T
    return ratio((leverages * shares).sum(), shares.sum())


def weight_of_instruments(basis: Float[Array, "n d"], blocks: Any) -> Array:
    """λ for every contrast. Which rows bear on one would depend on the noise, by way of Φ."""
    return weight_for(bearing_leverage(basis, (basis**2).sum(1), blocks))


def isolated(
    basis: Float[Array, "n d"], direction: Float[Array, " d"], search: Search, effort: Effort
) -> Isolated:
    """For the contrast that is `direction` in the coordinates of an orthonormal `basis`."""
    d, length = len(direction), jnp.linalg.norm(direction)
    # A reflection that takes the last axis to the direction, or to its negative.
    sign = jnp.where(direction[-1] < 0, -1, 1)
    normal = (direction / length).at[-1].add(sign)
    images = contract("ti,i->t", basis, normal)[:, None] * normal[None] / jnp.abs(normal[-1])
    columns = sign * (images - basis)
    a, labels, width = cut_tiles(columns, search, effort)

    leverage = bearing_leverage(basis, columns[:, -1] ** 2, search.blocks)
    weight = weight_for(leverage)
    of_extent = jnp.sqrt(search.quantile**2 + 2 * weight * (d - 1))
    # A row that holds nearly all of a column may unbound the region along the others too.
    has_far_row = (basis**2).sum(1).max() > 1 - 100 * jnp.finfo(basis.dtype).eps
    discount = jnp.minimum(1 - 2 * leverage, jnp.where(has_far_row, 0.5, 1))
    is_tiled = (width * discount <= of_extent) & (width < jnp.inf)
    return Isolated(a / length, labels, width, is_tiled, weight)


def tile_sums(tiles: Isolated, y: Array, errors: Array) -> Float[Array, "tiles 3"]:
    """Each tile's Σay and Σa², and how far rounding and the `errors` of y may move the first."""
    a = tiles.regressor
    blur = jnp.abs(a) * (errors + TIE_ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.abs(y))
    return segment_sum(jnp.stack([a * y, a * a, blur], 1), tiles.labels, MOST_TILES)


def tiled_interval(p: Perturbations, by_tile: Array, value: Any) -> tuple[Interval, Array]:
    """The interval, and how many sign vectors accept `value`. `p` has a row for each tile."""
    is_plus = unpack(p.words).swapaxes(0, 1).reshape(p.n, -1)
    halves = [
        contract("tk,tv->kv", by_tile[: p.n], x.astype(by_tile.dtype)) for x in (is_plus, ~is_plus)
    ]
    moment, energy, blur = jnp.stack(halves, 1)
    lower, upper = interval_of(Sums(moment, energy), tie_marks(p.wins, blur.dtype), p.q, "both")

    sums = moment - value * energy
    is_tied = (jnp.abs(sums) <= blur).any(0)
    accepts = jnp.where(is_tied, p.wins, (sums[0] > 0) != (sums[1] > 0))
    totals = by_tile.sum(0)
    return Interval(lower, upper, ratio(totals[0], totals[1])), accepts.sum(dtype=jnp.int32)
