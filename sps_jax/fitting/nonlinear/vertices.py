"""Points at which some residuals are exactly zero.

Under the absolute loss, tied data can make such a point a member although nothing near it is. A
random step never lands on one, so a search is also given each candidate's projection.
"""

from typing import Any

import numpy as np

from ...kernels.loops import interruptible
from .functions import Smooth, points_at_once, with_jacobian


def _nearest_zeros(gaps: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The residual nearest to zero, then the nearest while that one stays zero, and so on.

    `gaps` are (points, n) residuals, and `normals` their (points, d, n) derivatives.
    """
    least, each, rows = 1e-10 * (normals**2).sum(1), np.arange(len(gaps)), []
    for _ in range(normals.shape[1]):
        squares = (normals**2).sum(1)
        row = np.where(squares > least, gaps**2 / squares, np.inf).argmin(1)
        chosen = normals[each, :, row]
        along = np.nan_to_num((chosen[:, None] @ normals)[:, 0] / squares[each, row, None])
        gaps, normals = (
            gaps - gaps[each, row, None] * along,
            normals - chosen[..., None] * along[:, None],
        )
        rows.append(row)
    return np.stack(rows, 1)


def _project(residuals: Smooth, frame: np.ndarray, points: np.ndarray, counts: np.ndarray) -> Any:
    rows, wanted = None, np.arange(points.shape[1]) < counts[:, None]
    for _ in range(4):  # Newton's steps.
        values, slopes = residuals.linear_parts(points)
        rows = _nearest_zeros(values, frame.T @ slopes) if rows is None else rows
        chosen = frame.T @ np.take_along_axis(slopes, rows[:, None], 2) * wanted[:, None]
        gaps = np.nan_to_num(np.take_along_axis(values, rows, 1) * wanted)
        steps = frame @ np.linalg.pinv(np.nan_to_num(chosen.mT)) @ gaps[..., None]
        points = points - steps[..., 0]
    return points


@np.errstate(all="ignore")
def onto_zeros(residuals: Smooth, frame: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points nearby with d, d - 1, ... independent zero residuals in turn, by `frame`'s metric."""
    d = len(frame)
    batch, counts = min(len(points), points_at_once(residuals, d)), d - np.arange(len(points)) % d
    found = interruptible(lambda *x: _project(residuals, frame, *x), batch, points, counts)
    # Rounding must not turn a 0 into 10⁻¹⁷, or a 3 into 3.0000000000000004.
    found = np.where(np.abs(found) < 1e-12 * np.linalg.norm(frame, axis=1), 0, found)
    unit = 10.0 ** (10 - np.floor(np.log10(np.abs(found))))
    short = np.round(found * unit) / unit
    return np.where(np.abs(short - found) <= 4 * np.spacing(np.abs(found)), short, found)


def at_vertex(residuals: Smooth, estimate: np.ndarray) -> np.ndarray:
    """The nearest point with d zero residuals, if it fits as well and is all but the same."""
    values, jacobian = with_jacobian(residuals, estimate)
    loss = np.abs(values).sum()
    rounding = 4 * np.finfo(float).eps * (np.abs(jacobian) @ np.abs(estimate)).sum()
    scale = max(loss, 1e12 * rounding) / len(values)
    frame = scale * np.linalg.inv(np.linalg.qr(jacobian, mode="r"))
    for vertex in onto_zeros(residuals, frame, np.tile(estimate, (len(estimate), 1))):
        moved = with_jacobian(residuals, vertex)[0]
        fits_as_well = np.abs(moved).sum() <= loss * (1 + 1e-12) + rounding
        if fits_as_well and np.abs(moved - values).sum() <= loss / 100 + 2 * rounding:
            return vertex
    return estimate
