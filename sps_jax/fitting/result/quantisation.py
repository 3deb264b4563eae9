"""Whether y takes so few values, by rounding or by nature, that its errors are not symmetric."""

import numpy as np

from .correlation import FALSE_ALARMS, root_mean_square
from .model import Violations

_MOST_LEVELS = 1000  # So many distinct values are enough to tell a grid.
_MOST_DIVISIONS = 100  # Of the least gap between values, in the search for a step.
_OFF_GRID = 0.25  # How far printing may have moved values off the grid, as a share of the noise.
_SAME_POINT = 0.5  # Values that are nearer, as a share of the noise, have one point of the grid.
_ARITHMETIC = 1e-11  # How far arithmetic may have parted copies of a value, relative to its size.
_STRAYS = 0.05  # The share of rows, such as imputed ones, that may differ from their point's value.


def _refined(guess: float, gaps: np.ndarray) -> float:
    """A step that is good enough to count the steps in long `gaps`, from ever longer ones."""
    longest = 1.5 * gaps.min()
    for _ in range(4):
        counted = gaps[gaps <= longest]
        guess, longest = counted.sum() / np.round(counted / guess).sum(), 3 * longest
    return guess


def _fitted_grid(levels: np.ndarray, counts: np.ndarray, guess: float) -> tuple[float, float]:
    """The step of a grid near `guess`, and the rows' root mean square distance from that grid."""
    places = np.r_[0, np.cumsum(np.round(np.diff(levels) / guess))]
    places, levels = (x - np.average(x, weights=counts) for x in (places, levels))
    step = (counts * places) @ levels / ((counts * places) @ places)
    return float(step), root_mean_square(levels - step * places, counts)


def _is_one_value_a_point(levels: np.ndarray, counts: np.ndarray, noise: float) -> bool:
    """Whether rows that lie close together are equal, as rounding leaves them.

    A spike or a step that the model misses inflates the noise, and distinct values then look close.
    """
    sizes = np.maximum(np.abs(levels[1:]), np.median(np.abs(levels)))
    distinct = np.flatnonzero(np.r_[True, np.diff(levels) > _ARITHMETIC * sizes])
    copies = np.add.reduceat(counts, distinct)
    points = np.flatnonzero(np.r_[True, np.diff(levels[distinct]) > _SAME_POINT * noise])
    return bool(np.maximum.reduceat(copies, points).sum() >= (1 - _STRAYS) * counts.sum())


def coarse_step(y: np.ndarray, noise: float) -> float | None:
    """The step of a grid that `y` lies on, if that is larger than the `noise`.

    A straight line at evenly spaced x is also near a grid, but only to within its noise. So the
    values must be closer than unrounded ones would come by chance.
    """
    levels, counts = (x[:_MOST_LEVELS] for x in np.unique(y, return_counts=True))
    if not _is_one_value_a_point(levels, counts, noise):
        return None
    levels = (levels - levels[0]) / noise
    gaps = np.diff(levels)
    wide = gaps[gaps > _SAME_POINT]
    if not len(wide):
        return None
    divisions = range(1, min(int(wide.min()) + 1, _MOST_DIVISIONS) + 1)
    spare_rows = counts.sum() - 2
    for guess in (_refined(wide.min() / k, wide) for k in divisions):
        step, distance = _fitted_grid(levels, counts, guess)
        if step > 1 and distance < _OFF_GRID:
            # Unrounded rows are this near with a chance of about 4 distance / width each.
            chance = min(4 * distance / min(step, 2.5), 1) ** spare_rows
            tries = 10 * len(divisions)  # Fitting a grid is worth several guesses at it.
            if tries * chance < FALSE_ALARMS:
                return step * noise
    return None


def on_quantisation(y: np.ndarray, residuals: np.ndarray, weights: np.ndarray | None) -> Violations:
    """Whether the `y` of a least-squares fit moves in steps that are larger than the noise."""
    if not np.abs(residuals).max() > 1e3 * np.finfo(float).eps * np.abs(y).max():
        return {}  # The fit is exact.
    if ((y == 0) | (y == 1)).all() and y.min() < y.max():
        return {
            "rounded": "y is only ever 0 or 1 (FALSE or TRUE). Its errors are not symmetric unless "
            "both are equally likely. Use a method for yes-or-no outcomes, such as a binomial "
            "interval or logistic regression."
        }
    noise = root_mean_square(residuals, weights)
    step = coarse_step(y, noise) if noise > 0 else None
    if step is None or step > 1e6 * noise:
        return {}
    remedy = "Measure y more finely, or add dither before it is rounded."
    if (y % 1 == 0).all():
        remedy = (
            "If y is a count, a rating or a code, use a method for such outcomes, such as Poisson, "
            "ordinal or logistic regression. If it is a rounded reading, measure it more finely."
        )
    return {
        "rounded": f"y lies on a grid whose step, {step:.3g}, is larger than the noise (the "
        f"residuals' root mean square is {noise:.2g}). Errors of rounding so coarse are not "
        f"symmetric. {remedy}"
    }
