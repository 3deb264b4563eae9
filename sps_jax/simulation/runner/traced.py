"""The traced loop: one pure program takes every chunk, on one device or on a mesh."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float

from ...kernels.floats import from_ordinal, to_ordinal
from ...kernels.platform import Platform, by_platform, with_plain_derivative
from ...kernels.selection.tallies import Known, Tally, choose_tally
from ...kernels.sharding import bounded_program, varying
from ...kernels.sums import added
from ...support.integers import ceil_div
from ..chunk import Chunk
from ..inputs import Inputs
from ..methods import Method
from ..statistics import EVENTS, MEASURES, Summary, Wanted
from .memory import MEMORY_BUDGET, Footprint

T = TypeVar("T")


def chunk_from(first: Array, width: int) -> Array:
    """The numbers of a chunk's trajectories."""
    return first + jnp.arange(width, dtype=jnp.int32)


def loop(step: Callable[[T, Array], tuple[T, Any]], start: T, count: int, width: int) -> Any:
    """`lax.scan` of `step(state, indices)` over chunks of `width`. The last may pass `count`."""
    firsts = width * jnp.arange(ceil_div(count, width), dtype=jnp.int32)
    return lax.scan(lambda state, first: step(state, chunk_from(first, width)), start, firsts)


def collect(function: Callable[[Array], T], count: int, width: int) -> T:
    """`function(indices)` for 0 .. count - 1, in chunks that are joined along their first axis."""
    _, found = loop(lambda _, indices: (None, function(indices)), None, count, width)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count], found)


def on_each_device(function: Callable[..., T], mesh: Mesh | None) -> Callable[..., T]:
    """Every device of any `mesh` gets all the arguments, and must give the same result."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


@jax.custom_jvp
def _without_gradient(source: Any) -> Any:
    return source


@_without_gradient.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise TypeError(
        "sweep finds quantiles by counting, so it has no gradient. Differentiate simulate."
    )


def _tally_and_width(
    footprint: Footprint, ranks: int, portion: int, budget: float, platform: Platform
) -> tuple[Tally, int]:
    """The tally for a device's `portion` of trajectories, and the chunks' width.

    The tally may take 3/4 of the budget, and a chunk takes the rest.
    """
    tally = functools.partial(choose_tally, footprint.values, footprint.method.dtype, ranks)
    _, taken = tally(portion, 3 * budget / 4, platform)
    width = footprint.chunk(portion, max(budget - taken, budget / 4), platform)
    return tally(width * ceil_div(portion, width), 3 * budget / 4, platform)[0], width


def _for_a_tally(chunks: tuple[Chunk, ...], method: Method) -> Float[Array, "values series"]:
    """Every level's measures, with 0 for an empty region and for one that failed."""
    measures = [MEASURES[name](jnp, x) for x in chunks for name in method.measures]
    return lax.collapse(jnp.concatenate([jnp.where(x > 0, x, 0) for x in measures], 1), 0, 2)


def _by_level(values: Float[Array, "... sizes columns"], method: Method) -> list[dict[str, Array]]:
    """The inverse, for the quantiles."""
    widths = list(method.measures.values()) * len(method.levels.qs)
    parts = iter(lax.split(values, widths, values.ndim - 1))
    return [{name: next(parts) for name in method.measures} for _ in method.levels.qs]


def _counts(chunk: Chunk, events: dict[str, Any], is_real: Array) -> dict[str, Array]:
    def count(name: str, point: Any) -> Array:
        return (EVENTS[name](jnp, chunk, point) & is_real[None, None]).sum(-1, jnp.int32)

    return {name: jax.vmap(functools.partial(count, name))(x) for name, x in events.items()}


@bounded_program
def summarise(
    inputs: Inputs,
    wanted: Wanted,
    *,
    footprint: Footprint,
    count: int,
    mesh: Mesh | None,
    budget: float,
) -> list[Summary]:
    """Each level's summary. Where the values do not fit, the chunks are drawn several times."""
    method = footprint.method
    axis, devices = (None, 1) if mesh is None else (mesh.axis_names, mesh.size)
    portion = ceil_div(count, devices)

    def on_one_device(platform: Platform, inputs: Inputs, wanted: Wanted) -> list[Summary]:
        ranks = wanted.ranks.ravel()
        tally, width = _tally_and_width(footprint, len(ranks), portion, budget, platform)

        @jax.jit  # It is traced once, for its shapes too.
        def measured(places: Array) -> tuple[Array, Array, Any]:
            # Trajectories are dealt like cards, so the devices' shares differ by at most one.
            indices = places if mesh is None else places * devices + lax.axis_index(axis)
            chunks, is_real = method.chunks(inputs, indices, footprint.cut), indices < count
            counts = [_counts(x, wanted.events, is_real) for x in chunks]
            return _for_a_tally(chunks, method), is_real, counts

        def add_chunk(known: Known, state: Any, places: Array) -> tuple[Any, None]:
            (kept, counts), (values, is_real, more) = state, measured(places)
            return (tally.add(kept, values, is_real, places[0], known), added(counts, more)), None

        @jax.jit  # It is traced once for all passes.
        def take_pass(number: Array, ordinals: Array) -> tuple[Array, Any]:
            known = Known(ordinals, to_come=tally.passes - 1 - number.astype(ordinals.dtype))
            like = jax.eval_shape(measured, jnp.arange(width, dtype=jnp.int32))[-1]
            zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
            start = varying((tally.start(), zeros), inputs, wanted)
            (kept, counts), _ = loop(functools.partial(add_chunk, known), start, portion, width)
            return tally.settle(kept, known, ranks, count, axis), counts

        known = to_ordinal(jnp.zeros((len(ranks), footprint.values), method.dtype))
        last, known = np.int32(tally.passes - 1), varying(known, inputs, wanted)
        if last:  # XLA leaves the counting out of these earlier passes.
            known = lax.fori_loop(np.int32(0), last, lambda *x: take_pass(*x)[0], known)
        known, counts = take_pass(last, known)
        values = from_ordinal(known).reshape(*wanted.ranks.shape, footprint.sizes, -1)
        quantiles = _by_level(values, method)
        return list(map(Summary, quantiles, counts if mesh is None else lax.psum(counts, axis)))

    inputs = inputs._replace(source=_without_gradient(inputs.source))
    return by_platform(
        lambda x: on_each_device(functools.partial(on_one_device, x), mesh)(inputs, wanted)
    )


@bounded_program
def gather(inputs: Inputs, places: Array, *, footprint: Footprint, count: int) -> Chunk:
    """Every trajectory's endpoints at the sizes `places`, with the trajectories first."""

    def every_path(inputs: Inputs, places: Array, platform: Platform) -> Chunk:
        def paths(indices: Array) -> Chunk:
            (found,) = footprint.method.chunks(inputs, indices, footprint.cut)
            found = found._replace(outcome=found.outcome.astype(jnp.int8))  # On every platform.
            return jax.tree.map(lambda x: jnp.moveaxis(x[places], -1, 0), found)

        return collect(paths, count, footprint.chunk(count, MEMORY_BUDGET, platform))

    chosen = with_plain_derivative(lambda *x: by_platform(functools.partial(every_path, *x)))
    return chosen(inputs, places)
