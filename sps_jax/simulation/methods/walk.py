"""The methods with running sums: they add up the rows once, and solve at each size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ...kernels import streams
from ...kernels.floats import power_of_two, times
from ...kernels.prefix_sums import Cut, cut_time, map_prefixes
from ...kernels.selection import copies_held
from ...kernels.sharding import varying
from ...kernels.streams import Seed
from ...kernels.sums import Running, Terms, unless_faint
from ...method.endpoints import Endpoints, endpoints_of, tie_marks
from ...method.perturbations import draw_priority, draw_word, wins_ties
from ..blocks import Blocks
from ..chunk import Chunk, chunk_of
from ..inputs import Inputs
from ..sources import Frame
from .base import Load, Method


@dataclasses.dataclass(frozen=True)
class Walk(Method):
    """A subclass says what a row adds to the sums, and how the endpoints follow from those."""

    @staticmethod
    def terms(phi: Array, noise: Array) -> Any:
        """What each row of a word adds."""
        raise NotImplementedError

    def solve(self, sums: Any, if_tied: Array, frame: Frame) -> list[Endpoints]:
        """Each level's endpoints from the sums of a prefix, in the units of the rows."""
        raise NotImplementedError

    def signs(self, seeds: Seed, blocks: Blocks | None, number: Array) -> Array:
        """A word of the paper's Table 1 for each series, as (vectors, series)."""
        draw = functools.partial(draw_word, seeds, m=self.levels.m, pinned=self.levels.pinned)
        return draw(number) if blocks is None else blocks.word(draw, number)

    def solver(self, seeds: Seed, frame: Frame) -> Callable[[Any], tuple[Chunk, ...]]:
        """From the sums of a prefix to each level's result, in the caller's units."""
        wins = wins_ties(draw_priority(seeds, self.levels.m)) | (self.levels.ties == "accept")
        if_tied, units = tie_marks(wins, self.sum_dtype), power_of_two(frame.powers, self.sum_dtype)
        return functools.partial(self._results, if_tied, units, frame)

    @functools.partial(jax.jit, static_argnums=0)  # It is traced once, for its shapes too.
    def _results(self, if_tied: Array, units: Array, frame: Frame, sums: Any) -> tuple[Chunk, ...]:
        def in_units(values: Array) -> Array:
            return times(values, units).astype(self.dtype)

        def result(found: Endpoints) -> Chunk:
            radius = None if found.radius is None else in_units(jnp.maximum(found.radius, 0))
            lower, upper, estimate = map(in_units, (found.lower, found.upper, found.estimate))
            found = found._replace(lower=lower, upper=upper, estimate=estimate, radius=radius)
            return chunk_of(found, with_estimate=self.with_estimate)

        return tuple(map(result, self.solve(sums, if_tied, frame)))

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        seeds = streams.folded_seeds(inputs.key, indices)
        rows = inputs.source.rows(inputs.key, indices, self.sum_dtype)

        def word(number: Array) -> tuple[Array, Any]:
            signs = self.signs(seeds, inputs.blocks, number)
            return varying((signs, self.terms(*rows.of_word(number))), inputs, indices)

        found = map_prefixes(word, inputs.sizes, self.solver(seeds, rows.frame), cut)
        return graded(found, rows.rounding, inputs.sizes)


def graded(found: tuple[Chunk, ...], grades: Any, sizes: Any) -> tuple[Chunk, ...]:
    """With the `grades` of the rounding at these sizes, if there are any."""
    if grades is None:
        return found
    return tuple(x._replace(rounding=grades[sizes - 1]) for x in found)


@dataclasses.dataclass(frozen=True)
class Scalar(Walk):
    """The paper's interval, from U and A over the two halves of each sign vector."""

    @staticmethod
    def terms(phi: Array, noise: Array) -> Terms:
        phi = unless_faint(phi[:, 0])
        return Terms(moment=phi * noise, energy=phi * phi)

    def solve(self, sums: Running, if_tied: Array, frame: Frame) -> list[Endpoints]:
        for_sizes = range(1, sums.totals[0].ndim)  # The sums may be of many sizes at once.
        if_tied, blur = (jnp.expand_dims(x, for_sizes) for x in (if_tied, frame.blur))
        eps = float(jnp.finfo(self.dtype).eps)
        found = endpoints_of(sums, if_tied, self.levels.qs, self.levels.side, eps, blur[0])
        return jax.tree.map(lambda x: x[..., None, :], found)  # An axis for the one parameter.

    def load(self, n: int) -> Load:
        return Load(sums=4, terms=2, solving=2 + copies_held(self.levels.qs))

    def cut(self, sizes: np.ndarray, signs: int) -> Cut:
        # With many sign vectors, long steps and few series at a time take the fewest launches.
        m = self.levels.m
        return cut_time(sizes, m + 1, signs * min(max(1, m // 100), 8))
