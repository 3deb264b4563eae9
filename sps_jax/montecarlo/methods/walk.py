"""What the methods with running sums share: they add up the rows once, and solve at each size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from ...core.endpoints import Endpoints
from ...core.linear.bases import Basis
from ...core.perturbations import draw_priority, draw_word, wins_ties
from ...kernels import streams
from ...kernels.floats import exponent, power_of_two, times
from ...kernels.prefix_sums import map_prefixes
from ...kernels.sharding import varying
from ..blocks import Blocks
from ..draws import trajectories_of
from ..inputs import Inputs
from ..process import TracedProcess
from ..reports import marked
from ..rounding import Recovered, recover_noise
from ..rows import Frame, Held, Rows, Seeds, hold, scenario_rows
from .base import Levels, Method, Report


@dataclasses.dataclass(frozen=True)
class Walk(Method):
    """A subclass says what a row adds to the sums, and how the endpoints follow from those."""

    levels: Levels

    def terms(self, phi: Array, noise: Array) -> Any:
        """What each row of a word adds."""
        raise NotImplementedError

    def solve(self, sums: Any, wins: Array, frame: Frame) -> list[Endpoints]:
        """Each level's endpoints from the sums of a prefix, in the units of the rows."""
        raise NotImplementedError

    def unit_powers(self, noise: Array, phi: Array) -> tuple[Array, Array]:
        """The powers of two that are the units of a process's noise, and of each regressor."""
        return exponent(noise), exponent(phi, axis=0)

    def screened(self, phi: Array, recovered: Recovered) -> Recovered:
        """A process's noise, with NaN for a trajectory whose sums could not be trusted."""
        return recovered

    @property
    def answers(self) -> tuple[int, ...]:
        return self.levels.qs

    def for_rows_alone(self) -> Self:
        """Without what the rows do not depend on, so that all levels share the rows' programs."""
        return dataclasses.replace(self, levels=Levels(0, (), False), outer=False)

    def held(self, inputs: Inputs, indices: Int[Array, " series"]) -> Held:
        """The trajectories of a process, which are drawn whole."""
        process = inputs.source
        assert isinstance(process, TracedProcess)
        with jax.enable_x64(self.x64):
            _, data = trajectories_of(process, inputs.key, indices, process.n)
        recovered = jax.vmap(lambda x: recover_noise(x, process.theta, self.sum_dtype))(data)
        phi = data.phi.astype(self.sum_dtype).reshape(len(indices), process.n, -1)
        error = float(jnp.finfo(self.dtype).eps) * abs(process.theta.astype(self.sum_dtype).ravel())
        return hold(phi, self.screened(phi, recovered), error, self.unit_powers)

    def rows(self, seeds: Seeds, inputs: Inputs, basis: Basis | None) -> Rows:
        """Those of a scenario, which are drawn as they are needed."""
        return scenario_rows(seeds, inputs, basis, self.sum_dtype, self.x64)

    def signs(self, seeds: Seeds, blocks: Blocks | None, number: Array) -> Array:
        """A word of the paper's Table 1 for each series, as (vectors, series)."""
        draw = functools.partial(draw_word, seeds, m=self.levels.m, pinned=self.levels.pinned)
        return draw(number) if blocks is None else blocks.word(draw, number)

    def solver(self, seeds: Seeds, frame: Frame, report: Report) -> Callable[[Any], Any]:
        """From the sums of a prefix to the report on each level, in the caller's units."""
        wins = wins_ties(draw_priority(seeds, self.levels.m))
        wins = self.marked_ties(wins if self.levels.ties == "random" else jnp.ones_like(wins))
        units = power_of_two(frame.powers, self.sum_dtype)

        def in_units(values: Array) -> Array:
            return times(values, units).astype(self.dtype)

        def reported(found: Endpoints) -> Any:
            radius = None if found.radius is None else in_units(jnp.maximum(found.radius, 0))
            lower, upper, estimate = map(in_units, (found.lower, found.upper, found.estimate))
            return report(
                found._replace(lower=lower, upper=upper, estimate=estimate, radius=radius)
            )

        return lambda sums: tuple(map(reported, self.solve(sums, wins, frame)))

    def marked_ties(self, wins: Array) -> Array:
        """Which sign vectors win ties, in the form that `solve` takes."""
        return wins

    def reports(
        self, inputs: Inputs, indices: Int[Array, " series"], report: Report, cut: Any
    ) -> tuple[Any, ...]:
        seeds = streams.folded_seeds(inputs.key, indices)

        def walk(rows: Rows) -> tuple[Any, ...]:
            def word(number: Array) -> tuple[Array, Any]:
                signs = self.signs(seeds, inputs.blocks, number)
                return varying((signs, self.terms(*rows.of_word(number))), inputs, indices)

            return map_prefixes(word, inputs.sizes, self.solver(seeds, rows.frame, report), cut)

        if isinstance(inputs.source, TracedProcess):
            held = self.held(inputs, indices)
            return tuple(marked(x, held.is_lost[inputs.sizes - 1, None]) for x in walk(held.rows()))
        return self.in_each_basis(lambda basis: walk(self.rows(seeds, inputs, basis)), inputs)

    def in_each_basis(self, walk: Callable[[Basis | None], Any], inputs: Inputs) -> Any:
        """The reports of a scenario, which for most is one `walk` without a basis."""
        return walk(None)
