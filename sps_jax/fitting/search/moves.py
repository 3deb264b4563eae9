"""The two ways in which a search finds members: it spreads in all directions, or climbs in one."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .problem import FAR, OfPoints, Problem

_ROUNDS, _PATIENCE = 200, 5
_SPREADING = 0.05  # The share of its reach that some direction must gain, to keep a spread going.
_STRAIGHT_ROUNDS = 50  # A longer climb is on a ridge, as is one of whose steps nearly all fail.


def _unit_vectors(rng: Generator, count: int, d: int) -> np.ndarray:
    vectors = rng.normal(size=(count, d))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _scouts(problem: Problem, bases: np.ndarray, longest: float, rng: Generator) -> np.ndarray:
    """Random steps of all lengths, which follow any ridge."""
    lengths = longest * rng.random((len(bases), 1)) ** 2
    return problem.metric.walk(bases, lengths * _unit_vectors(rng, *bases.shape))


def spread(problem: Problem, rng: Generator) -> np.ndarray:
    """Members all over the set, by steps from those that lie farthest in many directions.

    That follows ridges and thin arms, which need not start near any endpoint.
    """
    start, frame, count = problem.start, problem.metric.frame, problem.population
    d, errors = len(start), np.hypot.reduce(frame, axis=1)
    slanted = _unit_vectors(rng, 6 * d, d) @ np.linalg.pinv(frame / errors[:, None])
    directions = np.vstack([np.eye(d), -np.eye(d), slanted])

    scouts = _scouts(problem, np.tile(start, (4 * count - 1, 1)), 2 + d**0.5, rng)
    members = problem.members_among(np.vstack([start, scouts]))
    frontier, reaches = members, list[np.ndarray]()
    while len(members) and len(reaches) < _ROUNDS:
        heights = (frontier - start) / errors @ directions.T
        frontier, reach = frontier[heights.argmax(0)], heights.max(0)
        reaches.append(reach)
        is_near = np.abs((frontier - start) / errors).max(1) < FAR
        is_gaining = reach > (1 + _SPREADING) * reaches[-_PATIENCE:][0]
        if not (is_near & (is_gaining | (len(reaches) < _PATIENCE))).any():
            break
        odds = is_near * (1 + 3 * is_gaining)
        first, second = rng.choice(frontier, (2, count), p=odds / odds.sum())
        # A difference of members stays within an arm that is straight, however thin it is.
        outward = second + rng.random((count, 1)) ** 2 * (second - rng.choice(members, count))
        new = problem.members_among(np.vstack([_scouts(problem, first, 2 + d**0.5, rng), outward]))
        members, frontier = np.vstack([members, new]), np.vstack([frontier, new])
    return members


class Summit(NamedTuple):
    """A climb's last `population`, best first, and its `height`. It may never have settled."""

    population: np.ndarray
    height: float
    is_endless: bool


def least_gain(problem: Problem, height: float) -> float:
    """A change in an endpoint that matters. Its interval is about twice as wide as it is high."""
    return problem.tolerance * (2 * abs(height) + 0.05)


def climb(problem: Problem, objective: OfPoints, members: np.ndarray, rng: Generator) -> Summit:
    """Raise an `objective` of about unit size, until neither the best nor the worst member gains.

    Steps from the best member alone jam in a corner, or stop on the first bump. So a population
    climbs. Its steps are differences of members, which have the shape of the set's tip, and they
    come from tips of every depth, so that some reach the next bump.
    """
    if not len(members):
        return Summit(members, -np.inf, is_endless=False)
    scores, trials = objective(members), 2 * problem.population
    history, is_on_a_ridge = [], False
    for done in range(_ROUNDS + 1):
        order = np.argsort(-scores, kind="stable")
        members, scores = members[order], scores[order]
        size = min(problem.population, len(members))
        history.append(scores[[0, size - 1]])
        gains = history[-1] - history[max(done - _PATIENCE, 0)] > least_gain(problem, scores[0])
        if done == _ROUNDS or scores[0] > FAR or (done >= _PATIENCE and not gains.any()):
            break

        depths = size * (len(members) / size) ** rng.random(trials)
        terms = (depths * rng.random((4, trials))).astype(int)
        weights = np.outer([1, -1, 1, -1], rng.uniform(0.1, 0.7, trials))
        bases = rng.integers(size, size=trials)
        would_fall = scores[bases] + (weights * scores[terms]).sum(0) < scores[size - 1]
        steps = np.einsum("kt,ktd->td", np.where(would_fall, -weights, weights), members[terms])
        points = members[bases] + steps
        if is_on_a_ridge and not problem.metric.is_linear:
            leaders = members[(size * rng.random(trials) ** 3).astype(int)]
            points = np.vstack([points, _scouts(problem, leaders, 1, rng)])
        if len(new := problem.members_among(points)):
            members, scores = np.vstack([members, new]), np.append(scores, objective(new))
        is_on_a_ridge |= len(new) < trials / 10 or done >= _STRAIGHT_ROUNDS
    is_endless = scores[0] > FAR or (done == _ROUNDS and gains[0])
    return Summit(members[:size], scores[0], bool(is_endless))
