"""The pure route: one program takes every chunk, on one device or on a mesh."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ...kernels.floats import from_ordinal
from ...kernels.platform import Schedule, by_platform, differentiable
from ...kernels.selection.tallies import Stored, Streamed, choose_passes, nothing_known
from ...kernels.sharding import bounded_program, varying
from ...support.integers import ceil_div
from ..chunk import run_chunk
from ..job import Drawing, Inputs, Job
from ..memory import MEMORY_BUDGET, Footprint
from ..stages.summarise import (
    FAULT,
    HIT,
    LOST,
    Counts,
    Kept,
    Measured,
    Summary,
    Wanted,
    keep,
    measure,
)
from ..stages.walk import Report


class Settings(NamedTuple):
    """What fixes the program. `schedule` is None if JAX has yet to say where it runs."""

    footprint: Footprint
    drawing: Drawing
    trajectories: int
    schedule: Schedule | None

    @classmethod
    def of(cls, job: Job, budget: float = MEMORY_BUDGET) -> "Settings":
        return cls(Footprint.of(job, budget), job.drawing, job.trajectories, job.schedule)

    def run(self, inputs: Inputs, indices: Array, report: Report, schedule: Schedule) -> Any:
        """`run_chunk` under this schedule."""
        cut = None if schedule is Schedule.CPU else self.footprint.cut
        return run_chunk(inputs, indices, report, self.footprint.work, self.drawing, cut)


@jax.custom_jvp
def _without_gradient(source: Any) -> Any:
    return source


@_without_gradient.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise TypeError(
        "sweep finds quantiles by counting, so it has no gradient. Differentiate simulate."
    )


def _count(found: Measured, real: Array, epsilon: Array, parameters: int) -> Counts:
    outcome = jnp.where(real[None, None], found.outcome, 0)
    deviations = jnp.where(real[None, None, None], found.values[:, :, :parameters], 0)
    strays = deviations[None] >= jnp.expand_dims(epsilon, range(1, 5))
    marks = [outcome & bit != 0 for bit in (HIT, FAULT, LOST)]
    return Counts(*(x.sum(-1, dtype=jnp.int32) for x in (*marks, strays)))


def _passes(
    settings: Settings, ranks: int, devices: int, budget: float, schedule: Schedule
) -> tuple[list[Stored] | list[Streamed], int, int]:
    """The tally of each pass, and a device's chunk width and number of chunks.

    The tally may take 3/4 of a device's budget, and a chunk takes the rest.
    """
    footprint, work = settings.footprint, settings.footprint.work
    series = footprint.sizes * work.groups * work.quantities
    tallies = functools.partial(choose_passes, series, work.dtype, ranks)
    portion = ceil_div(settings.trajectories, devices)
    _, taken = tallies(portion, 3 * budget / 4, schedule)
    chunk = footprint.chunk(portion, max(budget - taken, budget / 4), schedule)
    steps = ceil_div(portion, chunk)
    return tallies(steps * chunk, 3 * budget / 4, schedule)[0], chunk, steps


def _on_one_device(
    inputs: Inputs,
    wanted: Wanted,
    *,
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
    schedule: Schedule,
) -> Summary:
    """The summary, which on a mesh each device finds from its own share and the others' counts."""
    work, sizes, ranks = settings.footprint.work, len(inputs.sizes), wanted.ranks.ravel()
    axis, devices = (None, 1) if mesh is None else (mesh.axis_names, mesh.size)
    tallies, chunk, steps = _passes(settings, len(ranks), devices, budget, schedule)

    @jax.jit  # Traced once for all passes.
    def measured(inputs: Inputs, step: Array) -> tuple[Measured, Array]:
        indices = step * chunk + jnp.arange(chunk, dtype=jnp.int32)
        if mesh is not None:  # Dealt like cards, so shares differ by at most one.
            indices = indices * devices + lax.axis_index(axis)
        groups = settings.run(inputs, indices, measure, schedule)
        return jax.tree.map(lambda *x: jnp.stack(x, 1), *groups), indices < settings.trajectories

    def add(tally: Stored | Streamed, known: Array, step: Array, state: Any) -> Any:
        kept, counts = state
        found, real = measured(inputs, jnp.int32(step))
        kept = tally.add(kept, found.values.reshape(-1, chunk), real, step * chunk, known)
        more = _count(found, real, wanted.epsilon, work.parameters)
        return kept, jax.tree.map(jnp.add, counts, more)

    per_size = jnp.zeros((sizes, work.groups), jnp.int32)
    strays = jnp.zeros((len(wanted.epsilon), *per_size.shape, work.parameters), jnp.int32)
    known = nothing_known(len(ranks), sizes * work.groups * work.quantities, work.dtype)
    for tally in tallies:
        no_counts = Counts(hits=per_size, faults=per_size, lost=per_size, strays=strays)
        start = varying((tally.start(), no_counts), inputs, wanted, known)
        kept, counts = lax.fori_loop(0, steps, functools.partial(add, tally, known), start)
        known = tally.settle(kept, known, ranks, settings.trajectories, axis)
    quantiles = from_ordinal(known).reshape(*wanted.ranks.shape, sizes, work.groups, -1)
    return Summary(quantiles, counts if mesh is None else lax.psum(counts, axis))


@bounded_program
def summarise(
    inputs: Inputs, wanted: Wanted, *, settings: Settings, mesh: Mesh | None, budget: float
) -> Summary:
    """The quantiles and counts. Where the values do not fit, the chunks are drawn several times."""
    inputs = inputs._replace(source=_without_gradient(inputs.source))

    def under(schedule: Schedule) -> Summary:
        run: Any = functools.partial(
            _on_one_device, settings=settings, mesh=mesh, budget=budget, schedule=schedule
        )
        if mesh is not None:
            whole = PartitionSpec()
            run = jax.shard_map(run, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return run(inputs, wanted)

    return under(settings.schedule) if settings.schedule else by_platform(under)


def _every_path(settings: Settings, inputs: Inputs, places: Array, schedule: Schedule) -> Kept:
    count, work = settings.trajectories, settings.footprint.work
    chunk = settings.footprint.chunk(count, MEMORY_BUDGET, schedule)

    def fill(step: Array, paths: Kept) -> Kept:
        start = jnp.minimum(step * chunk, count - chunk)  # The last chunk may overlap.
        indices = (start + jnp.arange(chunk)).astype(jnp.int32)
        (found,) = settings.run(inputs, indices, keep, schedule)

        def put(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                whole, jnp.moveaxis(part[places], -1, 0), start, 0
            )

        return jax.tree.map(put, paths, found)

    blank = jnp.zeros((count, len(places), *jnp.asarray(inputs.source.theta).shape), work.dtype)
    outcome = jnp.zeros(blank.shape[:2], jnp.int8)
    paths = Kept(blank, blank, blank, blank if work.outer else None, outcome)
    return lax.fori_loop(0, ceil_div(count, chunk), fill, varying(paths, inputs))


@bounded_program
def gather(inputs: Inputs, places: Array, *, settings: Settings) -> Kept:
    """Every trajectory's endpoints at the sizes `places`, with the trajectories first."""
    if settings.schedule is None:
        return differentiable(functools.partial(_every_path, settings))(inputs, places)
    return _every_path(settings, inputs, places, settings.schedule)
