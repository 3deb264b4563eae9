"""What the methods without running sums share: they work out each size from the whole trajectory.

The later rows are replaced by zeros, so there is one program for all sizes.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from ...method.endpoints import Endpoints
from ..chunk import Chunk, chunk_of
from ..inputs import Inputs
from ..process import Trajectory
from ..rounding import Recovered, grade_rows, recover_noise
from ..sources import keys_of
from .base import Load, Method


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
            chunks = (chunk_of(x, with_estimate=self.with_estimate) for x in found)
            return tuple(x._replace(rounding=grades[n - 1][None]) for x in chunks)

        return lax.map(at_size, inputs.sizes)
