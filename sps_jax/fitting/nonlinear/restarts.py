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
    _losses: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))

    def _loss_at(self, theta: np.ndarray) -> float:
        sizes = np.abs(value_at(self.misfit, theta))
        with np.errstate(all="ignore"):
            total = np.hypot.reduce(sizes) if self.loss == "squared" else sizes.sum()
        return float(total if np.isfinite(total) else np.inf)

    def _run(self) -> np.ndarray:
        if self.minima is None:
            ends = []
            for start in self.starts:
                with contextlib.suppress(ValueError):  # The model is not finite there.
                    ends.append(descend(self.misfit, start, self.loss, self.limits))
            losses = np.array([self._loss_at(theta) for theta in ends])
            order = np.argsort(losses, kind="stable")
            self._losses = losses[order]
            self.minima = np.reshape(ends, (-1, self.starts.shape[1]))[order]
        return self.minima

    def improve(self, found: Minimum) -> Minimum:
        """A minimum that fits better by more than a trifle, or else `found` itself."""
        minima, trifle = self._run(), 0.01 / len(found.residuals)
        if not len(minima) or not self._losses[0] < (1 - trifle) * self._loss_at(found.theta):
            return found
        better = minimise(self.misfit, minima[0], self.loss, self.limits)
        is_better = better.converged and self._loss_at(better.theta) < self._loss_at(found.theta)
        return better if is_better else found

    def rivals(self, members: np.ndarray) -> np.ndarray:
        """The minima that fit about as well as the outermost `members` do; all if there are none.

        Every stationary point is a member, however badly it fits, so membership cannot choose.
        """
        minima = self._run()
        if not len(members) or not len(minima):
            return minima
        outermost = members[np.unique([members.argmin(0), members.argmax(0)])]
        worst, best = max(map(self._loss_at, outermost)), self._losses[0]
        return minima[self._losses <= best + 2 * (worst - best)]
