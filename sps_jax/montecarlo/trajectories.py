"""The intervals of a chunk of trajectories, whose data are drawn as they are needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ..core import checks
from ..core.ends import Ends, ends_of
from ..core.perturbations import draw_priority, draw_word, wins_ties
from ..core.traces import Fingerprint
from ..kernels import streams
from ..kernels.batches import Work, plan_work, report_prefixes
from ..kernels.floats import exponent, power_of_two, times
from ..kernels.platform import Schedule, eager_schedule
from ..kernels.prefixes import Running
from ..kernels.sharding import varying
from ..kernels.sums import Terms
from ..kernels.walk import Leg
from .scenario import Scenario, canonical, draw_rows, fingerprint_of, rows_from

MEMORY_BUDGET = 512 * 2**20


class Inputs(NamedTuple):
    """What may change without compiling again. `sizes` are distinct and increasing."""

    key: Array
    scenario: Scenario
    sizes: Int[Array, " sizes"]
    mark: Fingerprint

    @property
    def dtype(self) -> np.dtype:
        return jnp.asarray(self.scenario.theta).dtype


class Settings(NamedTuple):
    """What fixes the compiled program. `schedule` is None if JAX has yet to say where it runs."""

    trajectories: int
    m: int
    q: int
    pinned: bool
    work: Work
    schedule: Schedule | None


def prepare(
    key: Array,
    scenario: Scenario,
    sample_sizes: checks.Sizes,
    trajectories: int,
    m: int,
    q: int,
    pinned: bool,
    budget: float = MEMORY_BUDGET,
    others: Any = (),
) -> tuple[Inputs, Settings, np.ndarray]:
    """Checked arguments, and where each requested size is among the distinct ones.

    `others` are the caller's further arguments, which may be traced too.
    """
    key = streams.typed_key(key)
    if jax.random.key_impl(key) == "unsafe_rbg":
        raise ValueError(
            "An unsafe_rbg key folds in differently under vmap, so trajectories could not be "
            "drawn again. Use jax.random.key(seed, impl='threefry2x32')."
        )
    count = checks.integer("trajectories", trajectories)
    checks.values("trajectories", float(count), lambda x: x <= checks.MAX_COUNT, "below 2.1e9")
    m, q = checks.level(m, q)
    requested = checks.sample_sizes(sample_sizes, least=2 if pinned else 1)
    sizes, places = np.unique(requested, return_inverse=True)
    scenario = canonical(scenario)
    inputs = Inputs(key, scenario, jnp.asarray(sizes), fingerprint_of(scenario))
    schedule = eager_schedule(inputs, others)
    work = plan_work(sizes, m, q, inputs.dtype.itemsize, budget, schedule)
    return inputs, Settings(count, m, q, bool(pinned), work, schedule), places


def run_chunk(
    inputs: Inputs,
    indices: Int[Array, " chunk"],
    report: Callable[[Ends], Any],
    settings: Settings,
    schedule: Schedule,
    leg: Leg | None = None,
) -> Any:
    """`report` of the trajectories `indices`, as (sizes, chunk) arrays, measured from θ*."""
    key, scenario, sizes, _ = inputs
    seeds = jax.vmap(lambda j: streams.folded_seed(key, j), out_axes=1)(indices)

    def each(function: Callable[[Array], Any]) -> Any:
        return jax.vmap(function, in_axes=1, out_axes=1)(seeds)

    # One fixed draw sets the units, so that φ² neither overflows nor underflows.
    typical = rows_from([jnp.full(2, i, jnp.uint32) for i in range(2)], scenario, jnp.int32(0))
    phi_power, noise_power = exponent(jnp.stack(typical), axis=1)
    units = power_of_two(
        jnp.stack([-phi_power, -noise_power, noise_power - phi_power]), inputs.dtype
    )

    def word_of_each(word: Array) -> tuple[Array, Terms]:
        phi, noise = each(lambda seed: draw_rows(seed, scenario, word))
        phi, noise = times(phi, units[0]), times(noise, units[1])
        signs = each(lambda seed: draw_word(seed, word, settings.m, settings.pinned))
        return signs, Terms(phi * noise, phi * phi)

    def in_units(prefix: Running) -> Any:
        ends = ends_of(prefix, wins[:, None] if prefix.totals.ndim > 2 else wins, settings.q)
        lower, upper, estimate, radius = (times(x, units[2]) for x in ends[:4])
        return report(Ends(lower, upper, estimate, jnp.maximum(radius, 0), ends.covered))

    wins = wins_ties(each(lambda seed: draw_priority(seed, settings.m)))
    zero = Running.zeros(varying(jnp.zeros(len(indices), inputs.dtype), inputs, indices), len(wins))
    return report_prefixes(word_of_each, sizes, in_units, zero, settings.work, schedule, leg)
