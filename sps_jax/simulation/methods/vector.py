"""The region's extent along each of several parameters, from running sums of φφᵀ and φw."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ...kernels.packed_signs import WORD
from ...kernels.prefix_sums import Cut, cut_time
from ...kernels.sharding import varying
from ...kernels.sums import Products, packed_products, product_count
from ...method.endpoints import Endpoints
from ...regions.linear.bases import Basis
from ...regions.linear.doubts import Conditioning
from ...regions.linear.extents import extents_of
from ..chunk import FAILED, Chunk
from ..inputs import Inputs
from ..sources import Frame
from .base import Load
from .walk import Walk


def _failed(like: Chunk) -> Chunk:
    nothing = jax.tree.map(lambda x: jnp.full_like(x, jnp.nan), like._replace(outcome=None))
    return nothing._replace(outcome=jnp.full_like(like.outcome, FAILED))


@dataclasses.dataclass(frozen=True)
class Vector(Walk):
    """For a vector θ. `conditioning` is what is known of its regressors."""

    conditioning: Conditioning

    terms = staticmethod(packed_products)

    def solve(self, sums: Products, if_tied: Array, frame: Frame) -> list[Endpoints]:
        options: Any = {"outer": self.outer, "conditioning": self.conditioning}
        wins = if_tied.T < 0
        return list(extents_of(sums, frame.axes, wins, self.levels.qs, frame.blur, **options))

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        """A `Design` takes a walk for each stretch of sizes, which has a basis of its own."""
        if inputs.stretches is None:
            return super().chunks(inputs, indices, cut)
        bases, numbers = inputs.stretches

        @jax.jit  # It is traced once, for its shapes too.
        def walk(basis: Basis) -> tuple[Chunk, ...]:
            return Walk.chunks(self, inputs.in_basis(basis), indices, cut)

        def fill_stretch(found: Any, stretch: tuple[Array, Basis]) -> tuple[Any, None]:
            number, basis = stretch
            is_own = (numbers == number)[:, None, None]
            return jax.tree.map(lambda *x: jnp.where(is_own, *x), walk(basis), found), None

        like = walk(jax.tree.map(lambda x: x[0], bases))  # Its values are not used.
        start = varying(tuple(map(_failed, like)), like)
        return lax.scan(fill_stretch, start, (jnp.arange(len(bases.axes)), bases))[0]

    def load(self, n: int) -> Load:
        d, packed = self.parameters, product_count(self.parameters)
        solving = 2 * packed + (3 * d if d <= 3 else 4 * d * d) + 12 * d * d * self.outer
        return Load(packed, packed, solving, gathered=2 * WORD * packed)

    def cut(self, sizes: np.ndarray, signs: int) -> Cut:
        signs = signs * 16 // max(16, product_count(self.parameters))
        return cut_time(sizes, self.levels.m + 1, signs)._replace(group=WORD)
