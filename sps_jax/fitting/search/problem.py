"""What a search is told of a set, and the local coordinates in which it takes its steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FAR = 1e3  # In units of the local metric. An endpoint beyond this has run on past the search.
_CORRECTIONS, _SETTLED = 5, 0.3


class Aim(NamedTuple):
    """The values that a map's tangents at `bases` take after these `steps`."""

    bases: np.ndarray
    steps: np.ndarray


class Problem(NamedTuple):
    """A set with the membership test `contains`, to be explored from `start`.

    Distances are measured by a smooth map of the points, in units of `scale`. With J its
    Jacobian, `linearised(points, aim)` gives JᵀJ at each point, and Jᵀe, where e is how far the map
    there is from any `aim`. An endpoint gets so many `candidates` a round. Then so many
    `climbs` polish it, of which each costs several times as much as all those rounds.

    If the set has flat parts that no random step would hit, `project(frame, points, counts)` moves
    each point onto a nearby face that lacks so many dimensions, by the distances of `frame`.
    Any `sketch(point)` is a far cheaper test of membership, which is nearly right near that point.
    No member lies outside any `bounds`, which are a row of lower and a row of upper ones. If a
    search meets those or finds nothing, it goes on from the points `restarts(members)`, which are
    the first few of one fixed list.
    """

    start: np.ndarray
    scale: float
    contains: Callable[[np.ndarray], np.ndarray]
    linearised: Callable[[np.ndarray, Aim | None], tuple[np.ndarray, np.ndarray]]
    candidates: int
    project: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray] | None = None
    sketch: Callable[[np.ndarray], Callable[[np.ndarray], np.ndarray]] | None = None
    bounds: np.ndarray | None = None
    restarts: Callable[[np.ndarray], np.ndarray] | None = None
    climbs: int = 1

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return points if self.bounds is None else np.clip(points, *self.bounds)


class Metric:
    """The columns of `frame` are orthogonal steps of length 1 from the start."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        gram = problem.linearised(problem.start[None], None)[0][0]
        self._floor = np.maximum(np.sqrt(np.diag(gram)) / FAR, 1e-150)
        self.frame = problem.scale * self._whitening(gram)
        self.inverse = np.linalg.pinv(self.frame * self._floor[:, None]) * self._floor

    def _whitening(self, grams: np.ndarray) -> np.ndarray:
        """Matrices L with LᵀJᵀJ L = I, but for directions in which the map is all but flat."""
        finite = np.isfinite(grams).all((-2, -1), keepdims=True)
        grams = np.where(finite, grams, np.diag(self._floor**2) * FAR**2)
        lengths = np.maximum(np.sqrt(np.einsum("...ii->...i", grams)), self._floor)
        values, axes = np.linalg.eigh(grams / lengths[..., None] / lengths[..., None, :])
        return axes / np.sqrt(np.maximum(values, 1e-14))[..., None, :] / lengths[..., None]

    def frames_at(self, points: np.ndarray) -> np.ndarray:
        """The like of `frame` at each point."""
        grams, _ = self._problem.linearised(points, None)
        frames = self._problem.scale * self._whitening(grams)
        return np.broadcast_to(frames, (len(points), *self.frame.shape))

    def onto_ridge(self, bases: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Take the steps from `bases` to `points` in the map's values, where ridges are straight.

        Each point follows Gauss-Newton corrections for as long as they shrink.
        """
        steps, points = points - bases, self._problem.clipped(points).copy()
        before, last = points.copy(), np.full(len(points), np.inf)
        active = np.arange(len(points))
        for _ in range(_CORRECTIONS):
            if not len(active):
                break
            aim = Aim(bases[active], steps[active])
            grams, slopes = self._problem.linearised(points[active], aim)
            local = self._whitening(grams)
            errors = local.mT @ slopes[..., None]
            sizes = np.linalg.norm(errors, axis=(1, 2)) / self._problem.scale
            closer = sizes < last[active]
            points[active[~closer]] = before[active[~closer]]
            before[active], last[active] = points[active], sizes
            corrections = np.where(closer[:, None], (local @ errors)[..., 0], 0)
            points[active] = self._problem.clipped(points[active] - corrections)
            active = active[closer & (sizes > _SETTLED)]
        return points


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Each vector over its length; one without a finite length stays zero."""
    vectors = np.nan_to_num(vectors, posinf=0, neginf=0)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths, lengths, 1)


def two_sided(values: np.ndarray) -> np.ndarray:
    """(points, k) values as 2k objectives to maximise: first the negated ones. NaN is worst."""
    both = np.hstack([-values, values])
    return np.nan_to_num(both, nan=-np.inf, posinf=np.inf, neginf=-np.inf)


def flat_metric(problem: Problem) -> Callable[[np.ndarray, Aim | None], Any]:
    """A `linearised` that is everywhere what the problem's is at the start."""
    gram = problem.linearised(problem.start[None], None)[0][0]
    return lambda points, _: (gram[None], np.zeros_like(points))
