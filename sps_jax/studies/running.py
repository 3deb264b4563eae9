"""`study`: a grid of scenarios, levels and rivals from one key."""

import dataclasses
import platform
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import __version__, files
from ..method.perturbations import Ties, block_labels, check_ties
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
from .directory import Directory
from .statistics import Answer, ranks_among, results_of, warn_of_failures
from .study import SPS, Cell, Study, by_digits

_MOST_POINTS = 1000  # Each takes a pass over every trajectory.
_OF_OUTER = ("outer_coverage", "outer_diameter", "outer_volume")
_OPTIONAL = ("mean_width", "unbounded", "empty", "failed", "ever_missed", *_OF_OUTER)


def _check_names(scenarios: Any, rivals: Any, baseline: Any) -> None:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise TypeError(
            "scenarios must be a Scenario, a Process, or a dict of at least one by name, as in "
            f'{{"normal": Scenario(0.0, Normal(1.0))}}, not {scenarios!r}.'
        )
    if not isinstance(rivals, Mapping) or not all(map(callable, rivals.values())):
        raise TypeError(f'rivals must be a dict of functions, as in {{"t": f}}, not {rivals!r}.')
    if others := [name for name in (*scenarios, *rivals) if not isinstance(name, str)]:
        raise TypeError(f"The name {others[0]!r} of a scenario or rival is not text. Use str().")
    if SPS in rivals:
        raise ValueError(f"A rival cannot be named {SPS!r}, as SPS itself is. Rename it.")
    if baseline not in (None, *rivals):
        remedy = f"Name one of {list(rivals)}" if rivals else 'Add one, as in rivals={"t": f}'
        raise ValueError(f"baseline is {baseline!r}, which is not a rival's name. {remedy}.")


def _levels(given: Any, *, at_least_one: bool) -> tuple[tuple[int, int], ...]:
    """The distinct pairs (m, q), in their order."""
    try:
        pairs = [(m, q) for m, q in given]
    except (TypeError, ValueError):
        raise TypeError(
            f"levels must be a list of pairs (m, q), as in [(100, 5)], not {given!r}. "
            "choose_m_q(confidence) gives a pair."
        ) from None
    if at_least_one and not pairs:
        raise ValueError("There is nothing to study. Give a level, as in [(100, 5)], or a rival.")
    return tuple(dict.fromkeys(checks.level(m, q) for m, q in pairs))


def _distinct(name: str, given: Any) -> list[Any]:
    """The values in their own types, so that each keeps its own rounding."""
    if np.ndim(given) > 1:
        raise ValueError(f"{name} has shape {np.shape(given)}. Pass a number or a list of them.")
    if np.size(given) > _MOST_POINTS:
        raise ValueError(
            f"{name} has {np.size(given):,} values, and a study takes at most {_MOST_POINTS:,}. "
            "Ask for fewer, or work from the endpoints that simulate gives."
        )
    values = [np.asarray(x)[()] for x in (given if np.ndim(given) else [given])]
    return list({by_digits(x): x for x in values}.values())


def _statistics(given: Any, on_failure: Any) -> tuple[str, ...]:
    """The distinct names, with `failed` if failures are dropped."""
    if on_failure not in ("nan", "drop"):
        raise ValueError(f'on_failure is {on_failure!r}. Pass "nan" or "drop".')
    names = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if unknown := [x for x in names if not isinstance(x, str) or x not in _OPTIONAL]:
        raise ValueError(
            f"statistics has {unknown[0]!r}. Choose from {list(_OPTIONAL)}. Coverage, width and "
            "deviation are always given; power needs effects=, and differences need baseline=."
        )
    return tuple(dict.fromkeys([*map(str, names), *["failed"] * (on_failure == "drop")]))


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


def _events(job: Job, study: Study, *, jointly: bool) -> dict[str, Any]:
    """Those to count, with their points."""
    theta, dtype = job.inputs.source.theta if job.rounds_y else 0.0, job.method.dtype
    lacking = () if job.method.outer else _OF_OUTER
    names = [x for x in study.statistics if x in EVENTS and x not in lacking]
    names += ["ever_failed"] * ("ever_missed" in names)
    names += ["joint_coverage", "jointly_failed"] * jointly
    events = basic_events(job.rounds_y) | dict.fromkeys(names, NO_POINT)
    if study.epsilon:
        events["tail"] = least_stray(study.epsilon, dtype, theta).astype(dtype)
    if study.effects:  # `power` is about the values θ* - effect.
        values, most = -np.array(study.effects), np.finfo(dtype).max
        rounding = np.abs(values) - least_stray(np.abs(values), dtype, theta)
        left, right = np.clip([values - rounding, values + rounding], -most, most).astype(dtype)
        is_exact = np.full(len(values), isinstance(job.method, Scalar | Marginal))
        events["power"] = Hypothesis(left, right, is_exact)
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
    named: Any = {"scenario": scenarios} if isinstance(scenarios, Scenario | Process) else scenarios
    _check_names(named, rivals := {} if rivals is None else rivals, baseline)
    eager = "study and record_sweep are eager, on concrete arguments. Under jit or vmap, use sweep."
    if checks.is_traced(jax.tree.leaves((key, list(named.values()), delta, epsilon, effects))):
        raise TypeError(eager)
    checks.probability("delta", delta)
    checks.probability("band", band, example=0.95)
    checks.values("epsilon", epsilon, lambda x: x > 0, "positive")
    checks.values("effects", effects, np.isfinite, "finite")
    check_side(side)
    check_ties(ties)
    if not (deltas := _distinct("delta", delta)):
        raise ValueError("delta is empty. Give at least one, such as 0.1.")
    pairs, asked = _levels(levels, at_least_one=not rivals), _statistics(statistics, on_failure)
    resources = route.checked_resources(mesh, memory_budget, threads, progress)

    # Every job is checked, and every function of the caller's traced, before any work starts.
    jobs: dict[str, list[tuple[str, Job]]] = {name: [] for name in named}
    test: Any = {"pinned": bool(pinned), "side": side, "ties": ties, "marginal": bool(marginal)}
    for name, scenario in named.items():
        arguments = (key, scenario, sample_sizes, trajectories)
        try:
            for m in dict.fromkeys(m for m, _ in pairs):
                qs = [q for own, q in pairs if own == m]
                job = prepare(*arguments, m=m, qs=qs, blocks=blocks, outer=outer, **test)
                if not job.method.outer and (needs := [x for x in asked if x in _OF_OUTER]):
                    raise ValueError(f"For a vector theta, {needs[0]!r} needs outer=True. Pass it.")
                jobs[name].append((SPS, job))
            jobs[name] += [(x[0], prepare(*arguments, rival=x)) for x in rivals.items()]
        except (TypeError, ValueError) as error:
            if len(named) > 1:
                error.add_note(f"This was found in checking the scenario {name!r}.")
            raise
    if any(job.device is None for own in jobs.values() for _, job in own):
        raise TypeError(eager)
    _, first = next(iter(jobs.values()))[0]
    if blocks is not None and np.iterable(blocks):  # The study keeps its own copy of labels.
        blocks = np.array(block_labels(blocks, int(first.sizes[-1])))
    elif blocks is not None:
        blocks = checks.integer("blocks", blocks)

    results: dict[Cell, Any] = {}
    found = Study(
        key=first.inputs.key,
        scenarios={name: _on_host(x) for name, x in named.items()},
        sample_sizes=first.sizes[first.places],
        trajectories=first.trajectories,
        levels=pairs,
        rivals=tuple(rivals),
        delta=tuple(map(by_digits, deltas)),
        epsilon=tuple(map(by_digits, _distinct("epsilon", epsilon))),
        effects=tuple(map(by_digits, _distinct("effects", effects))),
        band=float(band),
        environment=_environment(first, resources.mesh),
        _results=results,
        statistics=asked,
        baseline=baseline,
        on_failure=on_failure,
        **test | {"blocks": blocks},
    )
    tasks = [x for name, own in jobs.items() for x in _tasks(name, own, deltas, found)]
    saved = None
    if directory is not None:
        saved = Directory(Path(directory).absolute(), found, resources.mesh, max_bytes)
    summaries = saved.summarise(tasks, resources) if saved else route.summarise(tasks, resources)
    answers = {
        Cell(*task.names, task.job.method.levels.m, q): Answer(task.job, summary)
        for task, by_level in zip(tasks, jax.device_get(summaries), strict=True)
        for q, summary in zip(task.job.method.levels.qs, by_level, strict=True)
    }
    for cell, answer in answers.items():
        is_paired = baseline not in (None, cell.method)
        other = answers[Cell(cell.scenario, str(baseline), 0, 0)] if is_paired else None
        results[cell] = results_of(answer, other, deltas, found)
    if saved:
        saved.finish()
    for cell, answer in answers.items():
        lost, dtype = answer.job.sizes[answer.summary.is_lost()[:, 0]], answer.job.method.dtype
        warn_of_lost_sizes(lost, dtype, f"The results of {cell.method!r} for {cell.scenario!r}")
    if on_failure == "nan":
        warn_of_failures(answers)
    return found
