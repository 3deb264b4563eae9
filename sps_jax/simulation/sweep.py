"""The sweep: quantiles of the interval's size, over trajectories, at every sample size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..kernels.devices import committed_device
from ..kernels.floats import share
from ..kernels.sharding import program
from ..method.perturbations import Ties
from ..method.sides import Side
from ..support import checks
from .job import Task, prepare
from .process import Process
from .rounding import warn_of_lost_sizes
from .runner import route
from .runner.memory import MEMORY_BUDGET
from .scenario import Scenario
from .statistics import Summary, Wanted, basic_events, quantile_rank


class Sweep(NamedTuple):
    """At each sample size, three 1 - δ quantiles and the share of regions that hold θ*.

    Empty intervals count as 0, and unbounded ones as inf. One trajectory that gives NaN makes
    everything NaN at that size, and so does a `Process` whose noise is lost in the rounding of y.
    For a vector θ the quantiles have a last axis, for the region's extent along each parameter.

    Attributes:
        sample_sizes: The sizes n, as they were asked for.
        deviation: The quantile of sup|θ - θ*| over the interval, which the paper's theorems bound.
        width: The quantile of the interval's length.
        outer_width: That of the outer interval's. For a vector θ it is None unless `outer` was set.
        coverage: The share of trajectories whose whole region holds θ*. With `marginal=True` it
            has a last axis, for each coefficient's own interval.
    """

    sample_sizes: Int[Array, " sizes"]
    deviation: Float[Array, "sizes ..."]
    width: Float[Array, "sizes ..."]
    outer_width: Any
    coverage: Float[Array, "sizes ..."]


_Axes = tuple[bool, bool]  # Whether the quantiles have one for the parameters, and the coverage.


def _as_sweep(
    xp: Any, summary: Summary, coverage: Any, rank: Any, sizes: Any, places: Any, axes: _Axes
) -> Sweep:
    is_vector, marginal = axes
    is_valid = (summary.totals["failed"][0] == 0) & ~summary.is_lost()

    def quantile(name: str) -> Any:
        if name not in summary.quantiles:
            return None
        values = xp.where(is_valid & (rank > 0), summary.quantiles[name][0, 0], np.nan)[places]
        return values if is_vector else values[:, 0]

    coverage = xp.where(is_valid, coverage, np.nan)[places, slice(None) if marginal else 0]
    return Sweep(
        sizes[places], quantile("deviation"), quantile("width"), quantile("outer_width"), coverage
    )


@program
def _on_device(
    summary: Summary, rank: Array, sizes: Array, places: Array, *, count: int, axes: _Axes
) -> Sweep:
    coverage = share(summary.totals["coverage"][0], count, summary.quantiles["width"].dtype)
    return _as_sweep(jnp, summary, coverage, rank, sizes, places, axes)


def sweep(
    key: Array,
    scenario: Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    delta: float | Array = 0.1,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    mesh: Mesh | None = None,
    memory_budget: float = MEMORY_BUDGET,
    progress: bool = False,
    threads: int | None = None,
    outer: bool = False,
    side: Side = "both",
    ties: Ties = "random",
    marginal: bool = False,
) -> Sweep:
    """Simulate how the interval shrinks with n (the paper's Section 4).

    Under `jit` and `vmap` it is one pure program. `reference.sweep` is the same, written plainly.
    `mesh`, `memory_budget`, `progress` and `jit` can change only the rounding of the result, and
    with `marginal` the tiles that rounding decides.

    Args:
        key: A JAX key. Trajectory j uses `fold_in(key, j)`.
        scenario: A `Scenario` or a `Process`.
        sample_sizes: The sizes n, in any order. Each is a prefix of one trajectory.
        trajectories: How many independent trajectories to draw.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        delta: The quantiles are at 1 - δ: the ⌈(1 - δ)k⌉-th smallest of k values.
        pinned: Fix the first two signs at +1 and -1, as the paper's A4 does. For m > 2 the
            coverage is then not exact.
        blocks: A block length, or an integer label for each row up to the largest size. The rows
            of a block share a sign.
        mesh: Split the trajectories over all the devices of this mesh.
        memory_budget: A device's working memory, in bytes. Where the values do not fit, the
            trajectories are drawn several times instead.
        progress: Show a bar. It cannot be used under `jit` or `vmap`.
        threads: The most threads that an eager call on a CPU uses; by default, one for each core.
        outer: For a vector θ, add the outer ellipsoid's widths, at several times the cost.
        side: For a scalar θ: `"both"`; or `"lower"` for (lower, inf); or `"upper"` for (-inf,
            upper). The deviation and the width of such a half-line are inf.
        ties: `"random"` gives an exact level. `"accept"` gives at least that level, and a region
            that is never empty.
        marginal: For a vector θ, use each coefficient's own interval, as `fit(marginal=True)` gives
            it, and not the region's extents. The coverage then has a last axis too.

    Returns:
        At each sample size, the 1 - δ quantiles of the interval's size, and its coverage.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> scenario = sps.Scenario(5.0, sps.distributions.Uniform(1.0))
        >>> found = sps.sweep(jax.random.key(0), scenario, [25, 100, 400], 10_000, m=2, q=1)
        >>> [round(float(x), 2) for x in found.deviation]
        [0.32, 0.16, 0.08]
    """
    job = prepare(
        key,
        scenario,
        sample_sizes,
        trajectories,
        m=m,
        qs=[q],
        pinned=pinned,
        blocks=blocks,
        outer=outer,
        side=side,
        ties=ties,
        marginal=marginal,
        others=delta,
    )
    count, dtype = job.trajectories, job.method.dtype
    axes = job.inputs.source.theta.ndim > 0, job.method.levels.marginal
    rank = quantile_rank(delta, count)
    task = Task(job, Wanted(rank[None, None], basic_events(job.rounds_y)))
    resources = route.checked_resources(mesh, memory_budget, threads, progress)
    ((summary,),) = route.summarise([task], resources)
    if not checks.is_traced(is_lost := summary.is_lost()):
        warn_of_lost_sizes(job.sizes[np.asarray(is_lost)[:, 0]], dtype)
    if not isinstance(summary.quantiles["width"], np.ndarray):
        sizes = job.inputs.sizes
        return _on_device(summary, rank, sizes, job.places, count=count, axes=axes)
    coverage = (summary.totals["coverage"][0] / count).astype(dtype)
    found = _as_sweep(np, summary, coverage, rank, job.sizes, job.places, axes)
    return jax.device_put(found, committed_device(job.inputs))
