"""The one rule for results that come from a rounded y, as a `Process`'s and a rival's do.

Rounding moves each y by up to eps·|φθ|, and may move all of them the same way. A trajectory is
*coarse* at a size if that could shift its estimate by more than a tenth of a standard error. A size
is *lost*, and its results are NaN, if a tenth of the trajectories that show any noise are coarse.
"""

import enum
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..kernels.centring import unit_power
from ..kernels.floats import TIE_ROUNDINGS, exponent, rescale
from ..kernels.scans import walk
from .process import Trajectory

_TOLERATED = 0.1  # A shift of so many standard errors moves a 95 % coverage by 0.1 %.
_FAR = 100


class Grade(enum.IntEnum):
    """What rounding has left of a trajectory's first n rows."""

    RESOLVED = 0
    SILENT = 1  # No row shows any noise: it is zero, or it is lost. The other trajectories tell.
    COARSE = 2
    FAINT = 3  # They are too small for the units that the later rows need.


class Recovered(NamedTuple):
    """The `noise` y - φθ, and the `error` by which rounding may have moved it."""

    noise: Float[Array, " n"]
    error: Float[Array, " n"]


def recover_noise(data: Trajectory, theta: Array, dtype: Any) -> Recovered:
    """Worked out in `dtype`."""
    phi, theta = data.phi.astype(dtype).reshape(len(data.y), -1), theta.astype(dtype).ravel()
    parts = [phi[:, j] * theta[j] for j in range(len(theta))]
    noise = data.y.astype(dtype) - functools.reduce(jnp.add, parts)
    error = float(jnp.finfo(data.y.dtype).eps) * functools.reduce(jnp.add, map(jnp.abs, parts))
    return Recovered(noise, lax.stop_gradient(error))


class _Sum(NamedTuple):
    """The largest of some terms that are not negative, and the sum of the rest."""

    largest: Float[Array, " d"]
    rest: Float[Array, " d"]

    def plus(self, other: "_Sum") -> "_Sum":
        rest = self.rest + other.rest + jnp.minimum(self.largest, other.largest)
        return _Sum(jnp.maximum(self.largest, other.largest), rest)


class _Prefix(NamedTuple):
    """How far rounding may move Σφy, and the variance of that sum."""

    shift: _Sum
    variance: _Sum

    def plus(self, other: "_Prefix") -> "_Prefix":
        return _Prefix(self.shift.plus(other.shift), self.variance.plus(other.variance))

    def grade(self) -> Array:
        shift, variance = (x.largest + x.rest for x in self)
        is_resolved = shift <= _TOLERATED * jnp.sqrt(variance)
        # One half of each sign vector lacks a far value, and must be resolved without it.
        has_far = (self.variance.rest > 0) & (variance > _FAR**2 * self.variance.rest)
        is_resolved &= ~has_far | (self.shift.rest <= _TOLERATED * jnp.sqrt(self.variance.rest))
        grades = jnp.where(variance > 0, np.int8(Grade.COARSE), np.int8(Grade.SILENT))
        return jnp.where(is_resolved, np.int8(Grade.RESOLVED), grades).max()


def grade_rows(columns: Float[Array, "n ..."], recovered: Recovered) -> Int[Array, " n"]:
    """The grade of each prefix. `columns` are the regressors, or else the instruments."""
    columns, noise, error = lax.stop_gradient((columns, *recovered))
    columns = columns.astype(noise.dtype).reshape(len(noise), -1)
    weights = jnp.abs(rescale(columns, -exponent(columns, axis=0)[None]))
    power = unit_power(jnp.abs(noise) + error)
    visible = jnp.where(jnp.abs(noise) > error, noise, 0)
    shifts, spreads = (weights * rescale(x, -power)[:, None] for x in (error, visible))
    rows = _Prefix(*(_Sum(x, jnp.zeros_like(x)) for x in (shifts, spreads**2)))
    nothing = jax.tree.map(lambda x: jnp.zeros_like(x[0]), rows)

    def at_once(_: _Prefix, rows: _Prefix) -> Any:
        return lax.associative_scan(_Prefix.plus, rows)

    grades: Array = walk(_Prefix.plus, _Prefix.grade, nothing, rows, at_once)[1]
    return grades


def grade_endpoints(xp: Any, lower: Any, upper: Any, error: Any) -> Any:
    """The grade of endpoints, measured from θ*, that rounding may move by `error`.

    One that is just θ*, as a median of counts often is, has lost nothing.
    """
    reach = xp.maximum(*(xp.where(xp.isfinite(x), abs(x), 0) for x in (lower, upper)))
    is_coarse = (reach > 0) & (error > _TOLERATED * reach)
    return xp.where(is_coarse, np.int8(Grade.COARSE), np.int8(Grade.RESOLVED))


def is_lost(resolved: Any, coarse: Any, faint: Any) -> Any:
    """From how many trajectories have each grade. If all are silent, their noise is lost."""
    return (coarse >= _TOLERATED * (resolved + coarse)) | (faint > 0)


def least_stray(epsilon: Any, dtype: Any, theta: Any = 0.0) -> Any:
    """The least deviation that has reached ε, to rounding. Discrete noise reaches it exactly.

    Give `theta` if the deviations come from a rounded y. Its rounding takes at most 0.1 % of ε.
    """
    eps = float(jnp.finfo(dtype).eps)
    of_data = np.minimum(2 * eps * np.abs(theta).max(), np.asarray(epsilon) / 1000)
    return (1 - 4 * TIE_ROUNDINGS * eps) * np.asarray(epsilon) - of_data


def warn_of_lost_sizes(sizes: np.ndarray, dtype: Any, whose: str = "The results") -> None:
    """Tell the caller of a public function why it gave NaN at these `sizes`, if at any."""
    if not len(sizes := np.unique(sizes)):
        return
    listed = ", ".join(map(str, sizes)) if len(sizes) < 5 else f"{sizes[0]}, ..., {sizes[-1]}"
    wider = ', or turn on jax.config.update("jax_enable_x64", True) and use float64'
    warnings.warn(
        f"{whose} are NaN at n = {listed}: beside theta, the noise or an interval's width is lost "
        f"in {np.dtype(dtype)} rounding. Data with no noise look the same. Simulate with "
        f"theta = 0, or nearer to it{wider if dtype == np.float32 else ''}.",
        stacklevel=3,
    )
