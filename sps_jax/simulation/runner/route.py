"""Which loop a job takes, and running a study's jobs one after another."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from ...kernels.devices import is_cpu
from ...kernels.platform import Platform
from ...support import checks
from ...support.integers import ceil_div, power_of_two_below
from ...support.threads import thread_pool, usable_cores
from ..chunk import Chunk
from ..job import Job, Task
from ..methods import Walk
from ..statistics import Summary
from . import traced
from .baseline import Baseline
from .host import Advance, HostLoop
from .memory import MEMORY_BUDGET, MOST_SERIES, Footprint, Tiling
from .programs import Batches, Chunks, InLegs, InOneProgram, context_of, is_on_threads

# Gives each task's chunks in a form that saves them, and reads them back.
Saving = Callable[[Sequence[Task], list[Chunks]], list[Chunks]]


class Resources(NamedTuple):
    """How the caller wants the work run."""

    mesh: Mesh | None
    budget: float
    threads: int
    progress: bool


def checked_resources(
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    threads: int | None = None,
    progress: bool = False,
) -> Resources:
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"mesh must be a Mesh, not {type(mesh).__name__}. Use jax.make_mesh.")
    if mesh is not None:  # A `program` leaves the axes to the compiler.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    cores = usable_cores()
    threads = cores if threads is None else min(checks.integer("threads", threads), cores)
    budget = min(checks.byte_count("memory_budget", memory_budget), 2**62)
    return Resources(mesh, budget, threads, bool(progress))


def _check_budget(task: Task, budget: float, share: float) -> None:
    footprint, method = Footprint.of(task.job, share * budget), task.job.method
    points = sum(len(jax.tree.leaves(x)[0]) for x in task.wanted.events.values())
    # A count, with the share and the band that come from it.
    for_counts = 64 * points * footprint.sizes * len(method.levels.qs) * method.parameters
    least = max(4 * footprint.bytes_each(), for_counts) / share
    if not budget >= least:
        raise ValueError(
            f"memory_budget is {checks.bytes_text(budget)}, but this m and these sample sizes need "
            f"{checks.bytes_text(least)}. Raise it, or ask for a smaller m, for fewer or smaller "
            "sizes, or for fewer values of epsilon and effects."
        )


def _host_loop(
    job: Job, ranks: np.ndarray, resources: Resources, pool: Executor, *, saved: bool = False
) -> HostLoop | None:
    """None if the budget is too small. The width of `saved` chunks suits any number of them."""
    mesh, budget, threads, _ = resources
    footprint, n = Footprint.of(job, budget), int(job.sizes[-1])
    count = np.inf if saved else job.trajectories
    each_result = footprint.values * job.method.dtype.itemsize
    chunks: Any
    if is_on_threads(job, mesh):
        tiling = Tiling.of(job, footprint, count, budget / 4)
        working = tiling.bytes_each(footprint)
        if isinstance(job.method, Walk):
            chunks = InLegs(job, tiling, pool, stop=count)
        else:
            chunks = InOneProgram(job, footprint, tiling.width, None, pool)
        if saved or not isinstance(job.method, Walk):
            by_bytes = min(budget / 16, 2**22) / each_result
            series = min(2**25 / footprint.steps(n), by_bytes, count / 16, MOST_SERIES)
            chunks = Batches(chunks, power_of_two_below(series / chunks.width), stop=count)
    else:
        devices, threads, working = 1 if mesh is None else mesh.size, 1, 0
        portion = 2**13 if saved else ceil_div(job.trajectories, devices)
        portion = min(portion, max(1, int(budget / 4 // each_result // devices)))
        platform = Platform.CPU if is_cpu(job.device) else Platform.GPU
        width = devices * footprint.chunk(portion, budget, platform)
        chunks = InOneProgram(job, footprint, width, mesh, pool)
    return HostLoop.within(budget, job, ranks, chunks, working, threads)


def _prefers_the_host(job: Job, resources: Resources) -> bool:
    """Python takes the steps on a CPU, where that is faster; for a bar; and to hear Ctrl-C."""
    if job.device is None:
        if resources.progress:
            raise ValueError("progress is driven from Python. Leave it off under jit and vmap.")
        return False
    steps = job.trajectories * Footprint.of(job).steps(int(job.sizes[-1]))
    is_long = steps > (2**33 if is_cpu(job.device) else 2**39)
    return is_on_threads(job, resources.mesh) or resources.progress or is_long


def _loop_of(
    task: Task, given: Resources, share: float, pool: Executor, saved: bool
) -> HostLoop | None:
    """Within a `share` of the budget; None for the traced loop."""
    _check_budget(task, given.budget, share)
    resources = given._replace(budget=share * given.budget)
    needs_the_host = saved or task.needs_the_host
    if not (_prefers_the_host(task.job, resources) or needs_the_host):
        return None
    loop = _host_loop(task.job, task.wanted.ranks, resources, pool, saved=saved)
    if loop is None and needs_the_host and not (saved or task.drops_failures):
        loop = _host_loop(task.job, task.wanted.ranks[:0], resources, pool)
    if loop is None and needs_the_host:
        purpose = "to save this study as it goes" if saved else "for these statistics"
        raise ValueError(
            f"memory_budget is {checks.bytes_text(given.budget)}, which is too little "
            f"{purpose}. Raise it, or ask for fewer sample sizes, levels or δ."
        )
    return loop


def _loops_of(
    tasks: Sequence[Task], resources: Resources, pool: Executor, saving: Saving | None
) -> list[HostLoop | None]:
    """Any refusal comes before any work. The programs then compile in the background."""
    saved = saving is not None  # A directory remembers all of a baseline.
    share = 3 / 4 if not saved and any(x.is_baseline for x in tasks) else 1
    loops = [_loop_of(x, resources, share, pool, saved) for x in tasks]
    each_chunks: list[Any] = [x and x.chunks for x in loops]
    if saving is not None:
        each_chunks = saving(tasks, each_chunks)

    def ready(task: Task, loop: HostLoop | None, chunks: Chunks) -> HostLoop | None:
        if loop is None:
            return None
        chunks.compile()
        if task.is_baseline:
            each = len(task.job.sizes) * (task.job.method.result_bytes + 8)
            chunks = Baseline(chunks, task.wanted.events, (1 - share) * resources.budget / each)
        return loop._replace(chunks=chunks)

    return list(map(ready, tasks, loops, each_chunks))


def _in_one_program(task: Task, resources: Resources, advance: Advance) -> list[Summary]:
    job, (mesh, budget, _, progress) = task.job, resources
    static = {"footprint": Footprint.of(job, budget), "count": job.trajectories}
    with context_of(job):
        found = traced.summarise(job.inputs, task.wanted, **static, mesh=mesh, budget=budget)
    if progress:
        jax.block_until_ready(found)
        advance(job.trajectories)
    return found


@contextlib.contextmanager
def _bar(shown: bool, total: int) -> Iterator[Advance]:
    """A function that moves a bar by so many trajectories, in a terminal or a notebook."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc="sweep", total=total, unit=" trajectories", unit_scale=True) as bar:
        yield bar.update


def _in_running_order(tasks: Sequence[Task]) -> list[int]:
    """A scenario's baseline comes before the tasks that are paired with it."""
    scenarios = [x.names[0] for x in tasks]
    return sorted(
        range(len(tasks)), key=lambda i: (scenarios.index(scenarios[i]), tasks[i].is_paired)
    )


def summarise(
    tasks: Sequence[Task], resources: Resources, saving: Saving | None = None
) -> list[list[Summary]]:
    """For each task, each level's summary.

    A job that loses its digits in float32 runs again in float64, if it can.
    """
    total, results, baseline = sum(task.job.trajectories for task in tasks), {}, None

    def run(task: Task, loop: HostLoop | None, advance: Advance) -> list[Summary]:
        if loop is None:
            return _in_one_program(task, resources, advance)
        found = loop.summarise(task, baseline if task.is_paired else None, advance)
        if len(loop.ranks):
            return found
        ranked = _in_one_program(task, resources, lambda _: None)
        return [Summary(x.quantiles, y.totals) for x, y in zip(ranked, found, strict=True)]

    with thread_pool(resources.threads) as pool, _bar(resources.progress, total) as advance:
        loops = dict(enumerate(_loops_of(tasks, resources, pool, saving)))
        for place in _in_running_order(tasks):
            task, loop = tasks[place], loops.pop(place)
            found = run(task, loop, advance)
            if task.job.widen and found[0].is_lost().any() and (wider := task.job.widen()):
                task = task._replace(job=wider)
                (loop,) = _loops_of([task], resources, pool, saving)
                found = run(task, loop, lambda _: None)
            if task.is_baseline and loop is not None:
                baseline = loop.chunks
            results[place] = found
    return [results[place] for place in range(len(tasks))]


def gather(job: Job) -> Chunk:
    """Every trajectory's endpoints at the requested sizes, with the trajectories first."""
    resources, no_ranks = checked_resources(), np.empty((0, 1))
    with thread_pool(resources.threads) as pool:
        if _prefers_the_host(job, resources) and (
            loop := _host_loop(job, no_ranks, resources, pool)
        ):
            loop.chunks.compile()
            return loop.gather(job)
    with context_of(job):
        footprint = Footprint.of(job)
        return traced.gather(job.inputs, job.places, footprint=footprint, count=job.trajectories)
