"""How far functions of a point reach over a set that is known only by its members.

Each endpoint has a population of its best members so far, from which the next candidates come.
Once it has settled, it is polished. Only members are kept, so a finite endpoint is never too far
out. One is infinite if a member lies `FAR` out, or if it has not settled when the rounds run out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .candidates import Candidates
from .polish import Climb
from .problem import FAR, Metric, Problem, two_sided, unit_vectors

_ROUNDS, _PATIENCE = 600, 8
_ROUNDS_IF_UNBOUNDED = 150  # Once a far member shows that the set is unbounded.
_DRIFT = 0.1  # If an endless arm moves an endpoint by this share of the width, neither has settled.


class Extent(NamedTuple):
    """Each function's endpoints, and the members that were met on the way."""

    lower: np.ndarray
    upper: np.ndarray
    members: np.ndarray


class _Outcome(NamedTuple):
    """Members, their objectives, and which endpoints ran on past the search."""

    members: np.ndarray
    scores: np.ndarray
    endless: np.ndarray


class _Search:
    """`unit` is how much each objective changes in a step of length 1 from the start."""

    def __init__(
        self, problem: Problem, values: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> None:
        self.problem, self.values, self.metric = problem, values, Metric(problem)
        self.rng, self.population = rng, 4 + problem.candidates // 4
        self.candidates = Candidates(problem, self.metric, self.objectives, rng)
        self.directions = unit_vectors(rng.normal(size=(64, len(problem.start))))
        self.at_start = self.objectives(problem.start[None])[0]
        changes = self.objectives(problem.start + 1e-3 * self.metric.frame.T) - self.at_start
        self.unit = 1e3 * np.linalg.norm(np.nan_to_num(changes, posinf=0, neginf=0), axis=0)
        # A function that is stationary at the start shows its scale only in whole steps.
        whole = self.objectives(problem.start + self.directions[:9] @ self.metric.frame.T)
        typical = np.median(
            np.abs(np.nan_to_num(whole - self.at_start, posinf=0, neginf=0)), axis=0
        )
        self.unit = np.where(self.unit < typical / 10, typical, self.unit)

    def objectives(self, points: np.ndarray) -> np.ndarray:
        return two_sided(self.values(points))

    def members_among(self, points: np.ndarray) -> np.ndarray:
        points = self.problem.clipped(points)
        if self.problem.project is not None:
            counts = self.rng.integers(1, points.shape[1], len(points), endpoint=True)
            on_faces = self.problem.project(self.metric.frame, points, counts)
            points = np.vstack([points, np.unique(on_faces, axis=0)])
        return points[self.problem.contains(points)]

    def spread(self, members: np.ndarray) -> np.ndarray:
        """How far the members reach in some fixed directions."""
        return ((members - self.problem.start) @ self.metric.inverse.T @ self.directions.T).max(0)

    def widths(self, best: np.ndarray) -> np.ndarray:
        """Each endpoint's interval's width, but not much more than its own side's share of it."""
        opposite = np.roll(best, len(best) // 2)
        return np.minimum(best + opposite, 3 * (best - self.at_start) + self.unit)

    def is_far(self, best: np.ndarray) -> np.ndarray:
        return np.asarray((best - self.at_start > FAR * self.unit) & (self.unit > 0))

    def maximise(self, members: np.ndarray, wanted: np.ndarray, known: np.ndarray) -> _Outcome:
        """Push out the `wanted` endpoints. Other members have reached the `known` objectives."""
        scores = self.objectives(members)
        history, spreads = [scores.max(0)], [self.spread(members)]
        step_sizes = np.ones(len(wanted))
        tolerance = 1e-3 * min(members.shape[1], 4) ** 2 / 2  # As a share of the width.
        for done in range(_ROUNDS):
            best, earlier = history[-1], max(0, done - _PATIENCE)
            far = self.is_far(best)
            least_gain = tolerance * self.widths(np.maximum(best, known))
            stalled = (best - history[earlier] <= least_gain) & (done >= _PATIENCE)
            moving = wanted & ~far & ~stalled
            spreading = (spreads[-1] > (1 + 12 * tolerance) * spreads[earlier]).any()
            if not moving.any() and (far.any() or not spreading):
                break
            if done >= _ROUNDS_IF_UNBOUNDED and (far.any() or not moving.any()):
                break

            points = self.candidates.exploring(members)
            if len(active := np.flatnonzero(moving)):
                ranking = np.argsort(-scores[:, active], axis=0, kind="stable")
                populations = members[ranking[np.arange(self.population) % len(members)].T]
                improving = self.candidates.improving(populations, active, step_sizes[active])
                points = np.vstack([points, improving])
            if len(new := self.members_among(points)):
                members = np.vstack([members, new])
                scores = np.vstack([scores, self.objectives(new)])

            history.append(scores.max(0))
            spreads.append(self.spread(members))
            gain = (history[-1] - best) / np.maximum(self.unit, 1e-300)
            succeeded = gain > 0.2 * np.minimum(step_sizes, 1)
            step_sizes = np.where(succeeded, 1.6 * step_sizes, step_sizes / 1.6).clip(1, 100)
        return _Outcome(members, scores, endless=far | (moving & (history[-1] >= known)))

    def follow_arms(self, near: _Outcome) -> _Outcome:
        """Search again from far out on endless arms, where other functions may go further."""
        best, open_ended = near.scores.max(0), near.endless
        tips = near.members[np.unique(np.argsort(-near.scores[:, open_ended], axis=0)[:4])]
        far = self.maximise(tips, wanted=(self.unit > 0) & ~open_ended, known=best)

        gain = (far.scores.max(0) - best).reshape(2, -1).max(0)
        width = best.reshape(2, -1).sum(0)
        drifts = (gain > _DRIFT * width) & ~open_ended.reshape(2, -1).any(0)
        return _Outcome(
            members=np.vstack([near.members, far.members]),
            scores=np.vstack([near.scores, far.scores]),
            endless=open_ended | far.endless | np.tile(drifts, 2),
        )

    def _climb(self, endpoint: int, width: float) -> Climb:
        d, batch = len(self.problem.start), 2 * self.problem.candidates
        return Climb(
            members_among=self.members_among,
            objective=lambda points: self.objectives(points)[:, endpoint],
            width=width,
            population=d * self.population,
            trials=batch * math.ceil(24 * d / batch),
            rng=self.rng,
        )

    def polish(self, rough: _Outcome) -> _Outcome:
        """Climb afresh to each endpoint that has settled."""
        widths = self.widths(rough.scores.max(0))
        settled = np.flatnonzero((self.unit > 0) & ~rough.endless).tolist()
        tips = [self._climb(i, widths[i]).to_tip(self.problem, rough.members) for i in settled]
        members = np.vstack([rough.members, *tips])
        scores = self.objectives(members)
        return _Outcome(members, scores, rough.endless | self.is_far(scores.max(0)))


def _one_piece(
    problem: Problem,
    values: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    known: np.ndarray | None,
) -> Extent:
    with np.errstate(all="ignore"):
        search = _Search(problem, values, rng)
        members = search.members_among(search.candidates.initial()) if known is None else known
        best, varies = np.full(len(search.unit), -np.inf), search.unit > 0
        if len(members):
            found = search.maximise(members, wanted=varies, known=best)
            if found.endless.any() and (varies & ~found.endless).any():
                found = search.follow_arms(found)
            for _ in range(problem.climbs):
                found = search.polish(found)
            members, best = found.members, np.where(found.endless, np.inf, found.scores.max(0))
    negated_lower, upper = best.reshape(2, -1)
    return Extent(-negated_lower, upper, members)


def _is_among(point: np.ndarray, members: np.ndarray) -> bool:
    """Whether it is in their bounding box."""
    return bool(len(members) and ((members.min(0) <= point) & (point <= members.max(0))).all())


def find_extent(
    problem: Problem,
    values: Callable[[np.ndarray], np.ndarray],
    rng: np.random.Generator,
    known: np.ndarray | None = None,
) -> Extent:
    """The least and the greatest of each column of `values(points)`, from any `known` members."""
    found = _one_piece(problem, values, rng, known)
    if problem.restarts is None or known is not None:
        return found
    if len(found.members) and not (found.members[:, None] == problem.bounds).any():
        return found
    tried = 0
    while tried < len(starts := problem.restarts(found.members)):
        start, tried = starts[tried], tried + 1
        if not _is_among(start, found.members):
            other = _one_piece(problem._replace(start=start), values, rng, None)
            found = Extent(
                lower=np.minimum(found.lower, other.lower),
                upper=np.maximum(found.upper, other.upper),
                members=np.vstack([found.members, other.members]),
            )
    return found
