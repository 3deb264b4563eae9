"""The stages as programs of their own, for the stepwise route.

On a CPU the signs, the terms and the walk are compiled apart, and side by side. None holds the
sample sizes or the number of trajectories, and only the terms know the scenario, so edited calls
and the cells of a study share what they can.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ...core.linear.bases import Basis
from ...kernels.packed_signs import WORD
from ...kernels.platform import series_last
from ...kernels.sharding import bounded_program
from ...kernels.sums.by_rows import Leg, at_index, put_at_index
from ...kernels.sums.scalar import Terms
from ...kernels.sums.vector import product_count
from ..blocks import Blocks
from ..job import Drawing, Inputs, Work
from ..process import TracedProcess
from ..stages.draw import (
    Data,
    Frame,
    Held,
    Signs,
    draw_process,
    draw_scenario,
    draw_signs,
    seeds_of,
)
from ..stages.walk import Report, empty_prefix, walk
from .compiled import Settings


def _indices(first: Array, width: int) -> Array:
    return first + jnp.arange(width, dtype=jnp.int32)


def _in_a_leg(of_word: Callable[[Array], Any], start: Array, stop: Array, words: int) -> Any:
    """The words from `start` up to `stop`, in arrays with room for `words`."""
    draw = jax.jit(series_last(of_word))
    room = jax.tree.map(lambda x: jnp.zeros((words, *x.shape), x.dtype), draw.eval_shape(start))
    return lax.fori_loop(start, stop, lambda w, x: put_at_index(x, draw(w), w - start), room)


@bounded_program
def signs_in_a_leg(
    key: Array, blocks: Blocks | None, span: Array, *, m: int, pinned: bool, width: int, words: int
) -> tuple[Array, Array]:
    """The ties and the signs. `span` is the first trajectory, and the leg's `start` and `stop`."""
    first, start, stop = span
    signs = draw_signs(seeds_of(key, _indices(first, width)), blocks, m, pinned)
    return signs.wins, _in_a_leg(signs.of_word, start, stop, words)


@bounded_program
def whole_trajectories(
    inputs: Inputs, first: Array, *, work: Work, drawing: Drawing, width: int
) -> Held:
    """A process's chunk, which is drawn once for all its legs."""
    assert isinstance(inputs.source, TracedProcess)
    return draw_process(inputs.key, _indices(first, width), inputs.source, work, drawing)


@bounded_program
def terms_in_a_leg(
    inputs: Inputs | Held,
    basis: Basis | None,
    span: Array,
    *,
    work: Work,
    drawing: Drawing,
    width: int,
    words: int,
) -> tuple[Frame, Any]:
    """The frame and the terms, drawn from a scenario or taken from whole trajectories."""
    first, start, stop = span
    if isinstance(inputs, Held):
        data = inputs.data()
    else:
        seeds = seeds_of(inputs.key, _indices(first, width))
        data = draw_scenario(seeds, inputs, basis, work, drawing)
    return data.frame, _in_a_leg(data.of_word, start, stop, words)


@bounded_program
def walk_a_leg(
    signs: Any, terms: Any, sizes: Array, span: Array, carried: Any, *, report: Report, work: Work
) -> Any:
    """The reports on the `sizes` that end in a leg, and the sums to carry on."""
    (wins, words), (frame, drawn), (_, start, stop) = signs, terms, span

    def reader(arrays: Any) -> Callable[[Array], Any]:
        return lambda number: jax.tree.map(lambda x: at_index(x, number - start), arrays)

    leg = Leg(start, stop, carried)
    return walk(
        Signs(wins, reader(words)), Data(frame, reader(drawn)), sizes, report, work, None, leg
    )


@functools.lru_cache(64)
def walk_shapes(work: Work, width: int, words: int) -> tuple[Any, Any, Any]:
    """What `signs_in_a_leg` and `terms_in_a_leg` give, and the sums, without tracing a sampler."""

    def typed(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    d, floats = work.d or 1, functools.partial(typed, work.sum_dtype)
    signs = typed(bool, work.m - 1, width), typed(np.uint32, words, work.m - 1, width)
    frame = Frame(floats(d, d), typed(np.int32, d, width), floats(d, width))
    terms: Any = Terms(*[floats(words, WORD, width)] * 2)
    if work.d is not None:
        terms = floats(words, WORD, product_count(d), width)
    sums = jax.eval_shape(functools.partial(empty_prefix, work=work), floats(width))
    return signs, (frame, terms), sums


@bounded_program
def whole_chunk(
    inputs: Inputs,
    first: Array,
    *,
    report: Report,
    settings: Settings,
    width: int,
    mesh: Mesh | None,
) -> Any:
    """All stages in one program. Every device of a mesh gets the whole result."""
    assert settings.schedule is not None
    run = functools.partial(settings.run, report=report, schedule=settings.schedule)
    if mesh is None:
        return run(inputs, _indices(first, width))

    def on_one_device(inputs: Inputs, first: Array) -> Any:
        share = width // mesh.size
        found = run(inputs, _indices(first + share * lax.axis_index(mesh.axis_names), share))
        gather = functools.partial(lax.all_gather, axis_name=mesh.axis_names, tiled=True)
        return jax.tree.map(lambda x: gather(x, axis=x.ndim - 1), found)

    whole = PartitionSpec()
    return jax.shard_map(
        on_one_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(inputs, first)
