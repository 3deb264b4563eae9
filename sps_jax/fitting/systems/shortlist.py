"""A faster search of a system's region, from the linearisation of each sign vector's sum.

Only the longest few of the m sums decide whether a point is a member, and they change slowly with
θ. If q of those accept a point, it certainly is one. So a point costs a few rows, not all of them.
The linearised sums also give a sketch of the region, whose points cost no simulation at all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ...kernels.devices import true_float64
from ...kernels.loops import interruptible
from ...regions.armax.region import PolynomialRegion
from ...regions.models.region import Focus
from ..common.float64 import FocusAt
from ..common.level import Level
from ..search.problem import Metric, Problem

_AUDIT_EVERY = 16  # One in so many rejections is checked against all rows.


class _Linearised(NamedTuple):
    """Each row's (d, m) `sums` at a `point`, and their `slopes` by the parameters."""

    point: np.ndarray
    sums: np.ndarray
    slopes: np.ndarray

    def squared_lengths(self, points: np.ndarray) -> np.ndarray:
        """As (points, m)."""
        sums = self.sums + np.tensordot(points - self.point, self.slopes, 1)
        return np.asarray(np.einsum("pdr,pdr->pr", sums, sums))


class Shortlist:
    """A membership test that never errs outward, and gives way to `problem`'s if it errs inward."""

    def __init__(
        self, region: PolynomialRegion, level: Level, problem: Problem, focus_at: FocusAt | None
    ) -> None:
        self._focus_at = focus_at
        self._problem, self._level, self._metric = problem, level, Metric(problem)
        self._rows = min(2 * level.q + 5, level.m - 1)
        self._rejected = self._audited = self._missed = 0
        with true_float64():
            self._region = jax.device_put(region)
        d = len(problem.start)
        self._batch = min(16, region.points_at_once(d) * level.m // self._rows)
        self._latest = self._linearised(problem.start, step=2)

    def _linearised(self, point: np.ndarray, step: float) -> _Linearised:
        """By central differences, of this length in the search's metric."""
        d = len(point)
        points = (
            point + step * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)]) @ self._metric.frame.T
        )
        with true_float64():
            sums = interruptible(lambda x: self._region.sums_at(x, self._focus(x)), 1, points)
        sums = sums.mT / self._problem.scale
        slopes = (sums[1 : d + 1] - sums[d + 1 :]) / (2 * step)
        return _Linearised(point, sums[0], np.tensordot(self._metric.inverse.T, slopes, 1))

    @property
    def _is_trusted(self) -> bool:
        worthwhile = 2 * self._rows < self._level.m and np.isfinite(self._latest.slopes).all()
        return bool(worthwhile) and self._missed <= 1 + self._audited / 50

    def _focus(self, points: np.ndarray) -> Focus | None:
        return None if self._focus_at is None else self._focus_at(points)

    def _accepted_by(self, points: np.ndarray, rows: np.ndarray) -> Any:
        return self._region.accepted_by(points, rows, self._focus(points))

    def sketch(self, point: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The test with the sums linearised at `point`, which from now on also picks the rows."""
        linearised = self._latest = self._linearised(point, step=0.1)

        def contains(points: np.ndarray) -> np.ndarray:
            lengths = linearised.squared_lengths(points)
            return np.asarray((lengths[:, 1:] > lengths[:, :1]).sum(1) >= self._level.q)

        return contains

    def contains(self, points: np.ndarray) -> np.ndarray:
        if not self._is_trusted:
            return self._problem.contains(points)
        lengths = self._latest.squared_lengths(points)
        longest = np.argpartition(-lengths[:, 1:], self._rows, axis=1)
        with true_float64():
            rows = longest[:, : self._rows]
            found = interruptible(self._accepted_by, self._batch, points, rows)

        rejected = np.flatnonzero(~found)
        audited = rejected[-self._rejected % _AUDIT_EVERY :: _AUDIT_EVERY]
        self._rejected += len(rejected)
        if len(audited):
            found[audited] = self._problem.contains(points[audited])
            self._audited, self._missed = (
                self._audited + len(audited),
                self._missed + found[audited].sum(),
            )
        if not self._is_trusted:
            found[rejected] = self._problem.contains(points[rejected])
        return np.asarray(found)
