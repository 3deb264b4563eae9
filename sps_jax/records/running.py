"""`study`: a grid of scenarios, levels and rivals from one key. `record_sweep` is one cell."""

import contextlib
import dataclasses
import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import metadata
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import __version__, files
from ..kernels.devices import eager_device
from ..montecarlo.job import Job, prepare
from ..montecarlo.process import Process
from ..montecarlo.rounding import least_stray, lost_by_chance, warn_of_lost_sizes
from ..montecarlo.runner import route
from ..montecarlo.runner.memory import MEMORY_BUDGET
from ..montecarlo.scenario import Scenario
from ..montecarlo.statistics import Summary, Wanted
from ..support import checks
from . import grids
from .bands import BandRanks, SweepRecord, band_ranks, by_digits, share_with_band
from .directory import Directory
from .studies import QUANTILES, SPS, Cell, Results, Study


def _environment(job: Job, mesh: Mesh | None) -> dict[str, str]:
    devices = [eager_device(job.inputs)] if mesh is None else list(mesh.devices.flat)
    return {
        "sps-jax": __version__,
        **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
        "python": platform.python_version(),
        "platform": f"{devices[0].platform} {platform.system()} {platform.machine()}",
        "device": ", ".join(sorted({x.device_kind for x in devices})),
        "x64": "on" if checks.x64_is_on() else "off",
    }


def _on_host(scenario: Any) -> Any:
    """The scenario in Python's floats and NumPy's arrays, none of which the caller still holds."""
    plain = jax.tree.map(lambda x: np.array(x, float) if np.ndim(x) else float(x), scenario)
    return dataclasses.replace(plain, theta=np.array(plain.theta).tolist())


def _wanted(job: Job, ranks: np.ndarray, epsilons: tuple[float, ...]) -> Wanted:
    theta = job.inputs.source.theta if job.rounds_y else 0.0
    return Wanted(ranks, least_stray(epsilons, job.method.dtype, theta).astype(job.method.dtype))


def _is_lost(job: Job, summary: Summary) -> np.ndarray:
    """At each size and for each answer, whether the results are lost in rounding."""
    return np.asarray(summary.counts.lost) > lost_by_chance(job.sizes, job.trajectories)[:, None]


def _results(job: Job, summary: Summary, ranks: list[BandRanks], band: float) -> list[Results]:
    """Each answer's statistics with their bands. One NaN trajectory makes them NaN at that size."""
    method, count = job.method, job.trajectories
    quantiles, counts = jax.tree.map(np.array, summary)
    hits, strays = counts.hits, counts.strays
    is_void = (counts.faults > 0) | _is_lost(job, summary)
    for near, own in zip(quantiles, ranks, strict=True):  # Too few trajectories leave a band open.
        if own.lower < 1:
            near[1] = 0
        if own.upper > count:
            near[2] = np.inf
    by_statistic = np.split(quantiles.swapaxes(0, 1), method.quantities // method.parameters, -1)
    found = dict(zip(QUANTILES, by_statistic, strict=False))
    if len(strays):
        found["tail"] = share_with_band(strays, count, band, method.dtype)
    coverage = share_with_band(hits[None, ..., None], count, band, method.dtype)
    found["coverage"] = coverage.repeat(method.parameters, -1)
    return [
        {
            name: np.where(is_void[:, [answer]], np.nan, x[:, :, :, answer])
            for name, x in found.items()
        }
        for answer in range(len(method.answers))
    ]


def _cells(
    name: str, method: str, job: Job, answers: list[Results]
) -> Iterator[tuple[Cell, Results]]:
    """A level is a cell. A rival's answers are the parameters of one."""
    if method == SPS:
        for q, results in zip(job.method.answers, answers, strict=True):
            yield Cell(name, SPS, job.method.m, q), results
    else:
        joined = {x: np.concatenate([answer[x] for answer in answers], -1) for x in answers[0]}
        yield Cell(name, method, 0, 0), joined


def study(
    key: Array,
    scenarios: Mapping[str, Scenario | Process] | Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    levels: Sequence[tuple[int, int]] = ((100, 5),),
    delta: float | Sequence[float] = 0.1,
    epsilon: float | Sequence[float] = (),
    rivals: Mapping[str, Callable[..., Any]] | None = None,
    blocks: checks.Data | None = None,
    directory: files.PathLike | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    pinned: bool = False,
    outer: bool = False,
    band: float = 0.95,
    memory_budget: float = MEMORY_BUDGET,
    threads: int | None = None,
    max_bytes: float = checks.MAX_BYTES,
) -> Study:
    """Run a whole simulation study: the paper's Section 4, over scenarios × levels × δ × ε.

    All cells share the key, so differences between them are precise, and each equals `sweep` with
    that key. This function is eager: it cannot be jitted.

    Args:
        key: A JAX key. Trajectory j of every cell uses `fold_in(key, j)`.
        scenarios: Each `Scenario` or `Process` by name; or just one, which is named "scenario".
        sample_sizes: The sizes n. Each is a prefix of one trajectory.
        trajectories: How many independent trajectories each cell draws.
        levels: Pairs (m, q), for the confidence 1 - q/m. Those with one m share their work.
        delta: One or several δ. The quantiles are at 1 - δ.
        epsilon: One or several ε. `tail` is the share of deviations that are at least ε.
        rivals: Other intervals by name, to run on the same draws. Each is a JAX function
            `f(key, y, phi, n)` that gives `(lower, upper)` in the shape of θ. `y` and `phi` have
            the largest size, with zeros from row n on, and n is traced.
        blocks: A block length, or an integer label for each row up to the largest size. The rows
            of a block share a sign.
        directory: Save the work there as it goes. The same call again goes on from what is saved,
            and one with more trajectories or cells computes only those.
        mesh: Split the trajectories over all the devices of this mesh.
        progress: Show one bar for the whole study.
        pinned: Fix the first two signs at +1 and -1, as the paper's A4 does.
        outer: For a vector θ, add the outer ellipsoid's widths, at several times the cost.
        band: The probability that a Monte Carlo band holds its true value.
        memory_budget: A device's working memory, in bytes.
        threads: The most threads to use on a CPU; by default, one for each core.
        max_bytes: A study that would write more than this to `directory` is refused at once.

    Returns:
        The results, each with its Monte Carlo band.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> from sps_jax.distributions import Cauchy, Uniform
        >>> noises = {"light": sps.Scenario(0.0, Uniform()), "heavy": sps.Scenario(0.0, Cauchy())}
        >>> s = sps.study(jax.random.key(0), noises, [25, 100], 5000, levels=[(2, 1)])
        >>> s.record("heavy").sweep.coverage.round(1).tolist()
        [0.5, 0.5]
    """
    named, rivals = grids.named_scenarios(scenarios), grids.named_rivals(rivals)
    if checks.is_traced(jax.tree.leaves((key, list(named.values()), delta, epsilon))):
        raise TypeError(
            "study and record_sweep need concrete arguments. Under jit or vmap, use sweep."
        )
    pairs = grids.levels(levels, at_least_one=not rivals)
    deltas, epsilons = grids.deltas(delta), grids.epsilons(epsilon)
    checks.probability("band", band, example=0.95)
    given = route.resources(mesh, memory_budget, threads, progress)

    # Every job is checked, and every function of the caller's traced, before any work starts.
    jobs: list[tuple[str, str, Job]] = []
    for name, scenario in named.items():
        arguments = (key, scenario, sample_sizes, trajectories)
        with grids.blaming(name, among=len(named)):
            for m in dict.fromkeys(m for m, _ in pairs):
                qs = [q for own, q in pairs if own == m]
                job = prepare(*arguments, m=m, qs=qs, pinned=pinned, blocks=blocks, outer=outer)
                jobs.append((name, SPS, job))
            jobs += [(name, rival[0], prepare(*arguments, rival=rival)) for rival in rivals.items()]
    first = jobs[0][2]
    if not first.is_eager:
        raise TypeError("study and record_sweep are eager. Under jit or vmap, use sweep.")
    ranks = [band_ranks(x, first.trajectories, band) for x in deltas]
    closed = np.clip(ranks, 1, first.trajectories).astype(np.int32)
    tasks = [(job, _wanted(job, closed, epsilons)) for *_, job in jobs]

    empty = Study(
        key=first.inputs.key,
        scenarios={name: _on_host(x) for name, x in named.items()},
        sample_sizes=first.sizes[first.places],
        trajectories=first.trajectories,
        levels=pairs,
        rivals=tuple(rivals),
        delta=tuple(map(by_digits, deltas)),
        epsilon=epsilons,
        pinned=bool(pinned),
        blocks=grids.blocks(blocks, int(first.sizes[-1])),
        band=float(band),
        environment=_environment(first, given.mesh),
        _results={},
    )
    with contextlib.ExitStack() as stack:
        saved = None
        if directory is not None:
            saved = stack.enter_context(Directory(directory, empty, jobs, given.mesh, max_bytes))
        summaries = route.summarise(tasks, given, None if saved is None else saved.keep)
        results: dict[Cell, Results] = {}
        for (name, method, job), summary in zip(jobs, summaries, strict=True):
            results.update(_cells(name, method, job, _results(job, summary, ranks, band)))
        finished = dataclasses.replace(empty, _results=results)
        if saved is not None:
            saved.finish(finished)
    for (name, method, job), summary in zip(jobs, summaries, strict=True):
        lost = job.sizes[_is_lost(job, summary).any(1)]
        warn_of_lost_sizes(lost, job.method.dtype, f"The results of {method!r} for {name!r}")
    return finished


def record_sweep(
    key: Array,
    scenario: Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float = 0.1,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    band: float = 0.95,
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: bool = False,
    threads: int | None = None,
    outer: bool = False,
) -> SweepRecord:
    """`sweep`, with bands for its Monte Carlo error, ready to plot or save: a `study` of one cell.

    A quantile's band is a pair of order statistics, so it assumes nothing of the distribution.
    The coverage's is Clopper and Pearson's. This function is eager: it cannot be jitted.

    Args:
        key: A JAX key. Trajectory j uses `fold_in(key, j)`.
        scenario: A `Scenario` or a `Process`.
        sample_sizes: The sizes n, in any order. Each is a prefix of one trajectory.
        trajectories: How many independent trajectories to draw.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        delta: The quantiles are at 1 - δ.
        pinned: Fix the first two signs at +1 and -1, as the paper's A4 does.
        blocks: A block length, or an integer label for each row up to the largest size.
        band: The probability that a band holds its true value.
        mesh: Split the trajectories over all the devices of this mesh.
        memory_budget: A device's working memory, in bytes.
        progress: Show a bar.
        threads: The most threads to use on a CPU; by default, one for each core.
        outer: For a vector θ, add the outer ellipsoid's widths, at several times the cost.

    Returns:
        The sweep, its bands and its settings.
    """
    if np.ndim(delta):
        raise ValueError(f"delta has shape {np.shape(delta)}. Pass a scalar, or use study.")
    return study(
        key,
        {"scenario": scenario},
        sample_sizes,
        trajectories,
        levels=[(m, q)],
        delta=delta,
        pinned=pinned,
        blocks=blocks,
        band=band,
        mesh=mesh,
        memory_budget=memory_budget,
        progress=progress,
        threads=threads,
        outer=outer,
    ).record()
