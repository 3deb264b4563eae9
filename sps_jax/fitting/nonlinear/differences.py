"""A `Smooth` function that runs on the host, with central differences for its derivatives."""

import dataclasses
from collections.abc import Callable

import numpy as np

_RETRIES = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Differenced:
    """`values` is any function of a batch of points. It is never called outside the `bounds`.

    The steps depend on θ and on the function alone, never on data, so an exact level stays exact.
    """

    values: Callable[[np.ndarray], np.ndarray]
    size: int
    bounds: np.ndarray | None = None
    rounding: float = float(np.finfo(float).eps)

    def _difference(
        self, points: np.ndarray, middle: np.ndarray, axes: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes along `axes`, and by what factor each step should change to be a good one."""
        moves = np.eye(points.shape[1])[axes] * steps[:, None]
        ends = np.stack([points + moves, points - moves])
        ends = ends if self.bounds is None else np.clip(ends, *self.bounds)
        above, below = self.values(ends.reshape(-1, points.shape[1])).reshape(2, *middle.shape)
        up, down = np.abs(ends - points).sum(2, keepdims=True)
        rise, fall = above - middle, middle - below
        slopes = (rise + fall) / (up + down)
        for one_sided in (rise / up, fall / down, 0):
            slopes = np.where(np.isfinite(slopes), slopes, one_sided)

        change = np.abs(np.nan_to_num([rise, fall])).max((0, 2))
        is_lost = change < 1e-9 * np.abs(middle).max(1)
        bend = np.abs(np.nan_to_num(rise / up - fall / down)).max(1) * steps
        is_bent = (bend > 0.01 * change) & (up * down > 0)[:, 0]
        return slopes, np.select([is_lost, is_bent], [300, 1 / 300], 1)

    def linear_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = self.values(points)
        slopes = np.zeros((*points.shape, values.shape[1]))
        steps = self.rounding ** (1 / 3) * np.where(points == 0, 1, np.abs(points))
        rows, axes = np.nonzero(np.broadcast_to(np.isfinite(values).all(1)[:, None], points.shape))
        earlier = np.ones(len(rows))
        with np.errstate(all="ignore"):
            for _ in range(_RETRIES):
                if not len(rows):
                    break
                found, factors = self._difference(
                    points[rows], values[rows], axes, steps[rows, axes]
                )
                slopes[rows, axes], steps[rows, axes] = found, factors * steps[rows, axes]
                again = (factors != 1) & ((earlier == 1) | (earlier == factors))
                rows, axes, earlier = rows[again], axes[again], factors[again]
        return values, slopes
