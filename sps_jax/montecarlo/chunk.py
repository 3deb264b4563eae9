"""The first two stages as one pure function, for a chunk of trajectories."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ..core.linear.bases import Basis
from ..core.reaches import Endpoints
from ..kernels.sharding import varying
from ..kernels.sums.by_groups import Cut
from .job import Drawing, Inputs, Work
from .process import TracedProcess
from .stages.afresh import each_size_afresh
from .stages.draw import Data, draw_process, draw_scenario, draw_signs, seeds_of
from .stages.summarise import marked
from .stages.walk import Report, walk


def run_chunk(
    inputs: Inputs,
    indices: Int[Array, " series"],
    report: Report,
    work: Work,
    drawing: Drawing,
    cut: Cut | None,
) -> tuple[Any, ...]:
    """For each group, `report` of the trajectories `indices`, as (sizes, ..., series) arrays."""
    if work.rows is not None:
        return each_size_afresh(inputs, indices, report, work, drawing)
    seeds = seeds_of(inputs.key, indices)
    signs = draw_signs(seeds, inputs.blocks, work.m, drawing.pinned)

    def walk_through(data: Data) -> tuple[Any, ...]:
        data = data._replace(frame=varying(data.frame, inputs, indices))
        return walk(signs, data, inputs.sizes, report, work, cut)

    if isinstance(inputs.source, TracedProcess):
        held = draw_process(inputs.key, indices, inputs.source, work, drawing)
        return tuple(marked(x, held.is_lost[inputs.sizes - 1]) for x in walk_through(held.data()))

    def in_basis(basis: Basis | None) -> tuple[Any, ...]:
        return walk_through(draw_scenario(seeds, inputs, basis, work, drawing))

    if inputs.stretches is None:
        return in_basis(None)

    def fill_stretch(reports: Any, stretch: tuple[Array, Basis]) -> tuple[Any, None]:
        number, basis = stretch

        def own_sizes(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(numbers == number, range(1, new.ndim)), new, old)

        return jax.tree.map(own_sizes, in_basis(basis), reports), None

    bases, numbers = inputs.stretches
    nan = jnp.full((len(numbers), work.parameters, len(indices)), jnp.nan, work.dtype)
    unknown = report(Endpoints(nan, nan, nan, nan if work.outer else None, nan[:, 0] > 0))
    start = varying((unknown,) * work.groups, inputs, indices)
    return lax.scan(fill_stretch, start, (jnp.arange(len(bases.axes)), bases))[0]
