"""Points at which some residuals are exactly zero.

Under the absolute loss, tied data can make such a point a member although nothing near it is. A
random step never lands on one, so a search is also given each candidate's projection.
"""

import functools
from typing import Any

import numpy as np

from .functions import Smooth, in_parts, points_at_once, with_jacobian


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
    values, slopes = residuals.linear_parts(points)
    rows = _nearest_zeros(values, frame.T @ slopes)
    wanted = np.arange(points.shape[1]) < counts[:, None]
    for _ in range(4):  # Newton's steps.
        chosen = frame.T @ np.take_along_axis(slopes, rows[:, None], 2) * wanted[:, None]
        gaps = np.nan_to_num(np.take_along_axis(values, rows, 1) * wanted)
        points = (
            points - (frame @ np.linalg.pinv(np.nan_to_num(chosen.mT)) @ gaps[..., None])[..., 0]
        )
        values, slopes = residuals.linear_parts(points)
    return points


def onto_zeros(
    residuals: Smooth, frame: np.ndarray, points: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Near each point, one with `counts` independent zero residuals. `frame` sets the distances."""
    project = functools.partial(_project, residuals, frame)
    with np.errstate(all="ignore"):
        found = in_parts(project, points_at_once(residuals, len(frame)), points, counts)
    # Rounding must not turn a 0 into 10⁻¹⁷, or a 3 into 3.0000000000000004.
    found = np.where(np.abs(found) < 1e-12 * np.linalg.norm(frame, axis=1), 0, found)
    with np.errstate(all="ignore"):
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
    for count in range(len(estimate), 0, -1):
        vertex = onto_zeros(residuals, frame, estimate[None], np.array([count]))[0]
        moved = with_jacobian(residuals, vertex)[0]
        fits_as_well = np.abs(moved).sum() <= loss * (1 + 1e-12) + rounding
        if fits_as_well and np.abs(moved - values).sum() <= loss / 100 + 2 * rounding:
            return vertex
    return estimate
