"""`simulate`: every trajectory's interval at every sample size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..kernels.platform import committed_device
from ..support import checks
from .drivers import route
from .job import prepare
from .process import Process
from .scenario import Scenario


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
        max_bytes: A larger result is refused; `sweep` has no such limit.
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
    work = job.work
    each = (work.quantities + work.parameters) * work.dtype.itemsize + 1
    size = job.trajectories * len(job.places) * each
    checks.fits("The result", size, max_bytes, "Use sweep, which keeps only the quantiles")

    found = route.gather(job)
    on_host = isinstance(found.lower, np.ndarray)
    xp: Any = np if on_host else jnp
    theta = xp.asarray(job.inputs.source.theta)[None, None]
    lower, upper, estimate = (theta + x for x in (found.lower, found.upper, found.estimate))
    paths = Paths(lower, upper, estimate, found.radius, found.covered)
    return jax.device_put(paths, committed_device(job.inputs)) if on_host else paths
