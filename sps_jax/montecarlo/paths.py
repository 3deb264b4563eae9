"""`simulate`: every trajectory's interval at every sample size."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.devices import committed_device
from ..support import checks
from .job import Job, prepare
from .process import Process
from .rounding import endpoints_are_lost, lost_by_chance, remedy_for, warn_of_lost_sizes
from .runner import route
from .runner.memory import Footprint
from .scenario import Scenario
from .statistics import HIT, LOST, Kept

_SAMPLE = 64  # Trajectories enough to judge the size of their intervals.
_FEW_DIGITS = 10  # These endpoints are rounded once, and so may be nearer than a rival's.


class Paths(NamedTuple):
    """Every trajectory's result at every sample size, as (trajectories, sizes) arrays.

    For a vector θ, all but `covered` have a last axis for the parameters.

    Attributes:
        lower: The interval's lower endpoint: -inf if it is unbounded, and inf if it is empty.
        upper: Its upper endpoint.
        estimate: The least-squares estimate, or with instruments the instrumental-variable one.
        outer_radius: Half the width of the outer interval, and 0 if that is empty. For a vector θ
            it is None unless `outer` was set.
        covered: Whether the region holds the true parameter.
    """

    lower: Float[Array, "trajectories sizes ..."]
    upper: Float[Array, "trajectories sizes ..."]
    estimate: Float[Array, "trajectories sizes ..."]
    outer_radius: Any
    covered: Bool[Array, "trajectories sizes"]


def _without_the_lost(xp: Any, found: Kept, job: Job) -> tuple[Kept, Any]:
    """NaN for what is lost in rounding, at the sizes where that is no chance; and those sizes."""
    is_lost = found.outcome & LOST != 0
    is_void = is_lost.sum(0) > lost_by_chance(job.sizes[job.places], job.trajectories)
    is_lost &= is_void[None]

    def blanked(values: Any) -> Any:
        """By a product, so that a gradient is NaN too, and not 0."""
        factors = xp.where(is_lost, np.nan, 1).astype(values.dtype)
        return values * (factors if values.ndim == 2 else factors[..., None])

    values = jax.tree.map(blanked, found._replace(outcome=None))
    return values._replace(outcome=xp.where(is_lost, 0, found.outcome)), is_void


def _warn_of_rounded_endpoints(found: Kept, theta: np.ndarray) -> None:
    """The endpoints are right as distances from θ, and may be lost when θ is added."""
    lower, upper = (np.asarray(x[:_SAMPLE]) for x in (found.lower, found.upper))
    is_lost = endpoints_are_lost(_FEW_DIGITS * lower, _FEW_DIGITS * upper, theta) & (lower < upper)
    if (is_lost.mean(0) > 0.9).any():
        warnings.warn(
            f"Beside theta, {theta.dtype} leaves few digits for the endpoints, so upper - lower is "
            f"not the width. sweep and study are not affected. {remedy_for(theta.dtype)}",
            stacklevel=3,
        )


def simulate(
    key: Array,
    scenario: Scenario | Process,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    pinned: bool = False,
    blocks: checks.Data | None = None,
    max_bytes: float = checks.MAX_BYTES,
    outer: bool = False,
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
    )
    method = job.method
    each = (method.quantities + method.parameters) * method.dtype.itemsize + 1
    size = job.trajectories * len(job.places) * each
    checks.fits("The result", size, max_bytes, "Use sweep, which keeps only the quantiles")

    working = Footprint.of(job).bytes_each()
    remedy = "Use a smaller m or, for a Process, fewer rows"
    checks.fits("The work on one trajectory", working, max(max_bytes, checks.MAX_BYTES), remedy)

    found = route.gather(job)
    on_host = isinstance(found.lower, np.ndarray)
    xp: Any = np if on_host else jnp
    theta = xp.asarray(job.inputs.source.theta)[None, None]
    if job.rounds_y:
        found, is_void = _without_the_lost(xp, found, job)
        if not checks.is_traced(is_void):
            warn_of_lost_sizes(job.sizes[job.places][np.asarray(is_void)], method.dtype)
    if not checks.is_traced([found.lower, theta]):
        _warn_of_rounded_endpoints(found, np.asarray(theta))
    lower, upper, estimate = (theta + x for x in (found.lower, found.upper, found.estimate))
    paths = Paths(lower, upper, estimate, found.radius, covered=found.outcome & HIT != 0)
    return jax.device_put(paths, committed_device(job.inputs)) if on_host else paths
