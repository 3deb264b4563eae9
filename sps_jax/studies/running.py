"""`study`: a grid of scenarios, levels and rivals from one key. `record_sweep` is one cell."""

import dataclasses
import functools
import platform
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import __version__, files
from ..method.perturbations import Ties, check_ties
from ..method.sides import Side, check_side
from ..simulation.job import Job, Task, prepare
from ..simulation.methods import Marginal, Scalar
from ..simulation.process import Process
from ..simulation.rounding import least_stray, warn_of_lost_sizes
from ..simulation.runner import route
from ..simulation.runner.memory import MEMORY_BUDGET
from ..simulation.scenario import Scenario
from ..simulation.statistics import EVENTS, NO_POINT, Hypothesis, Wanted, basic_events
from ..support import checks
from . import grids
from .bands import SweepRecord, by_digits, ranks_among
from .directory import Directory
from .results import answers_of, warn_of_failures, with_results
from .saving import saved_in
from .study import SPS, Study


def _environment(job: Job, mesh: Mesh | None) -> dict[str, str]:
    devices = [job.device] if mesh is None else list(mesh.devices.flat)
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
    if not isinstance(scenario, Process):  # Its function's weights stay as they are.
        scenario = jax.tree.map(lambda x: np.array(x, float) if np.ndim(x) else float(x), scenario)
    return dataclasses.replace(scenario, theta=np.array(scenario.theta, float).tolist())


def _hypotheses(job: Job, effects: tuple[float, ...], theta: Any) -> Hypothesis:
    """The values θ* - effect, which `power` is about."""
    values, dtype = -np.array(effects), job.method.dtype
    rounding = np.abs(values) - least_stray(np.abs(values), dtype, theta)
    left, right = (
        np.clip(x, -np.finfo(dtype).max, np.finfo(dtype).max).astype(dtype)
        for x in (values - rounding, values + rounding)
    )
    return Hypothesis(left, right, np.full(len(values), isinstance(job.method, Scalar | Marginal)))


def _events(job: Job, study: Study, *, jointly: bool) -> dict[str, Any]:
    """Those to count, with their points."""
    theta, dtype = job.inputs.source.theta if job.rounds_y else 0.0, job.method.dtype
    names = [x for x in study.statistics if x in EVENTS]
    if "outer_coverage" in names and not job.method.outer:
        names.remove("outer_coverage")
    if "ever_missed" in names:
        names.append("ever_failed")
    if jointly:
        names += ["joint_coverage", "jointly_failed"]
    events = basic_events(job.rounds_y) | dict.fromkeys(names, NO_POINT)
    if study.epsilon:
        events["tail"] = least_stray(study.epsilon, dtype, theta).astype(dtype)
    if study.effects:
        events["power"] = _hypotheses(job, study.effects, theta)
    return events


def _tasks(name: str, jobs: list[tuple[str, Job]], deltas: list[Any], study: Study) -> list[Task]:
    """What to find out from the job of each method, for the scenario with this name."""

    def closed_ranks(counts: Any) -> np.ndarray:
        ranks = ranks_among(counts, deltas, study.band)
        return np.clip(ranks, 1, np.maximum(counts, 1)).astype(np.int32)

    has_baseline, ranks = study.baseline is not None, closed_ranks(study.trajectories)
    # A region can be compared only with all of a rival's separate intervals together.
    jointly = has_baseline and len({job.method.verdicts for _, job in jobs}) > 1
    return [
        Task(
            job,
            Wanted(ranks, _events(job, study, jointly=jointly)),
            names=(name, method),
            mean_width="mean_width" in study.statistics,
            is_baseline=method == study.baseline,
            is_paired=has_baseline and method != study.baseline,
            ranks_among=closed_ranks if study.on_failure == "drop" else None,
        )
        for method, job in jobs
    ]


def _check_outer(job: Job, statistics: tuple[str, ...]) -> None:
    if not job.method.outer and (asked := [x for x in statistics if x in grids.OF_OUTER]):
        raise ValueError(
            f"For a vector theta, {asked[0]!r} needs the outer ellipsoid. Pass outer=True."
        )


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
    effects: float | Sequence[float] = (),
    statistics: str | Sequence[str] = (),
    baseline: str | None = None,
    side: Side = "both",
    ties: Ties = "random",
    on_failure: Literal["nan", "drop"] = "nan",
    marginal: bool = False,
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
            `f(key, y, phi, n)` that gives `(lower, upper)` in the shape of θ, an `Interval` or,
            for a vector θ, an `Ellipsoid`. `y` and `phi` have the largest size, with zeros from
            row n on, and n is traced.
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
        effects: One or several effects. `power` is the share of intervals that leave out
            θ* - effect, and so reject that value when the truth is larger by the effect.
        statistics: Any of `"mean_width"`; the shares `"unbounded"`, `"empty"`, `"failed"` and
            `"ever_missed"`; and `"outer_coverage"`, `"outer_diameter"` and `"outer_volume"`.
        baseline: A rival's name. Each other method gets its coverage, power and mean width less
            that rival's, with a band from the pairs of results on the same data.
        side: For a scalar θ, SPS's interval: `"both"`; or `"lower"` for (lower, inf); or
            `"upper"` for (-inf, upper).
        ties: `"random"` gives SPS an exact level, and `"accept"` at least that level.
        on_failure: If a trajectory gives NaN, `"nan"` makes its cell NaN at that size, and warns.
            `"drop"` summarises the others, and gives the share that `failed`.
        marginal: For a vector θ, use each coefficient's own interval, as `fit(marginal=True)` gives
            it, and not the region's extents. Coverage and power are then its own too.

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
    if checks.is_traced(jax.tree.leaves((key, list(named.values()), delta, epsilon, effects))):
        raise TypeError(
            "study and record_sweep need concrete arguments. Under jit or vmap, use sweep."
        )
    pairs = grids.levels(levels, at_least_one=not rivals)
    deltas, epsilons = grids.deltas(delta), grids.epsilons(epsilon)
    effects, statistics = grids.effects(effects), grids.statistics(statistics, on_failure)
    grids.check_baseline(baseline, rivals)
    check_side(side)
    check_ties(ties)
    checks.probability("band", band, example=0.95)
    resources = route.checked_resources(mesh, memory_budget, threads, progress)

    # Every job is checked, and every function of the caller's traced, before any work starts.
    jobs: dict[str, list[tuple[str, Job]]] = {name: [] for name in named}
    options: Any = {"pinned": pinned, "blocks": blocks, "outer": outer, "side": side, "ties": ties}
    options["marginal"] = marginal
    for name, scenario in named.items():
        arguments = (key, scenario, sample_sizes, trajectories)
        with grids.blaming(name, among=len(named)):
            for m in dict.fromkeys(m for m, _ in pairs):
                qs = [q for own, q in pairs if own == m]
                job = prepare(*arguments, m=m, qs=qs, **options)
                _check_outer(job, statistics)
                jobs[name].append((SPS, job))
            jobs[name] += [(x[0], prepare(*arguments, rival=x)) for x in rivals.items()]
    _, first = next(iter(jobs.values()))[0]
    if any(job.device is None for own in jobs.values() for _, job in own):
        raise TypeError("study and record_sweep are eager. Under jit or vmap, use sweep.")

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
        environment=_environment(first, resources.mesh),
        _results={},
        effects=effects,
        statistics=statistics,
        baseline=baseline,
        side=side,
        ties=ties,
        on_failure=on_failure,
        marginal=bool(marginal),
    )
    tasks = [x for name, own in jobs.items() for x in _tasks(name, own, deltas, empty)]
    saved = None if directory is None else Directory(directory, empty, resources.mesh, max_bytes)
    saving = None if saved is None else functools.partial(saved_in, saved)
    answers = answers_of(tasks, route.summarise(tasks, resources, saving))
    finished = with_results(empty, answers, deltas)
    if saved is not None:
        saved.finish(finished)
    for cell, answer in answers.items():
        lost, dtype = answer.job.sizes[answer.summary.is_lost()[:, 0]], answer.job.method.dtype
        warn_of_lost_sizes(lost, dtype, f"The results of {cell.method!r} for {cell.scenario!r}")
    if on_failure == "nan":
        warn_of_failures(answers)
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
    marginal: bool = False,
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
        marginal: For a vector θ, use each coefficient's own interval, as `fit(marginal=True)` gives
            it, and not the region's extents. The coverage then has a last axis too.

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
        marginal=marginal,
    ).record()
