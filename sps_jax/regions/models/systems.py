"""The region of any dynamic system, from its residuals and its simulation."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from ...callables import as_it_is_now
from ...kernels.floats import contract, exponent, rescale
from ...kernels.loops import map_points
from ...kernels.packed_signs import unpack, with_reference_row
from ...method.perturbations import Perturbations
from ...method.scalar import check_outputs
from ...support import checks
from ...support.checks import Data
from .jacobians import whiten, with_slopes
from .region import Focus, ModelRegion, as_partial, checked_rows, is_rounded, rows_accepting


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SystemRegion(ModelRegion):
    """Ψ depends on past outputs, so each row has the outputs that its own noise would give."""

    _residuals: Partial
    _simulate: Partial

    def _residuals_at(self, theta: Array, outputs: Array | None = None) -> Array:
        found = self._residuals(theta, self._y if outputs is None else outputs)
        return checked_rows("residuals", found, jnp.zeros(self._p.n, self._y.dtype))

    def _current(self, theta: Array) -> Self:
        def slopes(residuals: Partial, theta: Array, y: Array) -> Any:
            return with_slopes(lambda x: residuals(x, y), theta)

        noise = jnp.zeros(self._p.n, self._y.dtype)
        return dataclasses.replace(
            self,
            _residuals=as_it_is_now(self._residuals, slopes, theta, self._y),
            _simulate=as_it_is_now(self._simulate, operator.call, theta, noise),
        )

    def _count(self, points: Array, focus: Focus | None) -> Array:
        assert focus is None
        return jax.vmap(self._count_at)(points)

    def _count_at(self, theta: Array) -> Array:
        p, y = self._p, self._y

        residuals = self._residuals_at(theta)
        units = -exponent(residuals)

        def length(words: Array) -> tuple[Array, Array]:
            plus = unpack(words).T.ravel()[: p.n]
            noise = jnp.where(plus, residuals, -residuals)
            outputs = checked_rows("simulate", self._simulate(theta, noise), y)
            # Unflipped noise gives back y. An unstable model would blow its rounding up instead.
            defined, outputs = jnp.isfinite(outputs).all(), jnp.where(plus.all(), y, outputs)
            _, jacobian = with_slopes(
                lambda x: rescale(self._residuals_at(x, outputs), units), theta
            )
            # Each row at its own scale, whatever θ's units.
            jacobian = rescale(jacobian, -exponent(jacobian, axis=1)[:, None])
            jacobian = jnp.where(jacobian.any(), jacobian, 1)  # As in `orthonormal_span`.
            gram = contract("in,jn->ij", jacobian, jacobian)
            sums = contract("in,n->i", jacobian, rescale(noise, units))
            return jnp.linalg.norm(whiten(gram, sums[None])), defined

        words = with_reference_row(p.words)
        lengths, defined = map_points(length, words.T, cost=(len(theta) + 1) * y.size)
        scale = jnp.linalg.norm(rescale(residuals, units)) + rescale(jnp.abs(y).max(), units)
        slack = 8 * jnp.finfo(y.dtype).eps * scale * len(theta) ** 0.5
        count = rows_accepting(p.wins, lengths[0] - lengths[1:], slack)
        return jnp.where(defined.all() & jnp.isfinite(residuals).all(), count, -1)


def system_region(
    p: Perturbations,
    y: Data,
    residuals: Callable[[Array, Array], Array],
    simulate: Callable[[Array, Array], Array],
) -> ModelRegion:
    """The SPS region for a dynamic system, with no instruments.

    This goes beyond the paper, whose regressors do not depend on the noise. Each sign vector gets
    the outputs that its own perturbed noise would have given (Csáji, Campi and Weyer, 2012). The
    level is exact if the initial state is known. In closed loop, put the controller inside both
    functions.

    Args:
        p: The perturbations, from `initialize`, for p.n noise terms.
        y: The outputs. There may be more than p.n, if they start with known rows.
        residuals: A JAX function. `residuals(theta, y)` gives the p.n noise terms that would
            explain the outputs `y`.
        simulate: Its inverse. `simulate(theta, noise)` gives outputs in the shape of `y`.

    Returns:
        A `ModelRegion`, in the precision of `y`.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import sps_jax as sps
        >>> def residuals(theta, y):  # y[t] = theta * y[t - 1] + noise[t], from rest.
        ...     return y - theta[0] * jnp.append(0, y[:-1])
        >>> def simulate(theta, noise):
        ...     return jax.lax.scan(lambda last, w: (theta[0] * last + w,) * 2, 0.0, noise)[1]
        >>> y = simulate([0.7], jax.random.normal(jax.random.key(2), (100,)))
        >>> p = sps.initialize(jax.random.key(0), 100, m=20, q=1)
        >>> sps.system_region(p, y, residuals, simulate).contains([[0.7], [0.0]]).tolist()
        [True, False]
    """
    (outputs,) = checks.floats(y=y)
    check_outputs(p, jnp.zeros(getattr(p, "n", 0)))
    functions = as_partial("residuals", residuals), as_partial("simulate", simulate)
    return SystemRegion(p, outputs, *functions, _y_is_rounded=is_rounded(y, outputs))
