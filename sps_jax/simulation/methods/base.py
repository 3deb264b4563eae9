"""What the runner asks of a method."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Int

from ...kernels.prefix_sums import Cut
from ...method.perturbations import Ties
from ...method.sides import Side
from ..chunk import Chunk
from ..inputs import Inputs


class Levels(NamedTuple):
    """The levels 1 - q/m, which share their signs. `pinned` is the paper's A4.

    A rival has one level, with m = q = 0. With `marginal`, each parameter has its own verdict.
    """

    m: int = 0
    qs: tuple[int, ...] = (0,)
    pinned: bool = False
    side: Side = "both"
    ties: Ties = "random"
    marginal: bool = False


class Load(NamedTuple):
    """About how many numbers one series holds, from which the runner sizes its chunks.

    Attributes:
        sums: Those that each sign vector carries from row to row.
        terms: Those that each row adds.
        solving: Those that each sign vector needs, at each size that is being solved.
        gathered: Those that all of them share, at each such size.
        whole: Those that are held whatever the platform, as for a whole trajectory.
    """

    sums: int = 4
    terms: int = 0
    solving: int = 0
    gathered: int = 0
    whole: int = 0


@dataclasses.dataclass(frozen=True)
class Method:
    """All that fixes a simulation's programs.

    Attributes:
        dtype, sum_dtype: The type of the draws and the results, and that of the work between them.
        outer: Whether a result has an outer interval or ellipsoid.
        with_estimate: Whether it has the estimate, in place of the size of that ellipsoid.
    """

    dtype: np.dtype
    sum_dtype: np.dtype
    parameters: int
    outer: bool
    with_estimate: bool
    levels: Levels

    @property
    def verdicts(self) -> int:
        """How many sets of a result can each hold θ* or miss it."""
        return self.parameters if self.levels.marginal else 1

    @property
    def measures(self) -> dict[str, int]:
        """The names of those that a result has, and how many values each takes."""
        each = dict.fromkeys(["deviation", "width", *["outer_width"] * self.outer], self.parameters)
        has_ellipsoid = self.outer and self.parameters > 1
        return each | {"outer_diameter": 1, "outer_mean_radius": 1} if has_ellipsoid else each

    @property
    def result_bytes(self) -> int:
        """About those of one trajectory, at one size and level."""
        values = sum(self.measures.values()) + self.with_estimate * self.parameters
        return values * self.dtype.itemsize + self.verdicts

    def load(self, n: int) -> Load:
        """For trajectories of n rows."""
        raise NotImplementedError

    def cut(self, sizes: np.ndarray, signs: int) -> Cut | None:
        """The rows in steps of about so many `signs`, if the method takes them in steps."""
        return None

    def chunks(self, inputs: Inputs, indices: Int[Array, " series"], cut: Any) -> tuple[Chunk, ...]:
        """Each level's result for the trajectories with these numbers."""
        raise NotImplementedError
