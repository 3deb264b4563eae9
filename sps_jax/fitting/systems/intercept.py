"""Minimising with the intercept solved for at every step (variable projection).

With an unknown start, a pole of F or D at 1 makes the intercept part of the initial state. Near
that pole only a huge intercept has an effect, which is a drift. An optimiser that moves the
intercept in steps would have to take it through infinity to bring the pole to the other side of 1.
"""

import dataclasses

import numpy as np

from ..nonlinear.functions import Smooth, with_jacobian
from ..nonlinear.optimise import minimise


def _multiples(column: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The multiple of `column` that is nearest to each of the (n, ...) `targets`."""
    return np.asarray(column @ targets / (column @ column or 1.0))


@dataclasses.dataclass(frozen=True, eq=False)
class _AtBestIntercept:
    """A `Smooth` function of all parameters but the first, in which `misfit` is linear."""

    misfit: Smooth

    @property
    def size(self) -> int:
        return self.misfit.size

    def completed(self, others: np.ndarray) -> np.ndarray:
        residuals, jacobian = with_jacobian(self.misfit, np.r_[0, others])
        return np.asarray(np.r_[-_multiples(jacobian[:, 0], residuals), others])

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.linear_parts(points)[0]

    def linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self.misfit.linear_parts(np.array([self.completed(x) for x in points]))
        projected = [x[1:] - np.outer(_multiples(x[0], x[1:].T), x[0]) for x in slopes]
        return values, np.array(projected)


def improved_start(misfit: Smooth, start: np.ndarray) -> np.ndarray:
    """Where the optimiser gets to from `start`, with the best intercept at each step."""
    profile = _AtBestIntercept(misfit)
    return profile.completed(minimise(profile, start[1:]).theta)
