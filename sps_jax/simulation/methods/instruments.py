"""The region with instruments, by its extents along each parameter."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ...method.endpoints import Endpoints
from ...method.perturbations import Perturbations, draw_perturbations
from ...regions.linear.ellipsoids import endpoints_of_ellipsoid
from ...regions.linear.marginal import weight_of_instruments
from ...regions.linear.region import Region, reduce_rows
from ..inputs import Inputs
from ..process import Trajectory
from ..rounding import Recovered
from .afresh import Afresh
from .marginal import blocks_in, focused_extents


@dataclasses.dataclass(frozen=True)
class Instruments(Afresh):
    """For a `Process` that gives instruments."""

    def randomness(self, inputs: Inputs, key: Array) -> Perturbations:
        m, _, pinned, _, ties, _ = self.levels
        labels = None if inputs.blocks is None else inputs.blocks.labels(self.rows)
        return draw_perturbations(key, labels, n=self.rows, m=m, q=1, pinned=pinned, ties=ties)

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
        found = [focused_extents(x.blurred(recovered.error), axes, weights) for x in regions]
        return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(self.dtype), found)

    def _endpoints(self, region: Region, errors: Array) -> Endpoints:
        lower, upper, estimate = (x.astype(self.dtype) for x in region.box())
        covered = region.blurred(errors).contains(jnp.zeros_like(region.estimate))[None]
        if not self.outer:
            return Endpoints(lower, upper, estimate, None, covered)
        outer = endpoints_of_ellipsoid(region.ellipsoid())
        # Where only the ellipsoid cannot be computed, all of space bounds the region.
        is_unknown = jnp.isnan(outer.radius) & ~jnp.isnan(lower)
        radius = jnp.where(is_unknown, jnp.inf, jnp.maximum(outer.radius, 0)).astype(self.dtype)
        outer_covered = outer.covered | is_unknown.any()
        return Endpoints(lower, upper, estimate, radius, covered, outer_covered, outer.directions)
