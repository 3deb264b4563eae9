"""`simulate`: every trajectory's interval at every sample size."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..core.endpoints import Endpoints
from ..kernels.platform import Schedule, differentiable
from ..kernels.sharding import bounded_program, varying
from ..support import checks
from .drivers import threaded
from .scenario import Scenario
from .trajectories import MEMORY_BUDGET, Inputs, Settings, prepare, run_chunk


class Paths(NamedTuple):
    """Every trajectory's result at every sample size. An empty interval has `outer_radius` 0.

    For a vector θ, all but `covered` have a last axis for the parameters, and `outer_radius` is
    None unless it was asked for.
    """

    lower: Float[Array, "trajectories sizes ..."]
    upper: Float[Array, "trajectories sizes ..."]
    estimate: Float[Array, "trajectories sizes ..."]
    outer_radius: Any
    covered: Bool[Array, "trajectories sizes"]


def _report(ends: Endpoints, inputs: Inputs) -> Paths:
    theta = jnp.asarray(inputs.scenario.theta)[..., None]
    lower, upper, estimate = (jnp.broadcast_to(theta, x.shape) + x for x in ends[:3])
    return Paths(lower, upper, estimate, ends.radius, ends.covered)


def _paths(settings: Settings, inputs: Inputs, places: Array, schedule: Schedule) -> Paths:
    count = settings.trajectories
    chunk = settings.work.chunk(count, MEMORY_BUDGET, schedule)

    report = functools.partial(_report, inputs=inputs)

    def fill(step: Array, paths: Paths) -> Paths:
        start = jnp.minimum(step * chunk, count - chunk)  # The last chunk may overlap.
        found = run_chunk(inputs, start + jnp.arange(chunk), report, settings, schedule)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(
            lambda whole, part: put(whole, jnp.moveaxis(part[places], -1, 0)), paths, found
        )

    blank = jnp.zeros((count, len(places), *jnp.shape(inputs.scenario.theta)), inputs.dtype)  # type: ignore[arg-type]
    radius, covered = blank if settings.work.outer else None, jnp.zeros(blank.shape[:2], bool)
    paths = Paths(blank, blank, blank, radius, covered)
    return lax.fori_loop(0, -(-count // chunk), fill, varying(paths, inputs))


@bounded_program
def _simulate(inputs: Inputs, places: Array, *, settings: Settings) -> Paths:
    if settings.schedule is None:
        return differentiable(functools.partial(_paths, settings))(inputs, places)
    return _paths(settings, inputs, places, settings.schedule)


def simulate(
    key: Array,
    scenario: Scenario,
    sample_sizes: checks.Sizes,
    trajectories: int,
    *,
    m: int,
    q: int,
    pinned: bool = False,
    max_bytes: float = checks.MAX_BYTES,
    outer: bool = False,
) -> Paths:
    """The interval of each trajectory at each sample size.

    For a vector θ these are the region's extents, and `outer` adds those of its outer ellipsoid.
    A result larger than `max_bytes` (4 GiB) is refused; `sweep` has no such limit.
    """
    inputs, settings, places = prepare(
        key, scenario, sample_sizes, trajectories, m, q, pinned, outer=outer
    )
    numbers = settings.work.quantities + (settings.work.d or 1)
    size = settings.trajectories * len(places) * (numbers * inputs.dtype.itemsize + 1)
    checks.fits("The result", size, max_bytes, "Use sweep, which keeps only the quantiles")
    if settings.schedule is Schedule.CPU:
        return threaded.gather(inputs, _report, settings, places)
    return _simulate(inputs, places, settings=settings)
