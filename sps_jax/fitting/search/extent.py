"""How far functions of a point reach over a set that is known only by its members.

A cloud of members is spread over the set, and a population climbs from it to each endpoint. Only
members count, so a finite endpoint is never too far out. One is infinite if a member lies `FAR`
out, or if it does not settle.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from .moves import Summit, climb, least_gain, spread
from .problem import OfPoints, Problem

_SKETCHES = 8  # How many may fail to settle an endpoint, before the true test takes over.
_DRIFT = 0.1  # If an endless arm moves an endpoint by this share of the width, neither has settled.
_SEARCHED_ROWS = 8  # The rows of a band that get climbs of their own, at most.


class Extent(NamedTuple):
    """Each function's endpoints, and the members met on the way, which may be a sketch's."""

    lower: np.ndarray
    upper: np.ndarray
    members: np.ndarray


def extremes(values: OfPoints, points: np.ndarray) -> Extent:
    """The least and the greatest of each column of `values`, and the points that give one."""
    best, where = np.array(-np.inf), np.array(0)
    for start in range(0, len(points), 64):
        found = values(points[start : start + 64])
        scores = np.fmax(np.hstack([-found, found]), -np.inf)  # NaN is worst.
        where = np.where(scores.max(0) > best, start + scores.argmax(0), where)
        best = np.maximum(best, scores.max(0))
    negated_lower, upper = best.reshape(2, -1)
    return Extent(-negated_lower, upper, points[np.unique(where)])


def _objectives(problem: Problem, values: OfPoints) -> dict[tuple[int, int], OfPoints]:
    """By side and column, the gain since the start in units of a step's; none for a constant."""
    at_start, steps = values(problem.start[None]), problem.metric.frame.T
    # A function may be undefined a whole step away, or stationary at the start.
    changes = [(values(problem.start + x * steps) - at_start) / x for x in (1, 1e-3)]
    units = np.hypot.reduce(np.nan_to_num(changes, posinf=0, neginf=0), axis=1, initial=0).max(0)

    def objective(column: int, unit: float) -> OfPoints:
        return lambda x: np.fmax((values(x)[:, column] - at_start[0, column]) / unit, -np.inf)

    return {
        (side, column): objective(column, sign * units[column])
        for side, sign in enumerate((-1, 1))
        for column in np.flatnonzero(units).tolist()
    }


def _by_climbs(problem: Problem, objective: OfPoints, cloud: np.ndarray, rng: Generator) -> Summit:
    """The best climb from samples of the `cloud`. If that falls short of it, all of it climbs."""
    samples = rng.choice(cloud, (problem.climbs, 4 * problem.population))
    best = max((climb(problem, objective, x, rng) for x in samples), key=lambda x: x.height)
    if best.is_endless or best.height >= objective(cloud).max():
        return best
    return climb(problem, objective, np.vstack([cloud, best.population]), rng)


def _by_sketches(
    problem: Problem, objective: OfPoints, cloud: np.ndarray, rng: Generator
) -> Summit:
    """Climb sketches, each drawn at the last one's tip, until true members bear a tip out."""
    outermost = cloud[np.argsort(-objective(cloud))[:4]]  # They may be on islands.
    tip, members = outermost[0], problem.confirmed(outermost)
    for done in range(problem.climbs + _SKETCHES):
        sketched, sample = problem.sketched_at(tip), rng.choice(cloud, 4 * problem.population)
        if done > problem.climbs:  # Fresh climbs have chosen the bump. Later ones follow it.
            sample = tip + rng.uniform(0, 0.2, (len(sample), 1)) * (sample - tip)
        found = climb(sketched, objective, sketched.members_among(sample), rng)
        if found.is_endless or not len(found.population):
            tip = (tip + problem.start) / 2  # The set may be wild just beyond a tip.
            continue
        tip, some = found.population[0], found.population[:: 1 + problem.population // 4]
        members = np.vstack([members, problem.confirmed(some)])
        # Where sketches keep disagreeing by a little, the true test is not worth its time.
        enough = found.height - least_gain(problem, found.height) * max(1, done - problem.climbs)
        if done >= problem.climbs and len(members) and objective(members).max() >= enough:
            return found._replace(population=members)
    few = problem._replace(population=max(16, problem.population // 4))  # The true test is slow.
    members = np.vstack([members, problem.confirmed(sample[: few.population])])
    return climb(few, objective, members, rng)


def _one_piece(
    problem: Problem, values: OfPoints, rng: Generator, cloud: np.ndarray | None = None
) -> Extent:
    if cloud is None:
        cloud = spread(problem.sketched_at(problem.start), rng)
    if not len(cloud):
        nothing = np.full_like(values(problem.start[None])[0], np.inf)
        return Extent(nothing, -nothing, cloud)
    objectives = _objectives(problem, values)
    to_endpoint = _by_climbs if problem.sketch is None else _by_sketches
    summits = {end: to_endpoint(problem, x, cloud, rng) for end, x in objectives.items()}
    members = np.vstack([cloud[:0], *(x.population for x in summits.values())])
    arms = [x.population for x in summits.values() if x.is_endless]
    if problem.sketch is None:
        members = np.vstack([cloud, members])
    elif arms or not len(members):  # No sketch shows the shape of such a set.
        return _one_piece(problem._replace(sketch=None), values, rng)
    near = np.array(extremes(values, members)[:2])

    is_endless = np.zeros(near.shape, bool)
    for end, summit in summits.items():
        if arms and not summit.is_endless:  # Far out on an arm, this function may go further.
            further = climb(problem, objectives[end], np.vstack(arms), rng)
            members = np.vstack([members, further.population])
            is_endless[end] = further.is_endless and further.height > summit.height
        is_endless[end] |= summit.is_endless
    ends = np.array(extremes(values, members)[:2]) if arms else near
    is_endless |= (np.abs(ends - near) > _DRIFT * (near[1] - near[0])).any(0) & ~is_endless.any(0)
    lower, upper = np.where(is_endless, [[-np.inf], [np.inf]], ends)
    return Extent(lower, upper, members if problem.sketch is None else np.vstack([cloud, members]))


@np.errstate(all="ignore")
def find_extent(problem: Problem, values: OfPoints, rng: Generator) -> Extent:
    """The least and the greatest of each column of `values(points)`."""
    lower, upper, members = _one_piece(problem, values, rng)
    is_cut = not len(members) or (members[:, None] == problem.metric.bounds).any()
    tried = 0
    while is_cut and problem.restarts and tried < len(starts := problem.restarts(members)):
        start, tried = starts[tried], tried + 1
        if not ((members <= start).any(0) & (start <= members).any(0)).all():
            piece = problem._replace(start=start, metric=problem.metric.at(start), sketch=None)
            other = _one_piece(piece, values, rng)
            lower, upper = np.minimum(lower, other.lower), np.maximum(upper, other.upper)
            members = np.vstack([members, other.members])
    return Extent(lower, upper, members)


@np.errstate(all="ignore")
def find_band(
    problem: Problem, values: OfPoints, members: np.ndarray, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The same for many columns, from known `members` and rough climbs for a few of them."""
    rows = np.arange(values(problem.start[None]).shape[1])
    chosen = np.unique(np.linspace(0, rows[-1], _SEARCHED_ROWS).round().astype(int))
    rough = problem._replace(population=problem.population // 2, climbs=1, tolerance=0.02)
    found = _one_piece(rough, lambda x: values(x)[:, chosen], rng, members)
    outermost = problem.confirmed(extremes(values, found.members).members)
    lower, upper, _ = extremes(values, np.vstack([problem.start, outermost]))
    # A row is unbounded if a searched row on either side of it is.
    below, above = (np.interp(rows, chosen, np.isinf(x)) > 0 for x in (found.lower, found.upper))
    return np.where(below, -np.inf, lower), np.where(above, np.inf, upper)
