"""The band of a model's predictions over a region that is known by its members."""

from collections.abc import Callable

import numpy as np

from ..search.extent import Extent, find_extent
from ..search.problem import Problem, two_sided

_SEARCHED_ROWS = 8  # The rows of a band that get a search of their own, at most.

Predictions = Callable[[np.ndarray], np.ndarray]  # From (points, d) to (points, rows).


def extremes(predictions: Predictions, points: np.ndarray) -> Extent:
    """The least and the greatest prediction in each row, and the points that give one of them."""
    best, where = np.array(-np.inf), np.array(0)
    for start in range(0, len(points), 64):
        scores = two_sided(predictions(points[start : start + 64]))
        where = np.where(scores.max(0) > best, start + scores.argmax(0), where)
        best = np.maximum(best, scores.max(0))
    negated_lower, upper = best.reshape(2, -1)
    return Extent(-negated_lower, upper, points[np.unique(where)])


def searched_band(
    problem: Problem, predictions: Predictions, members: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper edge, from the known `members` and a search at a few of the rows."""
    known = extremes(predictions, members)
    rows = np.arange(len(known.lower))
    chosen = np.unique(np.linspace(0, rows[-1], _SEARCHED_ROWS).round().astype(int))
    rough = problem._replace(climbs=0)
    found = find_extent(rough, lambda x: predictions(x)[:, chosen], rng, known.members)
    lower, upper, _ = extremes(predictions, np.vstack([problem.start, found.members]))
    # A row is unbounded if a searched row on either side of it is.
    below, above = (np.interp(rows, chosen, np.isinf(x)) > 0 for x in (found.lower, found.upper))
    return np.where(below, -np.inf, lower), np.where(above, np.inf, upper)
