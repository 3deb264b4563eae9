"""The sweep: quantiles of the interval's size, over trajectories, at every sample size."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh
from jaxtyping import Float, Int

from ..core.endpoints import Endpoints
from ..kernels.floats import from_ordinal, share
from ..kernels.platform import Schedule, by_platform, committed_device
from ..kernels.selection.tallies import Stored, nothing_known
from ..kernels.sharding import bounded_program, program
from ..support import checks
from .drivers import threaded
from .drivers.compiled import count_outcomes, measure, plan_passes
from .drivers.threaded import Progress
from .quantiles import quantile_rank
from .scenario import Scenario
from .trajectories import MEMORY_BUDGET, Inputs, Settings, prepare, run_chunk


class Sweep(NamedTuple):
    """At each sample size, three 1 - δ quantiles and the share of regions that hold θ*.

    `deviation` is that of sup|θ - θ*| over the interval, `width` of its length, and
    `outer_width` of the outer interval's. Empty intervals count as 0, unbounded ones as inf.

    For a vector θ each has a last axis, for the region's extent along each parameter; `coverage` is
    the whole region's, and `outer_width` is None unless it was asked for.
    """

    sample_sizes: Int[Array, " sizes"]
    deviation: Float[Array, "sizes ..."]
    width: Float[Array, "sizes ..."]
    outer_width: Any
    coverage: Float[Array, " sizes"]


@jax.custom_jvp
def _without_gradient(scenario: Scenario) -> Scenario:
    return scenario


@_without_gradient.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise TypeError(
        "sweep finds quantiles by counting, so it has no gradient. Differentiate simulate."
    )


def _all_at_once(
    inputs: Inputs, ranks: Array, settings: Settings, schedule: Schedule
) -> tuple[Array, Array]:
    """Select at each sample size as it is reached, so that nothing is stored."""
    count = settings.trajectories
    tally = Stored(settings.work.quantities, inputs.dtype, count, schedule)
    known = nothing_known(len(ranks), settings.work.quantities, inputs.dtype)

    def report(ends: Endpoints) -> tuple[Array, Array]:
        values, outcome = measure(ends)
        return tally.settle(values, known, ranks, count, None), count_outcomes(outcome)

    indices = jnp.arange(count, dtype=jnp.int32)
    found, outcomes = run_chunk(inputs, indices, report, settings, schedule)
    return _results(found.swapaxes(0, 1), ranks, outcomes)


def _results(known: Array, ranks: Array, outcomes: Array) -> tuple[Array, Array]:
    """One NaN trajectory, or an invalid traced δ, makes a quantile NaN."""
    values = from_ordinal(known).reshape(len(ranks), len(outcomes), -1)
    valid = (ranks > 0)[:, None, None] & (outcomes[None, :, 1:] == 0)
    return jnp.where(valid, values, jnp.nan), outcomes[:, 0]


def _order_statistics(
    inputs: Inputs,
    ranks: Int[Array, " ranks"],
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
    schedule: Schedule,
    progress: Progress | None = None,
) -> tuple[Float[Array, "ranks sizes quantities"], Int[Array, " sizes"]]:
    """The order statistics at `ranks`, and how many trajectories covered θ*."""
    at_once = settings.work.all_at_once(settings.trajectories, budget, schedule)
    if mesh is None and progress is None and at_once:
        return _all_at_once(inputs, ranks, settings, schedule)
    passes = plan_passes(inputs, len(ranks), settings, mesh, budget, schedule)
    known = nothing_known(len(ranks), settings.work.quantities * len(inputs.sizes), inputs.dtype)
    for number, each in enumerate(passes):
        counts = each.start()
        if progress is None:
            counts = each.advance(counts, inputs, known, np.int32(0), each.steps)
        else:
            for step in range(each.steps):
                counts = jax.block_until_ready(
                    each.advance(counts, inputs, known, np.int32(step), 1)
                )
                progress(number * each.steps + step + 1, len(passes) * each.steps)
        known, outcomes = each.settle(counts, known, ranks)
    return _results(known, ranks, outcomes)


@bounded_program
def _compiled(
    inputs: Inputs,
    ranks: Array,
    places: Array,
    *,
    settings: Settings,
    mesh: Mesh | None,
    budget: float,
) -> list[Sweep]:
    inputs = inputs._replace(scenario=_without_gradient(inputs.scenario))
    run = functools.partial(_order_statistics, inputs, ranks, settings, mesh, budget)
    values, covered = run(settings.schedule) if settings.schedule else by_platform(run)
    return _records(inputs.sizes, values, covered, places, settings=settings)


@program
def _records(
    sizes: Array, values: Array, covered: Array, places: Array, *, settings: Settings
) -> list[Sweep]:
    coverage = share(covered[places], settings.trajectories, values.dtype)
    return [_as_sweep(sizes[places], at[places], coverage, settings.work.d) for at in values]


def _as_sweep(sizes: Any, values: Any, coverage: Any, d: int | None) -> Sweep:
    """From (sizes, quantities) `values`, in the order that `measure` gives them."""
    parts = (
        list(values.T)
        if d is None
        else [values[:, i : i + d] for i in range(0, values.shape[1], d)]
    )
    return Sweep(sizes, parts[0], parts[1], parts[2] if len(parts) > 2 else None, coverage)


def _on_threads(
    inputs: Inputs,
    ranks: np.ndarray,
    places: np.ndarray,
    settings: Settings,
    budget: float,
    threads: int | None,
    progress: Progress | None,
) -> list[Sweep] | None:
    """The sweeps from an eager call on a CPU, or None if the pure program must find them."""
    sizes, count = np.asarray(inputs.sizes), settings.trajectories
    shares = settings.work.shares(count, int(sizes[-1]), ranks, threads, budget, settings.schedule)
    found = shares and threaded.order_statistics(inputs, ranks, settings, shares, progress)
    if not found:
        return None
    values, hits = found
    coverage = hits[places].astype(values.dtype) / values.dtype.type(count)
    sweeps = [_as_sweep(sizes[places], at[places], coverage, settings.work.d) for at in values]
    return jax.device_put(sweeps, committed_device(inputs))


def _needs_pauses(inputs: Inputs, settings: Settings) -> bool:
    """Whether an eager call is so long that it should go chunk by chunk, for Ctrl-C's sake."""
    if settings.schedule is None:
        return False
    return settings.work.is_long(settings.trajectories, int(np.asarray(inputs.sizes)[-1]))


def _unshown(done: int, total: int) -> None:
    """A progress callback that only makes the work pause between chunks."""


def sweeps_at_ranks(
    inputs: Inputs,
    settings: Settings,
    places: np.ndarray,
    ranks: Any,
    mesh: Mesh | None,
    memory_budget: float,
    threads: int | None,
    progress: Progress | None,
) -> list[Sweep]:
    """One `Sweep` for each rank, from the same trajectories."""
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}. Use jax.make_mesh.")
    if progress is None and _needs_pauses(inputs, settings):
        progress = _unshown
    if mesh is not None and (progress is None or jax.sharding.get_abstract_mesh().empty):
        # A `program` leaves the axes to the compiler.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    schedule, least = settings.schedule, 4 * settings.work.least_bytes
    if not memory_budget >= least:
        raise ValueError(
            f"memory_budget is {checks.bytes_text(memory_budget)}, but this m and these sample "
            f"sizes need {checks.bytes_text(least)}. Raise it, or ask for fewer sample sizes."
        )
    budget = min(memory_budget, 2**62)
    threads = None if threads is None else checks.integer("threads", threads)
    if mesh is None and schedule is not None:
        found = _on_threads(inputs, np.asarray(ranks), places, settings, budget, threads, progress)
        if found is not None:
            return found
    if progress is None:
        return _compiled(inputs, ranks, places, settings=settings, mesh=mesh, budget=budget)
    if schedule is None:
        raise ValueError("progress is driven from Python. Leave it off under jit and vmap.")
    values, covered = _order_statistics(inputs, ranks, settings, mesh, budget, schedule, progress)
    return _records(inputs.sizes, values, covered, places, settings=settings)


@contextlib.contextmanager
def progress_bar(shown: bool) -> Iterator[Progress | None]:
    """A callback that moves a bar in a terminal or a notebook, or None."""
    if not shown:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="sweep", unit="chunk") as bar:

        def update(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield update


def sweep(
    key: Array,
    scenario: Scenario,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float | Array = 0.1,
    pinned: bool = False,
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: bool = False,
    threads: int | None = None,
    outer: bool = False,
) -> Sweep:
    """The exact empirical 1 - δ quantiles of the interval's size, and its coverage, against n.

    Under `jit` and `vmap` it is one pure program. `mesh` splits the trajectories
    over all of a mesh's devices. `memory_budget` is the working memory of a device, in bytes
    (512 MiB); when the values do not fit, the trajectories are drawn several times instead.
    Outside `jit` and `vmap`, `progress` shows a bar, and a CPU works on all the cores that the
    process may use, or on at most `threads`. None of the four changes the result.

    For a vector θ, `outer` adds the outer ellipsoid's widths, at several times the cost.
    """
    inputs, settings, places = prepare(
        key, scenario, sample_sizes, trajectories, m, q, pinned, memory_budget, delta, outer=outer
    )
    ranks = quantile_rank(delta, settings.trajectories)[None]
    with progress_bar(progress) as update:
        return sweeps_at_ranks(
            inputs, settings, places, ranks, mesh, memory_budget, threads, update
        )[0]
