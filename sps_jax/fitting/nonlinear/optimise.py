"""Point estimates of nonlinear models, by SciPy's least squares with JAX's derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial


@jax.jit
def _with_jacobian(residuals: Partial, theta: Array) -> tuple[Array, Array]:
    jacobian = jax.jacfwd(residuals)(theta)
    return residuals(theta), jnp.where(jnp.isfinite(jacobian), jacobian, 0)


def minimise(residuals: Partial, start: np.ndarray, loss: str = "squared") -> Any:
    """SciPy's result, with `success` false if it did not converge. Call it in float64."""
    from scipy.optimize import least_squares

    unit = float(np.abs(_with_jacobian(residuals, start)[0]).max()) or 1.0

    def solve(start: np.ndarray, **options: Any) -> Any:
        parts = [lambda x, i=i: np.array(_with_jacobian(residuals, x)[i]) / unit for i in range(2)]
        tight = {"ftol": 1e-15, "xtol": 1e-14, "gtol": None, "max_nfev": 500 * len(start)}
        with np.errstate(all="ignore"):
            return least_squares(parts[0], start, parts[1], x_scale="jac", **tight | options)

    if loss == "squared":
        return solve(start)
    # Ever closer smoothings of |r|, from the start itself: an outlier could ruin least squares.
    found = None
    for share in (1, 1, 0.1, 1e-2, 1e-4):
        size = np.median(np.abs(_with_jacobian(residuals, start)[0])) / unit
        if found is not None and size < 1e-15:
            break
        better = solve(start, loss="soft_l1", f_scale=share * size or 1e-8, ftol=1e-12)
        if found is not None and share < 1 and not better.success:
            found.x = better.x
            break
        found, start = better, better.x
    return found
