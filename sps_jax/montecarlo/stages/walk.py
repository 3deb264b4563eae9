"""The second stage: signs and terms give the endpoints at each sample size, for every q.

It adds up the rows once, and stops at each size to solve for the endpoints. These are measured from
θ*, since the terms hold the noise alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...core.linear.extents import extents_of
from ...core.reaches import Endpoints, endpoints_of, tie_marks
from ...kernels.floats import power_of_two, times
from ...kernels.platform import kernel, series_last
from ...kernels.sharding import varying
from ...kernels.sums.by_groups import Cut, Running, by_groups, map_prefixes
from ...kernels.sums.by_rows import Leg, walk_prefixes
from ...kernels.sums.light import ScalarWord, light_half
from ...kernels.sums.vector import Products, VectorWord, first_products, swap_leading
from ..job import Work
from .draw import Data, Frame, Signs

Report = Callable[[Endpoints], Any]


def empty_prefix(like: Float[Array, " series"], work: Work) -> Any:
    """The sums of no rows, as a CPU keeps them from word to word."""
    if work.d is None:
        return ScalarWord.zero(Running.zeros(like, work.m - 1))
    return swap_leading(Products.zeros(like, work.m - 1, work.d))


def _solver(frame: Frame, wins: Array, report: Report, work: Work) -> Callable[[Any], Any]:
    """From the sums of a prefix, the report on each level, in the caller's units."""
    units = power_of_two(frame.powers[0] if work.d is None else frame.powers, work.sum_dtype)
    if_tied = kernel(tie_marks, static_argnums=1)(wins, work.sum_dtype)

    def in_units(values: Array) -> Array:
        return times(values, units).astype(work.dtype)

    def solve(sums: Any) -> tuple[Any, ...]:
        if work.d is None:
            # An accelerator's sums have an axis for the sizes, before that of the series.
            by_size = (slice(None), *[None] * (sums.totals[0].ndim - 1))
            levels = endpoints_of(sums, if_tied[by_size], work.qs, frame.blur[by_size][0])
        else:
            levels = extents_of(
                swap_leading(sums),
                frame.axes,
                wins.T,
                work.qs,
                frame.blur,
                outer=work.outer,
                conditioning=work.conditioning,
            )
        return tuple(
            report(
                Endpoints(
                    lower=in_units(x.lower),
                    upper=in_units(x.upper),
                    estimate=in_units(x.estimate),
                    radius=None if x.radius is None else in_units(jnp.maximum(x.radius, 0)),
                    covered=x.covered,
                )
            )
            for x in levels
        )

    return solve


def walk(
    signs: Signs,
    data: Data,
    sizes: Int[Array, " sizes"],
    report: Report,
    work: Work,
    cut: Cut | None,
    leg: Leg | None = None,
) -> Any:
    """For each q, `report` of the endpoints, as (sizes, ..., series) arrays.

    An accelerator takes many sizes at once, as the `cut` says. Without one, a CPU takes one size
    after another, and can go a `leg` at a time.
    """
    solve = _solver(data.frame, signs.wins, report, work)
    like = varying(jnp.zeros(signs.wins.shape[1], work.sum_dtype), signs.wins, data.frame, sizes)

    def draw_word(number: Array) -> tuple[Array, Any]:
        return signs.of_word(number), data.of_word(number)

    if cut is None:
        word = ScalarWord if work.d is None else VectorWord
        drawn = series_last(draw_word)
        return walk_prefixes(lambda w: word(*drawn(w)), sizes, solve, empty_prefix(like, work), leg)
    if work.d is None:
        zero = Running.zeros(like, work.m - 1)
        return map_prefixes(jax.vmap(draw_word), sizes, lambda x: solve(light_half(x)), cut, zero)
    no_products = Products.zeros(like, work.m - 1, work.d)
    return by_groups(jax.vmap(draw_word), first_products, sizes, solve, cut, no_products)
