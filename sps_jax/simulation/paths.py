"""`simulate`: every trajectory's interval at every sample size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.devices import committed_device
from ..kernels.sharding import program
from ..method.perturbations import Ties
from ..method.sides import Side
from ..support import checks
from . import rounding
from .chunk import Chunk
from .job import prepare
from .process import Process
from .runner import route
from .runner.memory import Footprint
from .scenario import Scenario
from .statistics import GRADES


class Paths(NamedTuple):
    """Every trajectory's result at every sample size, as (trajectories, sizes) arrays.

    For a vector θ, all but `covered` have a last axis for the parameters. With `marginal=True` it
    has one too.

    Attributes:
        lower: The interval's lower endpoint: -inf if it is unbounded, and inf if it is empty.
        upper: Its upper endpoint.
        estimate: The least-squares estimate, or with instruments the instrumental-variable one.
            For a rival it is its own, or else the middle of its interval.
        outer_radius: Half the width of the outer interval, and 0 if that is empty. For a vector θ
            it is None unless `outer` was set, and for a rival unless that gives an `Ellipsoid`.
        covered: Whether the region holds the true parameter. A rival's intervals must all hold it.
    """

    lower: Float[Array, "trajectories sizes ..."]
    upper: Float[Array, "trajectories sizes ..."]
    estimate: Float[Array, "trajectories sizes ..."]
    outer_radius: Any
    covered: Bool[Array, "trajectories sizes ..."]


def _is_lost(grades: Any) -> Any:
    """At each size, from the grades of (trajectories, sizes, ...)."""
    return rounding.is_lost(*((grades == x).sum(0, keepdims=True) for x in GRADES))


def _voided(xp: Any, values: Any, is_lost: Any) -> Any:
    """NaN by a product, so that a gradient is NaN too, and not 0."""
    return jax.tree.map(lambda x: x * xp.where(is_lost, np.nan, 1).astype(x.dtype), values)


def _paths_of(xp: Any, found: Chunk, theta: Any) -> tuple[Paths, Any]:
    """With NaN for what is lost in the rounding of y or beside θ*; and the sizes where any is."""
    theta, radius, covered = theta.reshape(1, 1, -1), found.radius, found.hit
    error = float(jnp.finfo(theta.dtype).eps) * abs(theta)
    is_lost = _is_lost(rounding.grade_endpoints(xp, found.lower, found.upper, error))
    if found.rounding is not None:
        has_no_data = _is_lost(found.rounding)
        radius, covered = _voided(xp, radius, has_no_data), covered & ~has_no_data
        is_lost = is_lost | has_no_data
    beside_theta = [theta + x for x in (found.lower, found.upper, found.estimate)]
    lower, upper, estimate = _voided(xp, beside_theta, is_lost)
    return Paths(lower, upper, estimate, radius, covered), is_lost.any((0, 2))


@program
def _paths_on_device(found: Chunk, theta: Array) -> tuple[Paths, Array]:
    return _paths_of(jnp, found, theta)


def _check_one_method(m: Any, q: Any, rival: Any, **of_sps: bool) -> None:
    """Refuse anything but a level or a rival. `of_sps` says which of SPS's options were set."""
    if rival is None:
        if m is None or q is None:
            raise TypeError("simulate needs m and q, as in m=100, q=5, or else a rival.")
    elif not callable(rival):
        raise TypeError(f"rival must be a function f(key, y, phi, n), not {rival!r}.")
    elif given := [x for x, is_set in (of_sps | {"m": m, "q": q}).items() if is_set]:
        raise TypeError(f"A rival takes the place of SPS, so leave out {' and '.join(given)}.")


def simulate(
    key: Array,
    scenario: Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int | None = None,
    q: int | None = None,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    max_bytes: float = checks.MAX_BYTES,
    outer: bool = False,
    side: Side = "both",
    ties: Ties = "random",
    rival: Callable[..., Any] | None = None,
    marginal: bool = False,
) -> Paths:
    """Simulate the interval of each trajectory at each sample size (the paper's Section 4).

    It works under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX key. Trajectory j uses `fold_in(key, j)`.
        scenario: A `Scenario` or a `Process`.
        sample_sizes: The sizes n, in any order. Each is a prefix of one trajectory.
        trajectories: How many independent trajectories to draw.
        m: The number of sums.
        q: The confidence level is 1 - q/m.
        pinned: Fix the first two signs at +1 and -1, as the paper's A4 does.
        blocks: A block length, or an integer label for each row up to the largest size. The rows
            of a block share a sign.
        max_bytes: A larger result is refused; `sweep` has no such limit. So is a trajectory whose
            working memory passes both this and 4 GiB.
        outer: For a vector θ, add the extents of the outer ellipsoid.
        side: For a scalar θ: `"both"`; or `"lower"` for (lower, inf); or `"upper"` for (-inf,
            upper).
        ties: `"random"` gives an exact level. `"accept"` gives at least that level, and a region
            that is never empty.
        rival: In place of m and q, another interval `f(key, y, phi, n)`, as `study` takes it. It
            gets the data that SPS gets for this key.
        marginal: For a vector θ, use each coefficient's own interval, as `fit(marginal=True)` gives
            it, and not the region's extents. `covered` then has a last axis too.

    Returns:
        The intervals. For a vector θ, or with instruments, these are the region's extents along
        each parameter, which bound it from outside.

    Example:
        >>> import jax
        >>> import sps_jax as sps
        >>> scenario = sps.Scenario(5.0, sps.distributions.Uniform(1.0))
        >>> sps.simulate(jax.random.key(0), scenario, [25, 100], 1000, m=2, q=1).upper.shape
        (1000, 2)
    """
    _check_one_method(
        m,
        q,
        rival,
        pinned=pinned,
        blocks=blocks is not None,
        outer=outer,
        side=side != "both",
        ties=ties != "random",
        marginal=marginal,
    )
    options: dict[str, Any] = {"m": m, "qs": [q], "pinned": pinned, "blocks": blocks}
    options |= {"outer": outer, "side": side, "ties": ties, "marginal": marginal}
    if rival is not None:
        options = {"rival": (getattr(rival, "__name__", "rival"), rival)}
    job = prepare(key, scenario, sample_sizes, trajectories, **options, with_estimate=True)
    size = job.trajectories * len(job.places) * job.method.result_bytes
    checks.fits("The result", size, max_bytes, "Use sweep, which keeps only the quantiles")

    working = Footprint.of(job).bytes_each()
    remedy = "Use a smaller m or, for a Process, fewer rows"
    checks.fits("The work on one trajectory", working, max(max_bytes, checks.MAX_BYTES), remedy)

    found, theta = route.gather(job), job.inputs.source.theta
    if job.widen and _is_lost(found.rounding).any() and (wider := job.widen()):
        found = route.gather(wider)
    if isinstance(found.lower, np.ndarray):
        paths, is_lost = _paths_of(np, found, np.asarray(theta))
    else:
        paths, is_lost = _paths_on_device(found, theta)
    if not checks.is_traced(is_lost):
        rounding.warn_of_lost_sizes(job.sizes[job.places][np.asarray(is_lost)], theta.dtype)
    if not job.method.levels.marginal:
        paths = paths._replace(covered=paths.covered.all(-1))
    if not theta.ndim:
        paths = jax.tree.map(lambda x: x[..., 0] if x.ndim == 3 else x, paths)
    on_host = isinstance(found.lower, np.ndarray)
    return jax.device_put(paths, committed_device(job.inputs)) if on_host else paths
