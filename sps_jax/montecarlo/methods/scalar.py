"""The paper's interval, from U and A over the two halves of each sign vector."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.endpoints import Endpoints, endpoints_of, tie_marks
from ...kernels import centring
from ...kernels.prefix_sums import Cut, cut_time
from ...kernels.selection import copies_held
from ...kernels.sums import Running, Terms, unless_faint
from ..rows import Frame
from .base import Load
from .walk import Walk


@dataclasses.dataclass(frozen=True)
class Scalar(Walk):
    """For a scalar θ."""

    def unit_powers(self, noise: Array, phi: Array) -> tuple[Array, Array]:
        noise_power, phi_power = centring.unit_powers(noise, phi)  # Those of `interval`.
        return noise_power, phi_power[None]

    def terms(self, phi: Array, noise: Array) -> Terms:
        phi = unless_faint(phi[:, 0])
        return Terms(moment=phi * noise, energy=phi * phi)

    def solve(self, sums: Running, if_tied: Array, frame: Frame) -> list[Endpoints]:
        for_sizes = range(1, sums.totals.ndim - 1)  # The sums may be of many sizes at once.
        if_tied, blur = (jnp.expand_dims(x, for_sizes) for x in (if_tied, frame.blur))
        found = endpoints_of(sums, if_tied, self.levels.qs, self.levels.side, blur[0])
        return jax.tree.map(lambda x: x[..., None, :], found)  # An axis for the one parameter.

    def marked_ties(self, wins: Array) -> Array:
        return tie_marks(wins, self.sum_dtype)

    def load(self, n: int) -> Load:
        return Load(self.levels.m, sums=4, terms=2, solving=2 + copies_held(self.levels.qs))

    def cut(self, sizes: np.ndarray, signs: int) -> Cut:
        # With many sign vectors, long steps and few series at a time take the fewest launches.
        m = self.levels.m
        return cut_time(sizes, m + 1, signs * min(max(1, m // 100), 8))
