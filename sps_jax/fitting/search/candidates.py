"""The points that a search tries next."""

from collections.abc import Callable

import numpy as np

from .problem import Metric, Problem, unit_vectors


class Candidates:
    """Random steps from known members. `objectives(points)` has a column for each endpoint."""

    def __init__(
        self,
        problem: Problem,
        metric: Metric,
        objectives: Callable[[np.ndarray], np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._start, self._count = problem.start, problem.candidates
        self._metric, self._objectives, self._rng = metric, objectives, rng

    def initial(self) -> np.ndarray:
        """The start, and points at growing distances from it in random directions."""
        d = len(self._start)
        rays = unit_vectors(self._rng.normal(size=(4 * self._count, d))) @ self._metric.frame.T
        lengths = np.geomspace(0.02, 2 + d**0.5, len(rays))[:, None]
        return np.vstack([self._start, self._start + lengths * rays])

    def exploring(self, members: np.ndarray) -> np.ndarray:
        """Points about the members that lie farthest in random directions, and about any others.

        A set may have thin arms, which need not start near any endpoint.
        """
        rng, d = self._rng, len(self._start)
        count, offsets = self._count * min(d, 4), members - self._start
        distances = rng.normal(size=(count, d)) @ self._metric.inverse @ offsets.T
        take_farthest = rng.random(count) < 0.7
        chosen = np.where(
            take_farthest, distances.argmax(1), rng.integers(len(members), size=count)
        )

        bases = offsets[chosen]
        outward, sideways = 10 ** rng.uniform(-2, -0.3, (2, count, 1))
        shifts = rng.normal(size=(count, d)) @ self._metric.frame.T / d**0.5
        steps = outward * bases + sideways * (shifts + bases - rng.permutation(bases))

        # Differences alone stay within an arm that is flat, however thin it is.
        others = members[rng.integers(len(members), size=count)]
        differences = 10 ** rng.uniform(-1, 0.3, (count, 1)) * (members[chosen] - others)
        return members[chosen] + np.where(rng.random((count, 1)) < 0.3, differences, steps)

    def _ascent(self, points: np.ndarray, frames: np.ndarray, endpoints: np.ndarray) -> np.ndarray:
        """The direction, in each point's frame, in which its endpoint's objective grows fastest."""
        count, d = points.shape
        probes = points[:, None] + 1e-3 * np.pad(frames.mT, [(0, 0), (1, 0), (0, 0)])
        values = self._objectives(probes.reshape(-1, d)).reshape(count, d + 1, -1)
        own = values[np.arange(count), :, endpoints]
        return unit_vectors(own[:, 1:] - own[:, :1])

    def improving(
        self, populations: np.ndarray, endpoints: np.ndarray, step_sizes: np.ndarray
    ) -> np.ndarray:
        """New points for these `endpoints`, from `populations` that are sorted best first."""
        rng, (count, size, d) = self._rng, populations.shape
        shape, each = (count, self._count), np.arange(count)[:, None]
        frames = self._metric.frames_at(populations[:, 0])
        ascent = self._ascent(populations[:, 0], frames, endpoints)[:, None]

        length = step_sizes[:, None, None] * 10 ** (-2.3 * rng.random((*shape, 1)))
        across = rng.normal(size=(*shape, d)) / d**0.5
        across -= ascent * (across * ascent).sum(-1, keepdims=True)
        sideways = np.minimum(length**0.5, 1) * 10 ** rng.uniform(-1.2, 0.3, (*shape, 1))
        steps = (length * ascent + sideways * across) @ frames.mT

        bases = populations[each, (size * rng.random(shape) ** 3).astype(int)]
        first, second = populations[each, rng.integers(size, size=(2, *shape))]
        take_difference = rng.random((*shape, 1)) < 0.3
        differences = steps / 10 + rng.random((*shape, 1)) * (first - second)
        points = bases + np.where(take_difference, differences, steps)

        bent = (length[..., 0] > 0.1) & (rng.random(shape) < 0.8)
        points[bent] = self._metric.onto_ridge(bases[bent], points[bent])
        return points.reshape(-1, d)
