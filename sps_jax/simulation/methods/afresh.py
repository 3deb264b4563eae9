"""The methods without running sums: they work out each size from the whole trajectory.

The later rows are replaced by zeros, so there is one program for all sizes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ...kernels import streams
from ...kernels.floats import TIE_ROUNDINGS
from ...kernels.streams import Purpose
from ...method.endpoints import Endpoints
from ...method.perturbations import Perturbations
from ...regions.linear.ellipsoids import Ellipsoid, endpoints_of_ellipsoid
from ...regions.linear.marginal import weight_of_instruments
from ...regions.linear.region import Region, reduce_rows
from ..chunk import Chunk, chunk_of
from ..inputs import Inputs
from ..process import Trajectory
from ..rounding import Recovered, grade_endpoints, grade_rows, recover_noise
from ..sources import keys_of
from .base import Load, Method
from .marginal import blocks_in, focused_extents, signs_at


@dataclasses.dataclass(frozen=True)
class Afresh(Method):
    """For trajectories of so many `rows`."""

    rows: int

    def randomness(self, inputs: Inputs, key: Array) -> Any:
        """What the method draws for the trajectory with this key."""
        raise NotImplementedError

    def at_size(
        self, inputs: Inputs, drawn: Any, data: Trajectory, recovered: Recovered, n: Array
    ) -> list[Endpoints]:
        """Each level's endpoints, from the first n rows of one trajectory."""
        raise NotImplementedError

    def grades(self, data: Trajectory, recovered: Recovered) -> Int[Array, " rows"]:
        """Those of the rounding in each prefix of one trajectory."""
        return grade_rows(data.phi if data.instruments is None else data.instruments, recovered)

    def load(self, n: int) -> Load:
        d, m = self.parameters, self.levels.m
        return Load(whole=n * (22 * d + d * d + 2 * m + 6) + 30 * m * d * d)

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        source, keys = inputs.source, keys_of(inputs.key, indices)
        data = source.trajectories(keys, self.rows, self.sum_dtype)
        recovered = jax.vmap(lambda x: recover_noise(x, source.theta, self.sum_dtype))(data)
        grades = jax.vmap(self.grades, out_axes=-1)(data, recovered)
        drawn = jax.vmap(lambda key: self.randomness(inputs, key))(keys)

        def at_size(n: Array) -> tuple[Chunk, ...]:
            def first_rows(values: Array) -> Array:
                return jnp.where(lax.broadcasted_iota(jnp.int32, values.shape, 0) < n, values, 0)

            def of_one(drawn: Any, *rows: Any) -> list[Endpoints]:
                data, recovered = jax.tree.map(first_rows, rows)
                return self.at_size(inputs, drawn, data, recovered, n)

            found = jax.vmap(of_one, out_axes=-1)(drawn, data, recovered)
            chunks = [chunk_of(x, with_estimate=self.with_estimate) for x in found]
            chunks = jax.tree.map(
                lambda x: x.astype(self.dtype) if x.dtype.kind == "f" else x, chunks
            )
            return tuple(x._replace(rounding=grades[n - 1][None]) for x in chunks)

        return lax.map(at_size, inputs.sizes)


@dataclasses.dataclass(frozen=True)
class Instruments(Afresh):
    """The region's extents along each parameter, for a `Process` that gives instruments."""

    def randomness(self, inputs: Inputs, key: Array) -> Perturbations:
        labels = None if inputs.blocks is None else inputs.blocks.labels(self.rows)
        return signs_at(self.levels, 1, key, labels, self.rows)

    def at_size(
        self, inputs: Inputs, drawn: Perturbations, data: Trajectory, recovered: Recovered, n: Array
    ) -> list[Endpoints]:
        phi, instruments = (x.astype(self.sum_dtype).reshape(self.rows, -1) for x in data[1:])
        region = reduce_rows(drawn, recovered.noise, phi, instruments, n)  # So θ* is 0.
        regions = (dataclasses.replace(region, _q=q) for q in self.levels.qs)
        if not self.levels.marginal:
            return [self._endpoints(x, recovered.error) for x in regions]
        basis = jnp.linalg.qr(instruments)[0]
        weight = weight_of_instruments(basis, blocks_in(inputs, self.rows, n))
        axes, weights = jnp.eye(self.parameters, dtype=phi.dtype), weight.repeat(self.parameters)
        return [focused_extents(x.blurred(recovered.error), axes, weights) for x in regions]

    def _endpoints(self, region: Region, errors: Array) -> Endpoints:
        lower, upper, estimate = region.box()
        covered = region.blurred(errors).contains(jnp.zeros_like(region.estimate))[None]
        if not self.outer:
            return Endpoints(lower, upper, estimate, None, covered)
        outer = endpoints_of_ellipsoid(region.ellipsoid())
        # Where only the ellipsoid cannot be computed, all of space bounds the region.
        is_unknown = jnp.isnan(outer.radius) & ~jnp.isnan(lower)
        radius = jnp.where(is_unknown, jnp.inf, jnp.maximum(outer.radius, 0))
        outer_covered = outer.covered | is_unknown.any()
        return Endpoints(lower, upper, estimate, radius, covered, outer_covered, outer.directions)


def _of_intervals(lower: Array, upper: Array, estimate: Array | None = None) -> Endpoints:
    """From an interval for each parameter, which is measured from θ*."""
    if estimate is None:
        estimate = lower / 2 + upper / 2
    covered = (lower <= 0) & (upper >= 0)
    is_empty = (lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)
    has_failed = jnp.isnan(lower) | jnp.isnan(upper)
    lower = jnp.where(has_failed, jnp.nan, jnp.where(is_empty, jnp.inf, lower))
    upper = jnp.where(has_failed, jnp.nan, jnp.where(is_empty, -jnp.inf, upper))
    return Endpoints(lower, upper, estimate, None, covered)


@dataclasses.dataclass(frozen=True)
class Rival(Afresh):
    """A caller's own intervals, found in `sum_dtype`. An ellipsoid is its own outer one."""

    @property
    def verdicts(self) -> int:
        return 1 if self.outer else self.parameters

    @property
    def _own_rounding(self) -> float:
        """The relative error of a sum that the function takes."""
        return TIE_ROUNDINGS * float(jnp.finfo(self.sum_dtype).eps)

    def randomness(self, inputs: Inputs, key: Array) -> Array:
        return streams.default_key(streams.derive(streams.seed_of(key), Purpose.RIVAL))

    def at_size(
        self, inputs: Inputs, drawn: Array, data: Trajectory, recovered: Recovered, n: Array
    ) -> list[Endpoints]:
        assert inputs.rival is not None
        y, phi, theta = (x.astype(self.sum_dtype) for x in (*data[:2], inputs.source.theta.ravel()))
        given = [jnp.asarray(x, self.sum_dtype) for x in inputs.rival(drawn, y, phi, n)]
        if self.outer:
            found = endpoints_of_ellipsoid(Ellipsoid(given[0] - theta, *given[1:]))
            found = found._replace(radius=jnp.maximum(found.radius, 0))
        else:
            found = _of_intervals(*(x.ravel() - theta for x in given))
        return [found]

    def grades(self, data: Trajectory, recovered: Recovered) -> Int[Array, " rows"]:
        factor = max(1, self._own_rounding / float(jnp.finfo(data.y.dtype).eps))
        return super().grades(data, recovered._replace(error=factor * recovered.error))

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        """An interval may be much shorter than a standard error, so it is graded too."""
        (chunk,) = super().chunks(inputs, indices, cut)
        error = self._own_rounding * jnp.abs(inputs.source.theta).reshape(1, -1, 1)
        grades = grade_endpoints(jnp, chunk.lower, chunk.upper, error).max(1, keepdims=True)
        return (chunk._replace(rounding=jnp.maximum(chunk.rounding, grades)),)
