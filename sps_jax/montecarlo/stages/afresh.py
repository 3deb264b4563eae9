"""The second stage where there are no running sums: for instruments, and for a rival's interval.

Each size is worked out afresh from the whole trajectory, with zeros in place of the later rows. So
there is one program for all sizes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ...core.linear.region import reduce_rows
from ...core.perturbations import Perturbations, draw_perturbations
from ...core.reaches import Endpoints
from ...kernels import streams
from ...kernels.streams import Purpose
from ..draws import trajectories_of
from ..job import Drawing, Inputs, Rival, Work
from ..process import Trajectory
from ..rounding import Recovered, endpoints_are_lost, recover_noise
from .summarise import marked
from .walk import Report


def _first_rows(data: Trajectory, n: Array) -> Trajectory:
    def masked(rows: Array) -> Array:
        return jnp.where(lax.broadcasted_iota(jnp.int32, rows.shape, 0) < n, rows, 0)

    return jax.tree.map(masked, data)


def _by_rival(
    rival: Rival, key: Array, data: Trajectory, n: Array, theta: Array
) -> list[Endpoints]:
    """Each parameter's interval, measured from θ*."""
    own_key = streams.default_key(streams.derive(streams.seed_of(key), Purpose.RIVAL))
    lower, upper = (
        jnp.atleast_1d(jnp.asarray(x, theta.dtype) - theta)
        for x in rival.function(own_key, data.y, data.phi, n)
    )
    covered, is_empty = (lower <= 0) & (upper >= 0), lower > upper
    lower = jnp.where(jnp.isnan(upper), jnp.nan, jnp.where(is_empty, jnp.inf, lower))
    upper = jnp.where(is_empty, -jnp.inf, upper)
    return [
        Endpoints(lower[j], upper[j], (lower[j] + upper[j]) / 2, None, covered[j])
        for j in range(len(lower))
    ]


def _by_region(
    p: Perturbations, data: Trajectory, errors: Array, n: Array, theta: Array, work: Work
) -> list[Endpoints]:
    """Each level's extents, measured from θ*, since `data` has the noise in place of y."""
    noise, phi, instruments = (x.astype(work.sum_dtype) for x in data)
    columns = (x.reshape(len(noise), -1) for x in (phi, instruments))
    region = reduce_rows(p, noise, *columns, n)

    def result(values: Array) -> Array:
        return values.astype(work.dtype).reshape(theta.shape)

    def at_level(q: int) -> Endpoints:
        own = dataclasses.replace(region, _q=q)
        lower, upper, estimate = map(result, own.box())
        radius = None
        if work.outer:
            ellipsoid = own.ellipsoid()
            squares = jnp.maximum(ellipsoid.radius, 0) * jnp.diag(jnp.linalg.inv(ellipsoid.shape))
            radius = result(jnp.sqrt(squares))
        covered = own.blurred(errors).contains(jnp.zeros_like(own.estimate))
        return Endpoints(lower, upper, estimate, radius, covered)

    return [at_level(q) for q in work.qs]


def each_size_afresh(
    inputs: Inputs, indices: Int[Array, " series"], report: Report, work: Work, drawing: Drawing
) -> tuple[Any, ...]:
    """For each level, or each of a rival's parameters, what `walk` gives."""
    rows, theta = work.rows, jnp.asarray(inputs.source.theta)
    assert rows is not None
    with jax.enable_x64(drawing.x64):
        keys, data = trajectories_of(inputs.source, inputs.key, indices, rows)
    recovered = jax.vmap(lambda x: recover_noise(x, theta, work.sum_dtype))(data)
    labels = None if inputs.blocks is None else inputs.blocks.labels(rows)

    def perturbations(key: Array) -> Perturbations:
        return draw_perturbations(key, labels, n=rows, m=work.m, q=1, pinned=drawing.pinned)

    def of_one(own: Any, data: Trajectory, found: Recovered, n: Array) -> list[Any]:
        """Each group's endpoints, and whether they are lost in rounding."""
        is_lost = found.is_lost[n - 1]
        if inputs.rival is None:
            errors = jnp.where(found.is_slight & (jnp.arange(rows) < n), found.error, 0)
            noise = _first_rows(data._replace(y=found.noise), n)
            return [(x, is_lost) for x in _by_region(own, noise, errors, n, theta, work)]
        intervals = _by_rival(inputs.rival, own, _first_rows(data, n), n, theta)
        return [
            (x, is_lost | endpoints_are_lost(x.lower, x.upper, value))
            for x, value in zip(intervals, jnp.atleast_1d(theta), strict=True)
        ]

    randomness = jax.vmap(perturbations)(keys) if inputs.rival is None else keys

    def at_size(n: Array) -> tuple[Any, ...]:
        groups = jax.vmap(of_one, (0, 0, 0, None), out_axes=-1)(randomness, data, recovered, n)
        return tuple(marked(report(endpoints), is_lost) for endpoints, is_lost in groups)

    return lax.map(at_size, inputs.sizes)
