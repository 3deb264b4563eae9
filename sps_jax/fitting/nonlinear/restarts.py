"""Further minima of a loss, from starts that are spread over the bounds.

A bound can stop an optimiser that is on its way to the answer, as at a phase of 0 when the answer
is just under 2π, and can cut a region into pieces.
"""

import contextlib
import dataclasses

import numpy as np

from .functions import Smooth, value_at
from .optimise import Limits, Minimum, descend, minimise

_SCATTERED = 8  # Starts at which every bounded parameter moves.
_SHARES = (0.05, 0.5, 0.95)  # Where in its range one parameter alone is put.
_REACH = 8  # A range with one end is so many times as long as the distance already gone.


def spread(start: np.ndarray, estimate: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Points within the `bounds`. A parameter that has none stays at the `estimate`."""
    from scipy.stats import qmc

    finite = np.isfinite(bounds)
    end = np.select(list(finite), list(bounds), estimate)
    gone = np.maximum(np.abs(start - end), np.abs(estimate - end))
    reach = _REACH * np.where(gone > 0, gone, 1) * finite.any(0)
    lower, upper = np.where(finite, bounds, [end - reach, end + reach])

    shares = qmc.Halton(len(start), seed=0).random(_SCATTERED)
    alone = [
        np.where(axis, lower + share * (upper - lower), estimate)
        for axis in np.eye(len(start), dtype=bool)[finite.any(0)]
        for share in _SHARES
    ]
    return np.vstack([*alone, lower + shares * (upper - lower)])


@dataclasses.dataclass(eq=False)
class Restarts:
    """They run when first needed. `minima` then has where each ended, the best first."""

    misfit: Smooth
    loss: str
    limits: Limits
    starts: np.ndarray
    minima: np.ndarray | None = None

    @np.errstate(all="ignore")
    def _loss_at(self, theta: np.ndarray) -> float:
        sizes = np.abs(value_at(self.misfit, theta))
        total = np.hypot.reduce(sizes) if self.loss == "squared" else sizes.sum()
        return float(total if np.isfinite(total) else np.inf)

    def _run(self) -> np.ndarray:
        if self.minima is None:
            ends = []
            for start in self.starts:
                with contextlib.suppress(ValueError):  # The model is not finite there.
                    ends.append(descend(self.misfit, start, self.loss, self.limits))
            self.minima = np.reshape(sorted(ends, key=self._loss_at), (-1, self.starts.shape[1]))
        return self.minima

    def improve(self, found: Minimum) -> Minimum:
        """A minimum that fits better by more than a trifle, or else `found` itself."""
        minima, loss, trifle = self._run(), self._loss_at(found.theta), 0.01 / len(found.residuals)
        if not len(minima) or self._loss_at(minima[0]) >= (1 - trifle) * loss:
            return found
        better = minimise(self.misfit, minima[0], self.loss, self.limits)
        return better if better.converged and self._loss_at(better.theta) < loss else found

    def rivals(self, members: np.ndarray) -> np.ndarray:
        """The minima that fit about as well as the outermost `members` do; all if there are none.

        Every stationary point is a member, however badly it fits, so membership cannot choose.
        """
        minima = self._run()
        if not len(members) or not len(minima):
            return minima
        outermost = members[np.unique([members.argmin(0), members.argmax(0)])]
        worst, losses = max(map(self._loss_at, outermost)), np.array([*map(self._loss_at, minima)])
        return minima[losses <= losses[0] + 2 * (worst - losses[0])]
