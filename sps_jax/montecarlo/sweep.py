"""The sweep: quantiles of the interval's size, over trajectories, at every sample size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import Float, Int

from ..core import checks
from ..core.floats import from_ordinal, share
from ..core.prefixes import Ends
from ..core.schedule import Schedule, by_platform, default_schedule
from . import quantiles
from .quantiles import Stored, Streamed
from .trajectories import (
    Inputs,
    Settings,
    chunk_size,
    run_chunk,
    trajectory_bytes,
)

Progress = Callable[[int, int], None]


class Sweep(NamedTuple):
    """At each sample size, three 1 - δ quantiles and the share of regions that hold θ*.

    `deviation` is that of sup|θ - θ*| over the interval, `width` of its length, and
    `outer_width` of the outer interval's. Empty intervals count as 0, unbounded ones as inf.
    """

    sample_sizes: Int[Array, " sizes"]
    deviation: Float[Array, " sizes"]
    width: Float[Array, " sizes"]
    outer_width: Float[Array, " sizes"]
    coverage: Float[Array, " sizes"]


class _Counts(NamedTuple):
    """One device's tally, and its count of hits, and whether it met a NaN."""

    tally: Array
    outcomes: Int[Array, "sizes 2"]


def _measure(ends: Ends) -> tuple[Float[Array, "3 chunk"], Int[Array, " chunk"]]:
    """The three sizes, and an outcome: 0 for a miss, 1 for a hit and 2 for NaN."""
    sizes = [jnp.maximum(ends.upper, -ends.lower), ends.upper - ends.lower, 2 * ends.radius]
    outcome = jnp.where(jnp.isnan(ends.lower), 2, ends.covered.astype(jnp.int8))
    return jnp.stack([jnp.where(x > 0, x, 0) for x in sizes]), outcome


def _count_outcomes(outcome: Int[Array, "... chunk"]) -> Int[Array, "... 2"]:
    hits = (outcome & 1).sum(-1, dtype=jnp.int32)
    return jnp.stack([hits, outcome.max(-1).astype(jnp.int32) >> 1], -1)


@dataclasses.dataclass(frozen=True)
class Pass:
    """One pass over the trajectories, of which each device takes `steps` chunks."""

    settings: Settings
    schedule: Schedule
    mesh: Mesh | None
    chunk: int
    steps: int
    tally: Stored | Streamed

    @property
    def _axis(self) -> Any:
        return None if self.mesh is None else self.mesh.axis_names

    def _on_devices(
        self, function: Callable[..., Any], counts: Any, *shared: Any, split: bool
    ) -> Any:
        """Apply `function` to each device's counts. With `split` its results stay apart."""
        if self.mesh is None:
            return function(counts, *shared)
        apart, whole = PartitionSpec(self._axis), PartitionSpec()
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(apart, *[whole] * len(shared)),
            out_specs=apart if split else whole,
            check_vma=False,
        )(counts, *shared)

    @functools.partial(jax.jit, static_argnums=0)
    def start(self) -> _Counts:
        shape = (self.tally.series // 3, 2)
        return self._on_devices(
            lambda _: _Counts(self.tally.start(), jnp.zeros(shape, jnp.int32)), (), split=True
        )

    @functools.partial(jax.jit, static_argnums=0, donate_argnums=1)
    def advance(self, counts: _Counts, inputs: Inputs, known: Array, span: Array) -> _Counts:
        """Add the chunks numbered span[0] up to span[1]."""

        def add(inputs: Inputs, known: Array, step: Array, counts: _Counts) -> _Counts:
            indices = step * self.chunk + jnp.arange(self.chunk, dtype=jnp.int32)
            if self.mesh is not None:  # Dealt like cards, so shares differ by at most one.
                indices = indices * self.mesh.size + lax.axis_index(self._axis)
            real = indices < self.settings.trajectories
            values, outcome = run_chunk(inputs, indices, _measure, self.settings, self.schedule)
            values = values.reshape(-1, self.chunk)
            tally = self.tally.add(counts.tally, values, real, step * self.chunk, known)
            return _Counts(
                tally, counts.outcomes + _count_outcomes(jnp.where(real[None], outcome, 0))
            )

        def loop(counts: _Counts, inputs: Inputs, known: Array, span: Array) -> _Counts:
            return lax.fori_loop(span[0], span[1], functools.partial(add, inputs, known), counts)

        return self._on_devices(loop, counts, inputs, known, span, split=True)

    @functools.partial(jax.jit, static_argnums=0)
    def settle(self, counts: _Counts, known: Array, ranks: Array) -> _Counts:
        """Combine the devices. The result's tally is what is now known of the quantiles."""

        def combine(counts: _Counts, known: Array, ranks: Array) -> _Counts:
            total = self.settings.trajectories
            found = self.tally.settle(counts.tally, known, ranks, total, self._axis)
            outcomes = counts.outcomes
            return _Counts(found, outcomes if self.mesh is None else lax.psum(outcomes, self._axis))

        return self._on_devices(combine, counts, known, ranks, split=False)


def plan_passes(
    inputs: Inputs,
    ranks: int,
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
    schedule: Schedule,
) -> list[Pass]:
    """Cut the work up: a quarter of each device's budget is for a chunk, the rest for the tally."""
    portion = -(-settings.trajectories // (1 if mesh is None else mesh.size))
    chunk = chunk_size(inputs, settings._replace(trajectories=portion), schedule, budget / 4)
    steps = -(-portion // chunk)
    series = 3 * len(inputs.sizes)
    tallies = quantiles.choose_passes(series, inputs.dtype, ranks, steps * chunk, 3 * budget / 4)
    return [Pass(settings, schedule, mesh, chunk, steps, tally) for tally in tallies]


def _fits_at_once(inputs: Inputs, settings: Settings, budget: float, schedule: Schedule) -> bool:
    """Whether to take every trajectory in one chunk: with few sign rows, that is the fastest."""
    count = settings.trajectories
    narrow = settings.m <= 4 or count * settings.m <= schedule.tile
    return (
        narrow
        and not schedule.wide
        and count * trajectory_bytes(inputs, settings, schedule, 0) <= budget
    )


def _all_at_once(
    inputs: Inputs, ranks: Array, settings: Settings, schedule: Schedule
) -> tuple[Array, Array]:
    """Select at each sample size as it is reached, so that nothing is stored."""
    count = settings.trajectories
    tally = Stored(3, inputs.dtype, count)
    known = quantiles.nothing_known(len(ranks), 3, inputs.dtype)

    def report(ends: Ends) -> tuple[Array, Array]:
        values, outcome = _measure(ends)
        return tally.settle(values, known, ranks, count, None), _count_outcomes(outcome)

    indices = jnp.arange(count, dtype=jnp.int32)
    found, outcomes = run_chunk(inputs, indices, report, settings, schedule)
    return _results(found.swapaxes(0, 1), ranks, outcomes)


def _results(known: Array, ranks: Array, outcomes: Array) -> tuple[Array, Array]:
    """One NaN trajectory, or an invalid traced δ, makes a quantile NaN."""
    values = from_ordinal(known).reshape(len(ranks), -1, 3)
    valid = (ranks > 0)[:, None, None] & (outcomes[None, :, 1:] == 0)
    return jnp.where(valid, values, jnp.nan), outcomes[:, 0]


def scheduled_sweep(
    inputs: Inputs,
    ranks: Int[Array, " ranks"],
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
    schedule: Schedule,
    progress: Progress | None = None,
) -> tuple[Float[Array, "ranks sizes 3"], Int[Array, " sizes"]]:
    """The order statistics at `ranks`, and how many trajectories covered θ*."""
    if mesh is None and progress is None and _fits_at_once(inputs, settings, budget, schedule):
        return _all_at_once(inputs, ranks, settings, schedule)
    passes = plan_passes(inputs, len(ranks), settings, mesh, budget, schedule)
    known = quantiles.nothing_known(len(ranks), 3 * len(inputs.sizes), inputs.dtype)
    for number, each in enumerate(passes):
        counts = each.start()
        stride = each.steps if progress is None else -(-each.steps // 100)
        for first in range(0, each.steps, stride):
            last = min(first + stride, each.steps)
            counts = each.advance(counts, inputs, known, np.array([first, last], np.int32))
            if progress is not None:
                jax.block_until_ready(counts)
                progress(number * each.steps + last, len(passes) * each.steps)
        known, outcomes = each.settle(counts, known, ranks)
    return _results(known, ranks, outcomes)


@functools.partial(jax.jit, static_argnames=("settings", "mesh", "budget", "schedule"))
def _compiled(
    inputs: Inputs,
    ranks: Array,
    places: Array,
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
    schedule: Schedule | None,
) -> list[Sweep]:
    program = functools.partial(scheduled_sweep, inputs, ranks, settings, mesh, budget)
    values, covered = by_platform(program) if schedule is None else program(schedule)
    return _records(inputs.sizes, values, covered, places, settings.trajectories)


@functools.partial(jax.jit, static_argnames="trajectories")
def _records(
    sizes: Array, values: Array, covered: Array, places: Array, trajectories: int
) -> list[Sweep]:
    coverage = share(covered[places], trajectories, values.dtype)
    return [Sweep(sizes[places], *at[places].T, coverage) for at in values]  # type: ignore[call-arg]


def sweeps_at_ranks(
    inputs: Inputs,
    settings: Settings,
    places: np.ndarray,
    ranks: Array,
    mesh: Mesh | None,
    memory_budget: float,
    progress: Progress | None,
) -> list[Sweep]:
    """One `Sweep` for each rank, from the same trajectories."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}. Use jax.make_mesh.")
    if mesh is not None and jax.sharding.get_abstract_mesh().empty:
        # Outside jax.set_mesh, explicit axes would only put sharding types on the results.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    schedule = default_schedule()
    least = 4 * trajectory_bytes(inputs, settings, schedule, len(inputs.sizes))
    if not memory_budget >= least:
        raise ValueError(
            f"memory_budget is {checks.bytes_text(memory_budget)}, but this m and these sample "
            f"sizes need {checks.bytes_text(least)}. Raise it, or ask for fewer sample sizes."
        )
    budget = min(memory_budget, 2**62)
    traced = checks.is_traced(jax.tree.leaves((inputs, ranks)))
    if progress is None:
        # An eager call knows its platform, and need not trace the other's schedule.
        return _compiled(
            inputs, ranks, places, settings, mesh, budget, None if traced else schedule
        )
    if traced:
        raise ValueError("progress is driven from Python. Leave it off under jit and vmap.")
    values, covered = scheduled_sweep(inputs, ranks, settings, mesh, budget, schedule, progress)
    return _records(inputs.sizes, values, covered, places, settings.trajectories)
