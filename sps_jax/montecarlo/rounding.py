"""The one rule for data whose noise is lost in the rounding of y.

A `Process` and a rival work with y = φθ + noise as it is rounded, so a θ far above the noise leaves
nothing of that. Each trajectory is marked as lost or not at each sample size. A size at which more
are lost than chance explains has NaN for its results.
"""

import functools
import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..kernels.floats import TIE_ROUNDINGS, exponent, rescale
from ..kernels.loops import cumulative
from .process import Trajectory

_LOST_NOISE = 0.5  # Rounding of this share of the noise widens an interval by about 1 %.
_LOST_ENDPOINT = 0.01  # Rounding of this share of the deviation moves a coverage by about 0.002.
_SLIGHT = 0.05  # Of a standard error. Ties within more than this would hide a true miss.
# Noise that is often exactly zero, as that of counts is, leaves n rows silent by chance.
_SILENT_ROW, _NEGLIGIBLE_SHARE = 0.8, 1e-3


class Recovered(NamedTuple):
    """What a trajectory's y still holds of its noise.

    Attributes:
        noise: y - φθ.
        error: How far rounding may have moved each y.
        is_lost: Whether the noise of the rows up to each one is lost in that error.
        is_slight: Whether the error is so small that sums which differ by it may count as tied.
    """

    noise: Float[Array, " n"]
    error: Float[Array, " n"]
    is_lost: Bool[Array, " n"]
    is_slight: Bool[Array, ""]


def recover_noise(data: Trajectory, theta: Array, dtype: Any) -> Recovered:
    """Worked out in `dtype`. For each parameter, a row counts with the root of its regressor.

    So a row without one cannot hide a loss, and a far row that is quiet by chance is not one.
    """
    n, eps = len(data.y), float(jnp.finfo(data.y.dtype).eps)
    phi, theta = data.phi.astype(dtype).reshape(n, -1), jnp.atleast_1d(theta).astype(dtype)
    parts = [phi[:, j] * theta[j] for j in range(len(theta))]
    noise = data.y.astype(dtype) - functools.reduce(jnp.add, parts)
    error = lax.stop_gradient(eps * functools.reduce(jnp.add, map(jnp.abs, parts)))

    columns = phi if data.instruments is None else data.instruments.astype(dtype).reshape(n, -1)
    weights = jnp.sqrt(
        lax.stop_gradient(jnp.abs(rescale(columns, -exponent(columns, axis=0)[None])))
    )
    noise_so_far, error_so_far = (
        cumulative(weights * x[:, None] / n) for x in (lax.stop_gradient(jnp.abs(noise)), error)
    )

    is_lost = (error_so_far > _LOST_NOISE * noise_so_far).any(1)
    root_n = jnp.sqrt(jnp.arange(1, n + 1, dtype=dtype))[:, None]
    is_slight = (root_n * error_so_far <= _SLIGHT * noise_so_far).all(1)
    return Recovered(noise, error, is_lost, is_slight=(is_slight | is_lost).all())


def endpoints_are_lost(lower: Any, upper: Any, theta: Any) -> Any:
    """Whether endpoints that lie so far from θ lose their digits if they are written beside it."""
    error = float(jnp.finfo(theta.dtype).eps) * abs(theta)
    both = (error > _LOST_ENDPOINT * abs(lower)) & (error > _LOST_ENDPOINT * abs(upper))
    # A single endpoint lies near θ by chance, and is lost only if its side of θ is in doubt.
    only_lower = (error > abs(lower)) & (upper == np.inf)
    only_upper = (error > abs(upper)) & (lower == -np.inf)
    return both | only_lower | only_upper


def could_lose_endpoints(noise: Array, phi: Array, theta: Array) -> Array:
    """Whether an interval that shrinks as fast as 1/n could lose its endpoints, for each parameter.

    If not, one that lies at θ is truly there, as the median of counts often is.
    """
    error = float(jnp.finfo(theta.dtype).eps) * (jnp.abs(theta) * jnp.abs(phi).sum(0))
    is_loud = _LOST_ENDPOINT * jnp.abs(noise)[:, None] > error[None]
    return 2 * is_loud.sum(0) <= (noise != 0).sum()


def lost_by_chance(sizes: np.ndarray, trajectories: int) -> np.ndarray:
    """The most trajectories that may be lost at each size before its results are NaN."""
    share = np.maximum(_SILENT_ROW ** sizes.astype(float), _NEGLIGIBLE_SHARE)
    a_few = min(3, trajectories // 100)
    return np.maximum(share * trajectories, a_few).astype(np.int32)


def least_stray(epsilon: Any, dtype: Any, theta: Any = 0.0) -> Any:
    """The least deviation that has reached ε, to rounding. Discrete noise reaches it exactly.

    Give `theta` if the deviations come from a rounded y.
    """
    eps = float(jnp.finfo(dtype).eps)
    of_data = np.minimum(2 * eps * np.abs(theta).max(), _NEGLIGIBLE_SHARE * np.asarray(epsilon))
    return (1 - 4 * TIE_ROUNDINGS * eps) * np.asarray(epsilon) - of_data


def remedy_for(dtype: Any) -> str:
    """How to keep the digits of a simulation's y."""
    wider = ', or turn on jax.config.update("jax_enable_x64", True) and use float64'
    return f"Simulate with theta = 0, or nearer to it{wider if dtype == np.float32 else ''}."


def warn_of_lost_sizes(sizes: np.ndarray, dtype: Any, whose: str = "The results") -> None:
    """Tell the caller of a public function why it gave NaN at these `sizes`, if at any."""
    if not len(sizes := np.unique(sizes)):
        return
    listed = ", ".join(map(str, sizes)) if len(sizes) < 5 else f"{sizes[0]}, ..., {sizes[-1]}"
    warnings.warn(
        f"{whose} are NaN at n = {listed}: beside theta, the noise or an interval's width is lost "
        f"in {np.dtype(dtype)} rounding. Rows with no noise look the same. {remedy_for(dtype)}",
        stacklevel=3,
    )
