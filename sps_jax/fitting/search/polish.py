"""The last per cent of an endpoint, where the boundary has sharp corners and many bumps.

Steps from the best member alone jam in a corner, or stop on the first bump. So a whole population
climbs from the set's interior. Its steps are differences of members, which have the shape of the
set's tip, and they come from tips of every depth, so that some reach the next bump.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .problem import Problem

_ROUNDS, _PATIENCE = 80, 5
_TOLERANCE = 0.002  # As a share of the width.
_SKETCHES = 6
# Shares of the way from the start to a sketch's tip.
_NEARLY, _WELL_WITHIN = (1, 0.999, 0.998, 0.997), (0.99, 0.97, 0.9)


class Climb(NamedTuple):
    """How to raise one `objective`: the best `population` members get `trials` a round.

    `width` is that of the endpoint's interval.
    """

    members_among: Callable[[np.ndarray], np.ndarray]
    objective: Callable[[np.ndarray], np.ndarray]
    width: float
    population: int
    trials: int
    rng: np.random.Generator

    def _next_points(self, ranked: np.ndarray, least: float) -> np.ndarray:
        """A step that would fall below the population's `least` score is reversed."""
        rng, size = self.rng, min(self.population, len(ranked))
        depths = np.geomspace(size, len(ranked), self.trials)
        a, b, c, d = ranked[(depths * rng.random((4, self.trials))).astype(int)]
        steps = rng.uniform(0.1, 0.7, (self.trials, 1)) * (a - b + c - d)
        bases = ranked[rng.integers(size, size=self.trials)]
        falls = self.objective(bases + steps) < least
        return np.asarray(bases + np.where(falls[:, None], -steps, steps))

    def run(self, points: np.ndarray) -> np.ndarray:
        """Climb from the members among these `points`, if there are any."""
        members = self.members_among(points)
        return self._run_from(members) if len(members) else members

    def _run_from(self, members: np.ndarray) -> np.ndarray:
        """The population, best first, once neither its best nor its worst member gains."""
        scores, history = self.objective(members), []
        for done in range(_ROUNDS + 1):
            order = np.argsort(-scores, kind="stable")
            members, scores = members[order], scores[order]
            history.append(scores[: self.population][[0, -1]])
            gains = history[-1] - history[max(done - _PATIENCE, 0)]
            has_stalled = done >= _PATIENCE and not (gains > _TOLERANCE * self.width).any()
            if has_stalled or done == _ROUNDS:
                break
            if len(new := self.members_among(self._next_points(members, least=history[-1][1]))):
                members, scores = np.vstack([members, new]), np.r_[scores, self.objective(new)]
        return members[: self.population]

    def _reaches(self, members: np.ndarray, point: np.ndarray) -> bool:
        """Whether one of them is about as far out as the point."""
        least = self.objective(point[None])[0] - _TOLERANCE * self.width
        return bool(len(members) and self.objective(members).max() >= least)

    def _within(self, contains: Callable[[np.ndarray], np.ndarray]) -> Self:
        return self._replace(members_among=lambda points: points[contains(points)])

    def _by_sketches(self, problem: Problem, points: np.ndarray, tip: np.ndarray) -> np.ndarray:
        """Climb a sketch from around the last `tip`, until true members bear its own tip out."""
        assert problem.sketch is not None
        for done in range(_SKETCHES):
            found = self._within(problem.sketch(tip)).run(points)
            if not len(found):
                break
            tip, steps = found[0], found - problem.start
            if done:  # Two climbs from the interior have chosen the bump. Later ones follow it.
                nearly = problem.start + np.vstack([share * steps[:8] for share in _NEARLY])
                if self._reaches(members := self.members_among(nearly), tip):
                    return members
                points = problem.start + np.vstack([share * steps for share in _WELL_WITHIN])
        return self.run(points)

    def to_tip(self, problem: Problem, known: np.ndarray) -> np.ndarray:
        """Members at the endpoint. If a fresh climb falls short of the `known`, they go on."""
        best = known[self.objective(known).argmax()]
        interior = _interior_points(problem.start, known, 4 * self.population, self.rng)
        if problem.sketch is None:
            found = self.run(interior)
        else:
            found = self._by_sketches(problem, interior, best)
        return found if self._reaches(found, best) else self._run_from(np.vstack([known, found]))


def _interior_points(
    start: np.ndarray, members: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Points between the `start` and random `members`, of which most are members too."""
    first, second = members[rng.integers(len(members), size=(2, count))] - start
    return np.asarray(start + rng.uniform(0.5, 1, (count, 1)) * first + 0.3 * second)
