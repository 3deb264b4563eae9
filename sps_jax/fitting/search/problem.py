"""What a search is told of a set, and the local coordinates in which it takes its steps."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

OfPoints = Callable[[np.ndarray], np.ndarray]

FAR = 1e3  # In units of the metric. An endpoint beyond this has run on past the search.
_CORRECTIONS, _SETTLED = 5, 0.3


class Metric:
    """Distances by a smooth map of the points, in units of `scale`.

    `linear_parts` gives the map's values and (points, d, n) slopes, which are constant if it
    `is_linear`. The columns of a frame are orthogonal steps of length 1.
    """

    def __init__(
        self,
        linear_parts: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        start: np.ndarray,
        scale: float,
        bounds: np.ndarray | None = None,
        *,
        is_linear: bool = False,
    ) -> None:
        self._linear_parts, self.scale, self.is_linear = linear_parts, scale, is_linear
        self.bounds = np.array([[-np.inf], [np.inf]]) if bounds is None else bounds
        slopes = linear_parts(start[None])[1]
        self._size = slopes.size
        self._floor = np.maximum(np.hypot.reduce(slopes[0], axis=1) / FAR, 1e-150)
        self.frame = scale * self._whitening(slopes)[0]

    def at(self, start: np.ndarray) -> "Metric":
        return Metric(self._linear_parts, start, self.scale, self.bounds, is_linear=self.is_linear)

    def _whitening(self, slopes: np.ndarray) -> np.ndarray:
        """Matrices L with LᵀJᵀJ L = I, but for directions in which the map is all but flat."""
        grams = slopes @ slopes.mT
        finite = np.isfinite(grams).all((1, 2), keepdims=True)
        grams = np.where(finite, grams, np.diag(self._floor**2) * FAR**2)
        lengths = np.maximum(np.sqrt(np.einsum("pii->pi", grams)), self._floor)
        values, axes = np.linalg.eigh(grams / lengths[..., None] / lengths[:, None])
        return axes / np.sqrt(np.maximum(values, 1e-14))[:, None] / lengths[..., None]

    def walk(self, bases: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Take steps in their bases' frames, and in the map's values, where ridges are straight."""
        if self.is_linear:
            return np.asarray(bases + steps @ self.frame.T)
        count = min(len(bases), math.ceil(len(bases) * self._size / 2**22))
        parts = zip(np.array_split(bases, count), np.array_split(steps, count), strict=True)
        return np.vstack([self._walk(*part) for part in parts])

    def _walk(self, bases: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each point follows Gauss-Newton corrections for as long as they shrink."""
        values, slopes = self._linear_parts(bases)
        steps = self.scale * np.einsum("pij,pj->pi", self._whitening(slopes), steps)
        aims = values + (steps[:, None] @ slopes)[:, 0]
        points = np.clip(bases + steps, *self.bounds)
        active, last = np.arange(len(points)), np.inf
        for _ in range(_CORRECTIONS):
            values, slopes = self._linear_parts(points[active])
            whitening = self._whitening(slopes)
            errors = whitening.mT @ (slopes @ (values - aims[active])[..., None])
            sizes = np.linalg.norm(errors / self.scale, axis=(1, 2))
            corrected = np.clip(points[active] - (whitening @ errors)[..., 0], *self.bounds)
            is_closer = sizes < last
            points[active[is_closer]] = corrected[is_closer]
            if not (goes_on := is_closer & (sizes > _SETTLED)).any():
                break
            active, last = active[goes_on], sizes[goes_on]
        return points


class Problem(NamedTuple):
    """A set with the membership test `contains`, to be explored from `start`.

    Each endpoint gets so many `climbs` by a `population`, to a `tolerance` that is a share of its
    interval's width. If the set has flat parts that no random step would hit, `snap` moves points
    onto them. A `sketch(point)` is a far cheaper test, which is nearly right near that point. If a
    search meets its bounds or finds nothing, it goes on from the points `restarts(members)`, which
    are the first few of one fixed list.
    """

    start: np.ndarray
    contains: OfPoints
    metric: Metric
    population: int
    climbs: int = 1
    tolerance: float = 0.002
    snap: OfPoints | None = None
    sketch: Callable[[np.ndarray], OfPoints] | None = None
    restarts: OfPoints | None = None

    def members_among(self, points: np.ndarray) -> np.ndarray:
        points = np.clip(points, *self.metric.bounds)
        if self.snap is not None:
            points = np.vstack([points, np.unique(self.snap(points), axis=0)])
        return points[self.contains(points)]

    def sketched_at(self, point: np.ndarray) -> "Problem":
        """The set as its sketch has it; or as it is, if there is none."""
        if self.sketch is None:
            return self
        straight = copy.copy(self.metric)
        straight.is_linear = True
        return self._replace(contains=self.sketch(point), metric=straight, snap=None, sketch=None)

    def confirmed(self, points: np.ndarray) -> np.ndarray:
        """Members at `points` that a sketch may have accepted, or a little nearer to the start."""
        if self.sketch is None:
            return points
        members = [points[:0]]
        for share in (0, 0.002, 0.006, 0.015, 0.04, 0.15):
            if len(points):
                nearer = points + share * (self.start - points)
                is_member = self.contains(nearer)
                members.append(nearer[is_member])
                points = points[~is_member]
        return np.vstack(members)
