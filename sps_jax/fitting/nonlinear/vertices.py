"""Points at which some residuals are exactly zero.

Under the absolute loss, tied data can make such a point a member although nothing near it is. A
random step never lands on one, so a search is also given each candidate's projection.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, Int

from ...core.jacobians import values_and_jacobians
from ...kernels.floats import ratio
from ...kernels.sharding import bounded_program
from .batches import in_batches, with_jacobian


def _nearest_zeros(values: Array, normals: Float[Array, "d n"]) -> Int[Array, " d"]:
    """The residual nearest to zero, then the nearest while that one stays zero, and so on."""
    least = 1e-10 * (normals**2).sum(0)

    def take_next(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        gaps, free = state
        squares = (free**2).sum(0)
        row = jnp.argmin(jnp.where(squares > least, gaps**2 / squares, jnp.inf))
        along = ratio((free[:, row, None] * free).sum(0), squares[row])
        return (gaps - gaps[row] * along, free - free[:, row, None] * along[None]), row

    return lax.scan(take_next, (values, normals), length=len(normals))[1]


@bounded_program
def _project(residuals: Partial, points: Array, frames: Array, counts: Array) -> Array:
    values, jacobians = values_and_jacobians(residuals, points)
    normals = frames.mT @ jacobians
    rows = jax.vmap(_nearest_zeros)(values, normals)
    wanted = jnp.arange(points.shape[1])[None] < counts[:, None]

    def newton(_: Array, points: Array) -> Array:
        values, jacobians = values_and_jacobians(residuals, points)
        chosen = frames.mT @ jnp.take_along_axis(jacobians, rows[:, None], 2) * wanted[:, None]
        gaps = jnp.take_along_axis(values, rows, 1) * wanted
        return points - (frames @ jnp.linalg.pinv(chosen.mT) @ gaps[..., None])[..., 0]

    return lax.fori_loop(0, 4, newton, points)


def onto_zeros(
    residuals: Partial, frame: np.ndarray, points: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Near each point, one with `counts` independent zero residuals. `frame` sets the distances."""
    frames = np.broadcast_to(frame, (len(points), *frame.shape))
    found = in_batches(_project, residuals, points, frames, counts)
    # Rounding must not turn a 0 into 10⁻¹⁷, or a 3 into 3.0000000000000004.
    found = np.where(np.abs(found) < 1e-12 * np.linalg.norm(frame, axis=1), 0, found)
    with np.errstate(all="ignore"):
        unit = 10.0 ** (10 - np.floor(np.log10(np.abs(found))))
        short = np.round(found * unit) / unit
        return np.where(np.abs(short - found) <= 4 * np.spacing(np.abs(found)), short, found)


def at_vertex(residuals: Partial, estimate: np.ndarray) -> np.ndarray:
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
