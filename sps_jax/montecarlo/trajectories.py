"""The intervals of a chunk of trajectories, whose data are drawn as they are needed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ..core.endpoints import Endpoints, endpoints_of
from ..core.linear.designs import whitening
from ..core.linear.extents import box_of
from ..core.perturbations import draw_priority, draw_word, wins_ties
from ..distributions import Design
from ..distributions.base import is_built_in
from ..kernels import streams
from ..kernels.floats import contract, exponent, power_of_two, rescale, times
from ..kernels.packed_signs import WORD
from ..kernels.platform import Schedule, eager_schedule
from ..kernels.sharding import varying
from ..kernels.sums.by_groups import Running
from ..kernels.sums.by_rows import Leg
from ..kernels.sums.scalar import Terms
from ..kernels.sums.vector import Products, packed_products
from ..support import checks
from ..support.fingerprints import Fingerprint
from .memory import Work, plan_work, report_prefixes
from .scenario import (
    Scenario,
    canonical,
    check_pinned,
    draw_rows,
    fingerprint_of,
    parameter_count,
    rows_from,
)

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
    *,
    outer: bool = False,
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
    scenario = canonical(scenario)
    check_pinned(scenario, pinned)
    requested = checks.sample_sizes(sample_sizes, least=2 if pinned else 1)
    sizes, places = np.unique(requested, return_inverse=True)
    inputs = Inputs(key, scenario, jax.device_put(sizes), fingerprint_of(scenario))
    schedule = eager_schedule(inputs, others)
    work = plan_work(
        sizes,
        m,
        q,
        inputs.dtype.itemsize,
        budget,
        schedule,
        d=parameter_count(scenario),
        outer=bool(outer),
    )
    return inputs, Settings(count, m, q, bool(pinned), work, schedule), places


class _Kernel(NamedTuple):
    """The terms of a word from its number, regressors and noise; and the endpoints from sums."""

    terms: Callable[[Array, Array, Array], Any]
    ends: Callable[[Any], Endpoints]


def _typical_rows(scenario: Scenario, word: int = 0) -> tuple[Array, Array]:
    """One fixed draw sets the units, so that φ² neither overflows nor underflows."""
    seeds = [jnp.array([i, i + word], jnp.uint32) for i in range(2)]
    return rows_from(seeds, scenario, jnp.int32(word))


def _scalar_kernel(inputs: Inputs, wins: Array, settings: Settings) -> _Kernel:
    phi_power, noise_power = exponent(jnp.stack(_typical_rows(inputs.scenario)), axis=1)
    units = power_of_two(
        jnp.stack([-phi_power, -noise_power, noise_power - phi_power]), inputs.dtype
    )

    def terms(word: Array, phi: Array, noise: Array) -> Terms:
        phi, noise = times(phi, units[0]), times(noise, units[1])
        return Terms(phi * noise, phi * phi)

    def ends(prefix: Running) -> Endpoints:
        found = endpoints_of(prefix, wins[:, None] if prefix.totals.ndim > 2 else wins, settings.q)
        lower, upper, estimate, radius = (times(x, units[2]) for x in found[:4])
        return Endpoints(lower, upper, estimate, jnp.maximum(radius, 0), found.covered)

    return _Kernel(terms, ends)


def _whitening(scenario: Scenario) -> Array:
    """W, such that the columns of φW are of size 1 and far from collinear."""
    if isinstance(scenario.regressor, Design):
        return jnp.asarray(scenario.regressor.whitening)
    phi = _typical_rows(scenario)[0]
    identity, powers = jnp.eye(phi.shape[1], dtype=phi.dtype), exponent(phi, axis=0)
    if is_built_in(scenario.regressor):  # These are symmetric about zero, or constant.
        return rescale(identity, -powers[None])
    phi = rescale(jnp.concatenate([phi, _typical_rows(scenario, 1)[0]]), -powers[None])
    ridged = jnp.concatenate([phi, 100 * jnp.finfo(phi.dtype).eps * identity])
    return rescale(lax.stop_gradient(whitening(ridged)), -powers[:, None])


def _vector_kernel(inputs: Inputs, wins: Array, settings: Settings) -> _Kernel:
    regressor, matrix = inputs.scenario.regressor, _whitening(inputs.scenario)
    noise_power, axis_powers = exponent(_typical_rows(inputs.scenario)[1]), exponent(matrix, axis=1)
    axes = rescale(matrix, -axis_powers[:, None]).T

    def terms(word: Array, phi: Array, noise: Array) -> Array:
        if isinstance(regressor, Design) and not regressor.resample:
            rows = (WORD * word + jnp.arange(WORD)) % len(regressor.whitened)
            phi = jnp.broadcast_to(regressor.whitened[rows][..., None], phi.shape)
        elif is_built_in(regressor) and not isinstance(regressor, Design):
            phi = phi * jnp.diagonal(matrix)[None, :, None]
        else:
            phi = contract("tis,ij->tjs", phi, matrix)
        return packed_products(phi, rescale(noise, -noise_power))

    def ends(sums: Products) -> Endpoints:
        found = box_of(sums, axes, wins.T, settings.q, settings.work.outer)
        powers = (noise_power + axis_powers)[:, None]
        lower, upper, estimate, radius = jax.tree.map(lambda x: rescale(x, powers), found[:4])
        radius = None if radius is None else jnp.maximum(radius, 0)
        return Endpoints(lower, upper, estimate, radius, found.covered)

    return _Kernel(terms, ends)


def run_chunk(
    inputs: Inputs,
    indices: Int[Array, " chunk"],
    report: Callable[[Endpoints], Any],
    settings: Settings,
    schedule: Schedule,
    leg: Leg | None = None,
) -> Any:
    """`report` of the trajectories `indices`, as (sizes, ..., chunk) arrays, measured from θ*."""
    seeds = jax.vmap(lambda j: streams.folded_seed(inputs.key, j), out_axes=1)(indices)

    def each(function: Callable[[Array], Any]) -> Any:
        return jax.vmap(function, in_axes=1, out_axes=-1)(seeds)

    wins = wins_ties(each(lambda seed: draw_priority(seed, settings.m)))
    make_kernel = _scalar_kernel if settings.work.d is None else _vector_kernel
    kernel = make_kernel(inputs, wins, settings)

    def word_of_each(word: Array) -> tuple[Array, Any]:
        terms = kernel.terms(word, *each(lambda seed: draw_rows(seed, inputs.scenario, word)))
        return each(lambda seed: draw_word(seed, word, settings.m, settings.pinned)), terms

    like = varying(jnp.zeros(len(indices), inputs.dtype), inputs, indices)
    return report_prefixes(
        word_of_each,
        inputs.sizes,
        lambda sums: report(kernel.ends(sums)),
        like,
        settings.work,
        schedule,
        leg,
    )
