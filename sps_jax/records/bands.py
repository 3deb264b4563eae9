"""A sweep with its Monte Carlo error and all that is needed to run it again."""

import bisect
import dataclasses
import pickle
import platform
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .. import __version__, files
from ..montecarlo.quantiles import quantile_rank
from ..montecarlo.scenario import Scenario
from ..montecarlo.sweep import Sweep, progress_bar, sweeps_at_ranks
from ..montecarlo.trajectories import MEMORY_BUDGET, prepare
from ..support import checks
from ..support.pickling import by_value, key_from_plain, plain_key


@dataclasses.dataclass(frozen=True, eq=False)
class SweepRecord:
    """A sweep as NumPy arrays, with its settings. Make one with `record_sweep` or `load`.

    At each sample size, `lower` and `upper` hold the true quantiles and the true coverage with
    probability at least `band`. `environment` names the versions and the platform.
    """

    sweep: Sweep
    lower: Sweep
    upper: Sweep
    key: Array
    scenario: Scenario
    trajectories: int
    m: int
    q: int
    delta: float
    pinned: bool
    band: float
    dtype: str
    environment: dict[str, str]

    def __getstate__(self) -> dict[str, Any]:
        scenario = by_value(self.scenario, "one of its distributions")
        return vars(self) | {"key": plain_key(self.key), "scenario": scenario}

    def __setstate__(self, state: dict[str, Any]) -> None:
        key, scenario = key_from_plain(*state["key"]), pickle.loads(state["scenario"])
        vars(self).update(state, key=key, scenario=scenario)

    def columns(self) -> dict[str, np.ndarray]:
        """The results by name, as `width`, `width_lower`, `width_upper` and so on.

        For a vector θ, the sizes have a last axis for the parameters.
        """
        parts = {"": self.sweep, "_lower": self.lower, "_upper": self.upper}
        return {"sample_sizes": np.asarray(self.sweep.sample_sizes)} | {
            field + ending: getattr(part, field)
            for field in Sweep._fields[1:]
            for ending, part in parts.items()
            if getattr(part, field) is not None
        }

    def to_csv(self, path: files.PathLike) -> None:
        """Write `columns`, one row for each sample size. A parameter's are named as `width[0]`."""
        table: dict[str, Any] = {}
        for name, values in self.columns().items():
            if values.ndim == 1:
                table[name] = values
            else:
                table |= {f"{name}[{j}]": column for j, column in enumerate(values.T)}
        files.write_csv(path, table)


def _environment() -> dict[str, str]:
    return {
        "sps-jax": __version__,
        **{name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
        "python": platform.python_version(),
        "platform": f"{jax.default_backend()} {platform.system()} {platform.machine()}",
        "x64": "on" if jnp.result_type(float) == np.float64 else "off",
    }


def _on_host(scenario: Scenario) -> Scenario:
    """The scenario in Python's floats and NumPy's arrays, none of which the caller still holds."""
    plain = jax.tree.map(lambda x: np.array(x, float) if np.ndim(x) else float(x), scenario)
    return dataclasses.replace(plain, theta=np.array(plain.theta).tolist())


def record_sweep(
    key: Array,
    scenario: Scenario,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float = 0.1,
    pinned: bool = False,
    band: float = 0.95,
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: bool = False,
    threads: int | None = None,
    outer: bool = False,
) -> SweepRecord:
    """`sweep`, with confidence bands for its Monte Carlo error, ready to plot or save.

    A quantile's band is a pair of order statistics, so it assumes nothing of the distribution.
    The coverage's is Clopper and Pearson's. This function is eager: it cannot be jitted.
    """
    from scipy import special

    if checks.is_traced(jax.tree.leaves((key, scenario, delta))):
        raise TypeError("record_sweep needs concrete arguments. Under jit or vmap, use sweep.")
    checks.probability("band", band, example=0.95)
    inputs, settings, places = prepare(
        key, scenario, sample_sizes, trajectories, m, q, pinned, memory_budget, outer=outer
    )
    count, tail, middle = settings.trajectories, (1 - band) / 2, quantile_rank(delta, trajectories)
    delta = float(str(delta))  # By its digits, so that a float32 0.1 stays 0.1.
    # The number of trajectories below the true quantile is binomial.
    below, above = (
        bisect.bisect_left(range(count), p, key=lambda k: special.betainc(count - k, k + 1, delta))
        + extra
        for p, extra in [(tail, 0), (1 - tail, 1)]
    )
    ranks = np.clip([middle, below, above], 1, count).astype(np.int32)
    with progress_bar(progress) as update:
        found = sweeps_at_ranks(
            inputs, settings, places, ranks, mesh, memory_budget, threads, update
        )
    sweep, lower, upper = jax.tree.map(np.array, found)

    hits = np.round(sweep.coverage.astype(float) * count)
    misses = count - hits
    lower.coverage[:] = np.where(hits, special.betaincinv(hits, misses + 1, tail), 0)
    upper.coverage[:] = np.where(misses, special.betaincinv(hits + 1, misses, 1 - tail), 1)
    for side, beyond, limit in [(lower, below < 1, 0), (upper, above > count, np.inf)]:
        for values in (
            jax.tree.leaves(side[1:4]) if beyond else ()
        ):  # Too few trajectories to close the band.
            values[:] = limit
    return SweepRecord(
        sweep,
        lower,
        upper,
        inputs.key,
        _on_host(scenario),
        count,
        settings.m,
        settings.q,
        delta,
        settings.pinned,
        float(band),
        str(inputs.dtype),
        _environment(),
    )
