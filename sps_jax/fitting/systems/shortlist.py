"""A faster search of a system's region, from the linearisation of each sign vector's sum.

Only the longest few of the m sums decide whether a point is a member, and they change slowly with
θ. If q of those accept a point, it certainly is one. So a point costs a few rows, not all of them.
"""

from typing import Any

import jax
import numpy as np

from ...core.armax.region import PolynomialRegion
from ...core.models.region import Focus
from ...kernels.devices import true_float64
from ...kernels.loops import interruptible
from ...search.extent import find_extent
from ...search.problem import Metric, Problem, flat_metric
from ..common.float64 import FocusAt
from ..common.level import Level

_AUDIT_EVERY = 16  # One in so many rejections is checked against all rows.
_SHRINKAGES = np.array([1.06, 1.03, 1, 0.985, 0.97, 0.94, 0.9, 0.8])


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
        steps = 2 * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)]) @ self._metric.frame.T
        with true_float64():
            sums = (
                interruptible(
                    lambda x: self._region.sums_at(x, self._focus(x)), 1, problem.start + steps
                )
                / problem.scale
            )
        self._at_start, self._slopes = sums[0], (sums[1 : d + 1] - sums[d + 1 :]) / 4

    @property
    def _is_trusted(self) -> bool:
        worthwhile = 2 * self._rows < self._level.m and np.isfinite(self._slopes).all()
        return bool(worthwhile) and self._missed <= 1 + self._audited / 50

    def _focus(self, points: np.ndarray) -> Focus | None:
        return None if self._focus_at is None else self._focus_at(points)

    def _accepted_by(self, points: np.ndarray, rows: np.ndarray) -> Any:
        return self._region.accepted_by(points, rows, self._focus(points))

    def _squared_lengths(self, points: np.ndarray) -> np.ndarray:
        """Those of the linearised sums, as (points, m)."""
        offsets = (points - self._problem.start) @ self._metric.inverse.T
        sums = self._at_start + np.tensordot(offsets, self._slopes, 1)
        return np.asarray(np.einsum("prd,prd->pr", sums, sums))

    def _linearised_contains(self, points: np.ndarray) -> np.ndarray:
        lengths = self._squared_lengths(points)
        return np.asarray((lengths[:, 1:] > lengths[:, :1]).sum(1) >= self._level.q)

    def contains(self, points: np.ndarray) -> np.ndarray:
        if not self._is_trusted:
            return self._problem.contains(points)
        longest = np.argpartition(-self._squared_lengths(points)[:, 1:], self._rows, axis=1)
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

    def hints(self, rng: np.random.Generator) -> np.ndarray | None:
        """Points on the way to each endpoint of the linearised region, if that is bounded."""
        start, problem = self._problem.start, self._problem
        linearised = problem._replace(
            contains=self._linearised_contains, linearised=flat_metric(problem), candidates=48
        )
        tips = []
        for _ in range(1 + len(start) // 4):  # Each run may settle on another set of q rows.
            lower, upper, members = find_extent(linearised, lambda points: points, rng)
            if not np.isfinite([lower, upper]).all():
                return None
            tips.append(members[np.r_[members.argmin(0), members.argmax(0)]])
        members = np.vstack(tips)
        steps = members[np.r_[members.argmin(0), members.argmax(0)]] - start
        return np.asarray(start + (_SHRINKAGES[:, None, None] * steps).reshape(-1, len(start)))
