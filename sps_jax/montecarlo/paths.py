"""`simulate`: every trajectory's interval at every sample size."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..core import checks
from ..core.ends import Ends
from ..kernels.platform import Schedule, differentiable
from ..kernels.sharding import bounded_program, varying
from . import eager
from .scenario import Scenario
from .trajectories import MEMORY_BUDGET, Inputs, Settings, prepare, run_chunk


class Paths(NamedTuple):
    """Every trajectory's result at every sample size. An empty interval has `outer_radius` 0."""

    lower: Float[Array, "trajectories sizes"]
    upper: Float[Array, "trajectories sizes"]
    estimate: Float[Array, "trajectories sizes"]
    outer_radius: Float[Array, "trajectories sizes"]
    covered: Bool[Array, "trajectories sizes"]


def _report(ends: Ends, inputs: Inputs) -> Paths:
    lower, upper, estimate = (inputs.scenario.theta + x for x in ends[:3])
    return Paths(lower, upper, estimate, ends.radius, ends.covered)


def _paths(settings: Settings, inputs: Inputs, places: Array, schedule: Schedule) -> Paths:
    count = settings.trajectories
    chunk = settings.work.chunk(count, MEMORY_BUDGET, schedule)

    report = functools.partial(_report, inputs=inputs)

    def fill(step: Array, paths: Paths) -> Paths:
        start = jnp.minimum(step * chunk, count - chunk)  # The last chunk may overlap.
        found = run_chunk(inputs, start + jnp.arange(chunk), report, settings, schedule)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(lambda whole, part: put(whole, part[places].T), paths, found)

    blank = jnp.zeros((count, len(places)), inputs.dtype)
    paths = Paths(blank, blank, blank, blank, blank.astype(bool))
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
) -> Paths:
    """The interval of each trajectory at each sample size.

    A result larger than `max_bytes` (4 GiB) is refused; `sweep` has no such limit.
    """
    inputs, settings, places = prepare(key, scenario, sample_sizes, trajectories, m, q, pinned)
    size = settings.trajectories * len(places) * (4 * inputs.dtype.itemsize + 1)
    checks.fits("The result", size, max_bytes, "Use sweep, which keeps only the quantiles")
    longest = int(np.max(sample_sizes))
    if settings.schedule is Schedule.CPU and settings.work.is_long(settings.trajectories, longest):
        return eager.gather(inputs, _report, settings, places)
    return _simulate(inputs, places, settings=settings)
