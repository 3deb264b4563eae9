"""The greatest score that a search finds on the surface where a function has a given value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .problem import Metric, Problem

_ROUNDS, _APPROACH = 12, 8


def best_on_surface(
    problem: Problem,
    score: Callable[[np.ndarray], np.ndarray],
    with_gradient: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    value: float,
    start: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """From the point `start`, which need not lie on it; -inf if the surface is never reached."""
    metric, d = Metric(problem), len(start)

    def towards(points: np.ndarray, frame: np.ndarray, target: float) -> tuple[np.ndarray, Any]:
        """A Newton step of the least length, and how long it was."""
        found, gradients = with_gradient(points)
        local = gradients @ frame
        steps = np.nan_to_num(local * ((target - found) / (local**2).sum(1))[:, None], nan=np.inf)
        moved = np.where(np.isfinite(steps).all(1, keepdims=True), points + steps @ frame.T, points)
        return problem.clipped(moved), np.linalg.norm(steps, axis=1)

    with np.errstate(all="ignore"):
        best, most = start[None], -np.inf
        for target in np.linspace(with_gradient(best)[0][0], value, _APPROACH + 1)[1:]:
            best = metric.onto_ridge(best, towards(best, metric.frames_at(best)[0], target)[0])

        for _ in range(_ROUNDS):
            frame, count = metric.frames_at(best)[0], 2 * problem.candidates
            lengths = np.r_[0, 10 ** rng.uniform(-1.3, 0.5, count - 1)][:, None]
            points = best + lengths * rng.normal(size=(count, d)) @ frame.T / d**0.5
            points = metric.onto_ridge(np.broadcast_to(best, points.shape), points)
            for _ in range(5):
                points, remaining = towards(points, frame, value)
            scores = np.where(remaining < 1e-4, score(points), -np.inf)
            if scores.max() >= most:
                most, best = (
                    scores.max(),
                    points[rng.choice(np.flatnonzero(scores == scores.max()), 1)],
                )
    return float(most)
